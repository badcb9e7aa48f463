"""A study's rows, laid out by their factors."""

import dataclasses
import logging
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from crjax.drivers.common.arguments import suggestion
from crjax.drivers.common.results import (
    Json,
    Result,
    Row,
    Stacked,
    View,
    column_names,
    plain,
    printable,
)
from crjax.drivers.studies.factors import LABEL, Factors, owner_of, parts_of
from crjax.drivers.studies.measures import MEASURES, OF_PAIRS, rounded
from crjax.types.status import Error

MEASURE = "measure"
COUNTS = ("replicates", "failed", "pairs", "from_pool")


class Point(NamedTuple):
    """One measure of one row."""

    factors: Row
    """Here "design" and "analysis" are the names without their grids' factors."""
    value: float
    error: float | None
    row: Row

    def at(self, factors: Iterable[str]) -> tuple[Json, ...]:
        return tuple(self.factors.get(name) for name in factors)


class Points(NamedTuple):
    each: list[Point]
    of_designs: list[str]
    of_analyses: list[str]
    whole: "Points | None" = None
    """Those of the rows, if these are of groups within each."""

    @classmethod
    def of(cls, rows: list[Row], study: dict[str, Json], measures: str | Sequence[str]) -> "Points":
        """Rows without a value are left out."""
        factors = Factors.of(study)
        of_designs = ["design", *column_names(factors.of_designs.values())]
        of_analyses = ["analysis", *column_names(factors.of_analyses.values())]
        names = [*of_designs, *of_analyses, "estimand"]
        known = [name for name in column_names(rows) if name in COUNTS or _is_measure(name, rows)]
        wanted = named(measures, list(dict.fromkeys([*known, *MEASURES])), "measure")
        each = []
        for measure in wanted:
            if measure not in known:
                raise Error(f"no row has a value of {measure}{_what_it_needs(measure)}")
            for row in rows:
                own = {name: row[name] for name in names} | _short_names(row, study)
                each += [
                    Point(own | {MEASURE: name}, *x, row)
                    for name, x in _values(row, measure).items()
                ]
        if not each:
            raise Error(f"no row has a value of {' or '.join(wanted)}")
        _tell_of_failures(rows)
        return cls(each, of_designs, [name for name in of_analyses if name != "level"])

    @property
    def factors(self) -> list[str]:
        return list(self.each[0].factors)

    def values_of(self, factors: Sequence[str]) -> list[tuple[Json, ...]]:
        """The combinations that occur. Each factor's values keep the order of the study."""
        orders = {name: list(dict.fromkeys(p.factors[name] for p in self.each)) for name in factors}
        places = {name: {x: i for i, x in enumerate(order)} for name, order in orders.items()}
        found = {point.at(factors) for point in self.each}
        return sorted(found, key=lambda x: [places[n][v] for n, v in zip(factors, x, strict=True)])

    def still_needed(self, given: Sequence[str]) -> list[str]:
        """The further factors that tell all the points apart; few, and names before numbers."""
        if self.whole:
            return self.whole.still_needed(given)
        chosen = list(given)
        names = ("design", "analysis", LABEL, f"analysis_{LABEL}")
        for name in sorted(self.factors, key=lambda name: name not in names):
            if self._count([*chosen, name]) > self._count(chosen):
                chosen.append(name)
        return [name for name in self.factors if name in chosen and name not in given]

    def _count(self, factors: Sequence[str]) -> int:
        return len({point.at(factors) for point in self.each})


def named(given: str | Sequence[str], known: Sequence[str], what: str) -> list[str]:
    """From a list, or a text with commas. An exact spelling comes before one in another case."""
    words = [word.strip() for word in (given.split(",") if isinstance(given, str) else given)]
    spellings = {name.lower(): name for name in known} | {name: name for name in known}
    found = []
    for word in filter(None, words):
        if not (name := spellings.get(word) or spellings.get(word.lower())):
            raise Error(f"unknown {what} {word!r}. {suggestion(word, known)}")
        found.append(name)
    return list(dict.fromkeys(found))


def _what_it_needs(measure: str) -> str:
    if measure in OF_PAIRS:
        return "; it needs a reference with the same estimand and level"
    return "; it needs a test among the estimands" * (measure == "rejection_rate")


def _tell_of_failures(rows: list[Row]) -> None:
    """One estimand alone may have no estimate by design, as N[1] has none under Jolly's method."""
    answered = {(x["design"], x["analysis"]) for x in rows if x["failed"] < x["replicates"]}
    failed = (x["analysis"] for x in rows if (x["design"], x["analysis"]) not in answered)
    if names := ", ".join(dict.fromkeys(failed)):
        logging.getLogger("crjax").warning(
            "These failed on every replicate of a design, and show no estimate there: %s",
            printable(names),
        )


def _is_measure(name: str, rows: list[Row]) -> bool:
    return any(f"{name}_mcse" in row for row in rows)


def _short_names(row: Row, study: dict[str, Json]) -> Row:
    owner = owner_of(row["analysis"], study["analyses"])
    member = row["analysis"].removeprefix(owner)
    return {"design": parts_of(row["design"])[0], "analysis": parts_of(owner)[0] + member}


def _values(row: Row, measure: str) -> dict[str, tuple[float, float | None]]:
    """A measure such as the rates of selection has several."""
    value, error = row.get(measure), row.get(f"{measure}_mcse")
    if isinstance(value, dict) and error:
        return {f"{measure} {part}": (x, error[part]) for part, x in value.items() if x is not None}
    return {} if value is None else {measure: (value, error)}


def text_of(value: Json) -> str:
    """Of a factor's value."""
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)


def heading(factors: Sequence[str], values: Sequence[Json]) -> str:
    """As in "Mb, level = 0.8". A name needs no word on what it is."""
    bare = ["design", "analysis", "estimand", MEASURE, LABEL, f"analysis_{LABEL}"]
    both = [(name, text_of(x)) for name, x in zip(factors, values, strict=True) if x is not None]
    return ", ".join(text if name in bare else f"{name} = {text}" for name, text in both)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Table(Result):
    """Measures with their Monte Carlo errors, rounded to the digits that those support."""

    title: str
    row_factors: list[str]
    column_factors: list[str]
    rows: list[tuple[Json, ...]]
    columns: list[tuple[Json, ...]]
    cells: dict[tuple[tuple[Json, ...], tuple[Json, ...]], tuple[str, str]]
    """By row and column: the value and its error, as text."""

    @property
    def headings(self) -> list[str]:
        return [heading(self.column_factors, column) for column in self.columns]

    def cell(self, row: tuple[Json, ...], column: tuple[Json, ...]) -> str:
        value, error = self.cells.get((row, column), ("", ""))
        return f"{value} ({error})" if error else value

    def to_rows(self) -> list[Row]:
        """Each error has a column of its own, so that a spreadsheet reads numbers."""
        found = []
        for row in self.rows:
            line = dict(zip(self.row_factors, row, strict=True))
            for name, column in zip(self.headings, self.columns, strict=True):
                both = (float(x) if x else None for x in self.cells.get((row, column), ("", "")))
                line |= dict(zip((name, f"{name} mcse"), both, strict=True))
            found.append(line)
        return found

    def to_dict(self) -> dict[str, Json]:
        return {"title": self.title, "rows": plain(self.to_rows())}

    def view(self) -> View:
        def stacked(column: tuple[Json, ...]) -> str:
            both = zip(self.column_factors, column, strict=True)
            return Stacked("\n".join(printable(heading([name], [x])) for name, x in both))

        headings = list(map(stacked, self.columns))
        lines = [
            dict(zip(self.row_factors, map(text_of, row), strict=True))
            | {name: self.cell(row, x) for name, x in zip(headings, self.columns, strict=True)}
            for row in self.rows
        ]
        return View(self.title, lines)


def tabulated(
    study_rows: list[Row],
    study: dict[str, Json],
    complete: bool,
    measures: str | Sequence[str],
    rows: str | Sequence[str],
    columns: str | Sequence[str],
) -> Table:
    points = Points.of(study_rows, study, measures)
    down, across = (named(side, points.factors, "factor") for side in (rows, columns))
    for name in (name for name in down if name in across):
        raise Error(f"{name} cannot be both in the rows and in the columns")
    if MEASURE not in (*down, *across):
        across.insert(0, MEASURE)
    for name in points.still_needed([*down, *across]):
        goes_across = name in points.of_analyses and "analysis" in across
        goes_across |= name in points.of_designs and "design" in across
        (across if goes_across else down).append(name)
    if not across:
        down.remove(MEASURE)
        across.append(MEASURE)

    counts = sorted({row["replicates"] for row in study_rows})
    replicates = " to ".join(f"{count:,}" for count in dict.fromkeys([counts[0], counts[-1]]))
    state = "" if complete else " so far (not all have run)"
    title = f"{replicates} replicates{state}; Monte Carlo standard errors in brackets"
    cells = {(p.at(down), p.at(across)): rounded(p.value, p.error) for p in points.each}
    return Table(title, down, across, points.values_of(down), points.values_of(across), cells)
