"""What all the pictures share."""

import math
import textwrap
from collections.abc import Iterable
from typing import Any, TypeAlias

from crjax.drivers.common.results import printable

Axes: TypeAlias = Any

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED, GREY = COLOURS[0], COLOURS[1], "#666666"
MARKERS = "osD^v"


def literal(text: object, width: int = 70) -> str:
    """Text that matplotlib will not take for mathematics."""
    return textwrap.fill(printable(text), width, max_lines=3).replace("$", r"\$")


def prepared(ax: Axes, title: str, x: str, y: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")[1]
    ax.set(xlabel=literal(x), ylabel=literal(y))
    ax.set_title(literal(title), loc="left", fontsize=11)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def is_wide(low: float, high: float) -> bool:
    """Whether a range needs a log scale to stay readable."""
    return low > 0 and high > 12 * low


def log_axis(ax: Axes, which: str) -> None:
    """A log scale, labelled in plain numbers."""
    from matplotlib import ticker

    getattr(ax, f"set_{which}scale")("log")
    axis = getattr(ax, f"{which}axis")
    low, high = getattr(ax, f"get_{which}lim")()
    if high < 500 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(
        ticker.FuncFormatter(lambda x, _: f"{x:,.10g}" if x < 1e7 else f"{x:.0e}")
    )
    axis.set_minor_formatter(ticker.NullFormatter())
    axis.set_label_text(f"{axis.get_label_text()} (log scale)")


def whole_ticks(axis: Any) -> None:
    from matplotlib import ticker

    axis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))


def label_rows(ax: Axes, labels: Iterable[object]) -> None:
    """The first at the top."""
    labels = [literal(label, 42) for label in labels]
    step = math.ceil(len(labels) / 60)
    ax.set_yticks(range(0, len(labels), step), labels[::step], fontsize=9)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def legend(ax: Axes, entries: dict[str, Any]) -> None:
    # A leading space keeps a label that starts with an underscore from being dropped.
    ax.legend(
        list(entries.values()),
        [" " + literal(label, 40) for label in entries],
        frameon=False,
        fontsize=9,
    )
