"""What is added up over a study's replicates. No sum is rounded, so its order does not matter."""

import math
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

import numpy as np

HISTOGRAM = "histogram "
"""Before a term: its `Histogram`, in place of a sum."""
PAIRED = "paired "
"""Before a term: the sum of its differences from the reference."""
BETWEEN_HALVES = "halves "
"""Before a term: its total by the first half of a pool, less that by the second."""


class Key(NamedTuple):
    """Of one of a design's rows."""

    analysis: str
    estimand: str
    level: float | None = None
    """Only if the analysis is scored at several."""


Terms: TypeAlias = dict[str, Any]
"""Each term's exact sum: a Fraction, or NaN if a term was not finite; or a `Histogram`."""
Totals: TypeAlias = dict[Key, Terms]
Columns: TypeAlias = dict[str, np.ndarray]
Results: TypeAlias = dict[Key, Columns]
"""With an entry in each column for each replicate."""


def exact_sum(values: list[float]) -> Fraction | float:
    if not sum(map(abs, values)) < 1e300:
        return math.nan
    parts = []
    while part := math.fsum(values):
        parts.append(Fraction(part))
        values = [*values, -part]
    return sum(parts[1:], parts[0]) if parts else Fraction(0)


def add_totals(totals: Totals, more: Totals) -> None:
    for key, terms in more.items():
        sums = totals.setdefault(key, {})
        sums |= {term: sums[term] + x if term in sums else x for term, x in terms.items()}


def between_halves(first: Totals, second: Totals) -> Totals:
    return {
        key: {BETWEEN_HALVES + term: total - second[key][term] for term, total in terms.items()}
        for key, terms in first.items()
    }


def starting_with(prefix: str, terms: Terms) -> Terms:
    return {term.removeprefix(prefix): x for term, x in terms.items() if term.startswith(prefix)}
