"""Pictures of a study's measures over its factors."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from crjax.drivers.studies.drawn_points import against_drawn
from crjax.drivers.studies.factors import Factors
from crjax.drivers.studies.result import StudyResult
from crjax.drivers.studies.tables import MEASURE, Point, Points, heading, named, text_of
from crjax.edges.plots.style import (
    COLOURS,
    GREY,
    MARKERS,
    Axes,
    is_wide,
    literal,
    log_axis,
    prepared,
)
from crjax.types.status import Error

Names = str | Sequence[str]
MOST_PANELS = 48
_COVERAGES = ("coverage", "coverage_all", "bias_eliminated_coverage")


class _Layout(NamedTuple):
    points: Points
    panels: list[str]
    series: list[str]

    @classmethod
    def of(cls, points: Points, axes: list[str], panels: Names, most_series: int) -> "_Layout":
        """The analyses are the series, as far as they fit. All else that varies makes panels."""
        given = [name for name in named(panels, points.factors, "factor") if name not in axes]
        rest = points.still_needed([*axes, *given])
        series = [name for name in rest if name in points.of_analyses]
        while len(points.values_of(series)) > most_series:
            series.pop(0)
        return cls(points, given + [name for name in rest if name not in series], series)

    def each_panel(
        self, ax: Axes, x: str, y: str, size: tuple[float, float] = (3.6, 2.9)
    ) -> Iterator[tuple[Axes, list[Point]]]:
        """They share the place of `ax`. A figure that holds nothing else grows to suit them."""
        values = self.points.values_of(self.panels)
        if len(values) > MOST_PANELS:
            raise Error(
                f"{', '.join(self.panels)} would need {len(values):,} panels, and the most is "
                f"{MOST_PANELS}. A nested-loop plot has all the designs in one"
            )
        ax = prepared(ax, "", "", "")
        figure, axes = ax.figure, [ax]
        last = len(self.points.values_of(self.panels[-1:]))
        columns = last if 1 < last <= 4 else min(math.ceil(math.sqrt(len(values))), 5)
        columns = 1 if size[0] > 6 else columns
        rows = math.ceil(len(values) / columns)
        if len(figure.axes) == 1:
            figure.set_size_inches(max(size[0] * columns, 5.5) + 2, max(size[1] * rows, 4))
        if len(values) > 1:
            grid = ax.get_subplotspec().subgridspec(rows, columns)
            ax.remove()
            axes = [figure.add_subplot(grid[place]) for place in range(len(values))]
        groups = _grouped(self.points.each, self.panels)
        for place, (own, value) in enumerate(zip(axes, values, strict=True)):
            prepared(own, "", x * (place >= len(values) - columns), y * (place % columns == 0))
            title = _name(self.panels, groups[value])
            own.set_title(literal(title, int(11 * size[0])), loc="left", fontsize=9)
            yield own, groups[value]

    def each_series(self, points: list[Point]) -> Iterator[tuple[list[Point], dict[str, Any]]]:
        groups = _grouped(points, self.series)
        for place, value in enumerate(self.points.values_of(self.series)):
            if value in groups:
                label = " " + literal(_name(self.series, groups[value]), 30)
                style = {"color": COLOURS[place], "marker": MARKERS[place % len(MARKERS)]}
                yield groups[value], style | {"label": label, "ms": 3.5, "lw": 1.2}


def _name(factors: list[str], points: list[Point]) -> str:
    """Points that have none of the factors, as outside a grid, go by their analyses."""
    analyses = dict.fromkeys(point.factors["analysis"] for point in points if factors)
    return heading(factors, points[0].at(factors)) or ", ".join(analyses)


def _grouped(points: list[Point], factors: list[str]) -> dict[tuple[Any, ...], list[Point]]:
    groups = defaultdict(list)
    for point in points:
        groups[point.at(factors)].append(point)
    return groups


def _factor(name: str | None, points: Points, after: Sequence[str] = ()) -> str:
    """By default the first of the designs' factors that varies."""
    if name:
        if len(found := named(name, points.factors, "factor")) != 1:
            raise Error(f"an axis takes one factor, not {name!r}")
        return found[0]
    candidates = [*points.of_designs[1:], "design", *reversed(points.of_analyses), "level"]
    free = [one for one in candidates if one in points.factors and one not in after]
    return next((one for one in free if len(points.values_of([one])) > 1), free[0])


def _measure(points: Points) -> str:
    """In words, if there is just one."""
    (name,), *others = points.values_of([MEASURE])
    return "" if others else name.replace("_", " ")


def _targets(result: StudyResult, points: list[Point]) -> set[float]:
    """The values that a perfect analysis would have."""
    measure = points[0].factors[MEASURE]
    if measure in _COVERAGES:
        usual = next(iter(result.study["analyses"].values())).get("level", 0.95)
        return {point.factors.get("level") or usual for point in points}
    return (
        {1.0}
        if measure == "se_ratio"
        else {0.0}
        if "bias" in measure or "difference" in measure
        else set()
    )


def _finished(axes: list[Axes], layout: _Layout) -> Axes:
    """With one legend, and one scale wherever the panels show the same quantity."""
    entries = {
        label: handle
        for ax in axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    if layout.series and entries:
        place = "outside right upper" if axes[0].figure.get_constrained_layout() else "upper right"
        axes[0].figure.legend(entries.values(), entries, loc=place, frameon=False, fontsize=9)
    if not {MEASURE, "estimand", "level"} & set(layout.panels):
        limits = np.array([ax.get_ylim() for ax in axes])
        for ax in axes:
            ax.set_ylim(limits[:, 0].min(), limits[:, 1].max())
    return axes[0] if len(axes) == 1 else axes


def lines(
    result: StudyResult,
    ax: Axes = None,
    measure: Names = "coverage",
    x: str | None = None,
    panels: Names = (),
) -> Axes:
    """A measure against one factor, with two Monte Carlo standard errors.

    `x` may also be a value that a `RandomDesign` draws. With several panels it returns their axes.
    """
    if x and (drawn := Factors.of(result.study).drawn_for(x)):
        points, x = against_drawn(result, measure, drawn), drawn
    else:
        points = Points.of(result.rows, result.study, measure)
    x = _factor(x, points)
    if without := sum(point.factors[x] is None for point in points.each):
        logging.getLogger("crjax").warning("%d rows have no %s, and are not drawn", without, x)
    points = points._replace(each=[point for point in points.each if point.factors[x] is not None])
    layout, axes = _Layout.of(points, [x], panels, len(COLOURS)), []
    values = [value for (value,) in points.values_of([x])]
    is_number = all(type(value) in (int, float) for value in values)
    for own, shown in layout.each_panel(ax, x, _measure(points)):
        for series, style in layout.each_series(shown):
            places = [p.factors[x] if is_number else values.index(p.factors[x]) for p in series]
            table = sorted(
                (at, p.value, p.error or 0) for at, p in zip(places, series, strict=True)
            )
            at, heights, errors = np.array(table).T
            own.errorbar(at, heights, 2 * errors, ls="-" if is_number else "none", **style)
        if x == "level" and shown[0].factors[MEASURE] in _COVERAGES:
            own.axline((0.9, 0.9), slope=1, color=GREY, ls=":")
            own.set_xlabel(own.get_xlabel() and "nominal coverage")
        else:
            for target in _targets(result, shown):
                own.axhline(target, color=GREY, ls=":")
        if not is_number:
            _name_ticks(own.xaxis, values)
        elif is_wide(min(values), max(values)):
            label = own.get_xlabel()
            log_axis(own, "x")
            own.set_xlabel(label and own.get_xlabel())
        axes.append(own)
    return _finished(axes, layout)


def _name_ticks(axis: Any, values: list[Any]) -> None:
    texts = [literal(text_of(value), 22) for value in values]
    is_crowded = axis.axis_name == "x" and sum(map(len, texts)) > 30
    slant = {"rotation": 40, "ha": "right"} if is_crowded else {}
    axis.set_ticks(range(len(values)), texts, fontsize=8, **slant)


def nominal(result: StudyResult, ax: Axes = None, panels: Names = ()) -> Axes:
    """Actual against nominal coverage, for a study with `levels`."""
    if not any("level" in row for row in result.rows):
        raise Error(
            "nominal against actual coverage needs levels, such as levels = [0.5, 0.8, 0.95]"
        )
    return lines(result, ax, "coverage", "level", panels)


def nested_loop(
    result: StudyResult, ax: Axes = None, measure: Names = "coverage", panels: Names = ()
) -> Axes:
    """A measure in every design, in the order of nested loops (Rücker and Schwarzer 2014).

    Steps below the lines show each factor's values, of which the first is lowest.
    """
    points = Points.of(result.rows, result.study, measure)
    given = named(panels, points.factors, "factor")
    loops = [name for name in points.still_needed(given) if name in points.of_designs] or ["design"]
    layout, axes = _Layout.of(points, loops, given, len(COLOURS)), []
    designs = {value: place for place, value in enumerate(points.values_of(loops))}
    edges = np.arange(len(designs) + 1)
    size = 8, 3 + 0.45 * len(loops)
    for own, shown in layout.each_panel(ax, f"{len(designs):,} designs", _measure(points), size):
        for series, style in layout.each_series(shown):
            heights = np.full(len(designs), np.nan)
            heights[[designs[point.at(loops)] for point in series]] = [p.value for p in series]
            own.stairs(heights, edges, baseline=None, color=style["color"], label=style["label"])
        for target in _targets(result, shown):
            own.axhline(target, color=GREY, ls=":")
        own.set(xticks=[], xlim=(0, len(designs)))
        own.use_sticky_edges = False
        own.autoscale_view(scalex=False)
        axes.append(own)
    found = _finished(axes, layout)
    for own in axes:
        _draw_loops(own, points, loops, list(designs))
    return found


def _draw_loops(ax: Axes, points: Points, loops: list[str], designs: list[tuple[Any, ...]]) -> None:
    low, high = ax.get_ylim()
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
    band = 0.16 * (high - low)
    for depth, name in enumerate(loops):
        values = [value for (value,) in points.values_of([name])]
        steps = np.array([values.index(design[depth]) for design in designs]) / max(
            len(values) - 1, 1
        )
        base = low - band * (depth + 1)
        ax.stairs(
            base + 0.45 * band * steps, np.arange(len(designs) + 1), baseline=None, color=GREY
        )
        texts = list(map(text_of, values))
        listed = ", ".join(texts if len(texts) <= 8 else [*texts[:3], "...", texts[-1]])
        ax.text(
            0.005 * len(designs),
            base + 0.55 * band,
            literal(f"{name}: {listed}"[:110], 120),
            fontsize=8,
        )
    ax.set_ylim(low - band * (len(loops) + 0.15), high)


def heat_map(
    result: StudyResult,
    ax: Axes = None,
    measure: str = "coverage",
    x: str | None = None,
    y: str | None = None,
    panels: Names = (),
) -> Axes:
    """A measure over two factors. Where it has a right value, such as the level, that is white."""
    points = Points.of(result.rows, result.study, measure)
    x = _factor(x, points, after=[y or ""])
    y = _factor(y, points, after=[x])
    if x == y:
        raise Error(f"a heat map needs two factors, and was given {x} twice")
    layout, axes = _Layout.of(points, [x, y], panels, most_series=1), []
    across, down = ([value for (value,) in points.values_of([name])] for name in (x, y))
    is_mixed = bool({MEASURE, "estimand", "level"} & set(layout.panels))
    for own, shown in layout.each_panel(ax, x, y):
        cells = np.full((len(down), len(across)), np.nan)
        for point in shown:
            cells[down.index(point.factors[y]), across.index(point.factors[x])] = point.value
        on_one_scale = shown if is_mixed else points.each
        values = np.array([point.value for point in on_one_scale], float)
        targets = _targets(result, on_one_scale)
        image = own.imshow(cells, aspect="auto", origin="lower", **_colours(values, targets))
        form = _number_format(values)
        for (row, column), value in np.ndenumerate(cells):
            if cells.size <= 64 and not np.isnan(value):
                ink = "white" if sum(image.to_rgba(value)[:3]) < 1.4 else "black"
                own.text(
                    column, row, f"{value:{form}}", ha="center", va="center", size=8, color=ink
                )
        _name_ticks(own.xaxis, across)
        _name_ticks(own.yaxis, down)
        axes.append(own)
        if is_mixed:
            _crop(own.figure.colorbar(image, ax=own), [*values, *targets])
    if not is_mixed:
        bar = axes[0].figure.colorbar(image, ax=axes, label=_measure(points), aspect=30)
        _crop(bar, [*values, *targets])
    return axes[0] if len(axes) == 1 else axes


def _number_format(values: np.ndarray) -> str:
    """Those under 10, such as shares, all have the same decimals unless they are all small."""
    return ".3f" if 0.1 <= abs(values).max() < 10 else ".3g"


def _crop(bar: Any, values: list[float]) -> None:
    """A scale that is symmetric about 0.95 would show coverages above 1."""
    if min(values) < max(values):
        bar.ax.set_ylim(min(values), max(values))


def _colours(values: np.ndarray, targets: set[float]) -> dict[str, Any]:
    if len(targets) != 1:
        return {"cmap": "viridis", "vmin": values.min(), "vmax": values.max()}
    (centre,) = targets
    reach = max(abs(values - centre).max(), 1e-9)
    return {"cmap": "RdBu", "vmin": centre - reach, "vmax": centre + reach}


def overview_of(result: StudyResult) -> Callable[..., Axes] | None:
    """For coverage: lines if they need few panels, or else nested loops, if those will do."""
    points = Points.of(result.rows, result.study, "coverage")
    kinds: dict[Callable[..., Axes], list[str]] = {
        lines: [_factor(None, points)],
        nested_loop: points.of_designs,
    }
    for draw, axes in kinds.items():
        if len(points.values_of(_Layout.of(points, axes, (), len(COLOURS)).panels)) <= 12:
            return draw
    return None
