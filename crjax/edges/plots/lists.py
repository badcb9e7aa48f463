"""Pictures of lists, and of the models that a fit weighs."""

import numpy as np

from crjax.drivers.common import lists
from crjax.drivers.common.data import frequencies_of, merged, pooled
from crjax.drivers.comparing.interaction import HighestInteraction
from crjax.drivers.fitting.result import Fit
from crjax.edges.plots.style import BLUE, GREY, RED, Axes, is_wide, literal, log_axis, prepared
from crjax.types.data import histories_of
from crjax.types.status import Error

_MOST_BARS, _MOST_LABELS = 31, 4


def overlaps(fit: Fit, ax: Axes = None) -> Axes:
    """An UpSet plot (Lex et al. 2014): a bar for each combination of lists, the largest first."""
    if not (names := lists.names(fit.model, fit.data)):
        raise Error("these data are not lists; read them with the layout lists")
    data = histories_of(pooled(fit.data), "the plot").replace(covariates=None)
    data = histories_of(merged(data), "the plot")
    people = frequencies_of(data)
    shown = np.argsort(-people, kind="stable")[:_MOST_BARS]
    of = f": the largest {len(shown)} of {len(people)}" if len(shown) < len(people) else ""
    ax = prepared(ax, f"People on each combination of lists{of}", "", "")
    places, top = np.arange(len(shown)), people.max()
    ax.bar_label(
        ax.bar(places, people[shown], color=BLUE), fmt="%.0f", fontsize=7, rotation=90, padding=2
    )

    # The matrix shares the axes, below 0, so that the picture is one panel like any other.
    rows = -top * min(0.12, 1.1 / len(names)) * (np.arange(len(names)) + 0.8)
    for place, on in zip(places, data.patterns[shown] > 0, strict=True):
        ax.plot([place] * len(rows), rows, "o", color="#DDDDDD", ms=5)
        ax.plot([place] * on.sum(), rows[on], "o-", color="black", ms=5)
    sizes = people @ data.patterns
    labels = [literal(f"{name} ({size:.0f})", 30) for name, size in zip(names, sizes, strict=True)]
    ax.set_yticks(rows, labels, fontsize=8)
    ax.set(xticks=[], ylim=(rows[-1] + rows[0], 1.25 * top))
    ax.tick_params(left=False)
    ax.spines[["left", "bottom"]].set_visible(False)
    return ax


def weights(fit: Fit, ax: Axes = None) -> Axes:
    """The estimate under each model that a fit weighs, against that model's weight."""
    if not (components := fit.details.extras.get("components")):
        raise Error(f"this fit of {fit.model.name} weighs no models")
    components = [one for one in components if one["weight"] > 1e-4 * components[0]["weight"]]
    shares = [one["weight"] for one in components]
    estimate, lower, upper = (
        np.array([one["estimates"]["N"].get(key) for one in components], float)
        for key in ("estimate", "lower", "upper")
    )
    title = f"{fit.model.name}: each model, and the answer with its interval in red"
    ax = prepared(ax, title, "Weight of the model", "Population size N")
    ax.vlines(shares, lower, upper, color=BLUE, alpha=0.35)
    ax.plot(shares, estimate, "o", color=BLUE, ms=4)
    for key, style in [("estimate", "-"), ("lower", ":"), ("upper", ":")]:
        if fit.estimates["N"][key]:
            ax.axhline(fit.estimates["N"][key], color=RED, ls=style, lw=1)
    # A label that would lie on the one before it is left out.
    form = {"textcoords": "offset points", "fontsize": 7, "color": GREY, "rotation": 90}
    for one, place, before in zip(
        components[:_MOST_LABELS], estimate, [np.inf, *shares], strict=False
    ):
        if one["weight"] < 0.75 * before:
            ax.annotate(literal(one["model"], 28), (one["weight"], place), (3, 5), **form)
    log_axis(ax, "x")
    if is_wide(*np.nanquantile([estimate, lower, upper], [0, 1])):
        log_axis(ax, "y")
    return ax


def highest_interaction(result: HighestInteraction, ax: Axes = None) -> Axes:
    """N and its interval across the range."""
    title = f"N under other assumptions, with {100 * result.level:g}% intervals"
    ax = prepared(ax, title, "Added to the log of the highest interaction", "Population size N")
    values, estimate, lower, upper = np.array([list(row.values()) for row in result.rows], float).T
    ax.vlines(values, lower, upper, color=BLUE, alpha=0.35, lw=6)
    ax.plot(values, estimate, "o-", color=BLUE)
    if is_wide(estimate.min(), estimate.max()):
        log_axis(ax, "y")
    return ax
