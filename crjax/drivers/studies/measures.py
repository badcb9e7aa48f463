"""From exact totals to a study's measures and their Monte Carlo errors (Morris et al. 2019)."""

import math
from collections.abc import Mapping

from crjax.drivers.common.results import Row, plain
from crjax.types.pytree import Numbers
from crjax.types.status import Status

Terms = Mapping[str, Numbers]
"""Each term's exact sum: a Fraction, or NaN if a term was not finite."""

BETWEEN_HALVES = "halves "
"""Before a term: its total by the first half of a pool, less that by the second."""

_AVERAGES = {
    "bias": "error",
    "average_truth": "truth",
    "average_estimate": "estimate",
    "average_mean": "mean",
    "average_sd": "sd",
    "average_lower": "lower",
    "average_upper": "upper",
    "average_width": "width",
}


def measures(totals: Terms) -> Row:
    """The measures of one design, analysis and estimand.

    The error of a pool is shared by its replicates. If a measure differs by d between the pool's
    two halves, then (d / 2)^2 estimates its variance, and is added to that of the replicates.
    """
    row = _of_replicates(totals)
    if "from_pool" not in totals:
        return plain(row)
    gaps = _starting_with(BETWEEN_HALVES, totals)
    first, second = (
        _of_replicates({**totals} | {term: totals[term] + side * d / 2 for term, d in gaps.items()})
        for side in (1, -1)
    )
    for name in (key.removesuffix("_mcse") for key in row if key.endswith("_mcse")):
        row[f"{name}_mcse"] = math.hypot(row[f"{name}_mcse"], (first[name] - second[name]) / 2)
    return plain(row | {"from_pool": int(totals["from_pool"])})


def _of_replicates(totals: Terms) -> Row:
    failures = {status.name.lower(): totals[f"status {status.name.lower()}"] for status in Status}
    replicates = sum(failures.values())
    good = failures.pop("ok")
    covered = good - totals["too_low"] - totals["too_high"]
    row: Row = {
        "replicates": int(replicates),
        "failed": int(replicates - good),
        **share("coverage", covered, good),
        **share("coverage_all", covered, replicates),
        **share("too_low", totals["too_low"], good),
        **share("too_high", totals["too_high"], good),
    }
    # Chunks in format 1 have no such totals, and their rows no such measures.
    for name in ("silent_miss", "warned"):
        if name in totals:
            row |= share(name, totals[name], replicates)
    for name, term in _AVERAGES.items():
        row |= average(name, totals[term], totals[f"{term}^2"], good)
    row |= _spreads(totals, good) | _extras(totals, good)
    row["failures"] = _counted(failures)
    row["warnings"] = _counted(_starting_with("flag ", totals))
    return row


def share(name: str, count: Numbers, among: Numbers) -> dict[str, float]:
    """p = count / among, with the error sqrt(p (1 - p) / among)."""
    p = _ratio(count, among)
    return {name: float(p), f"{name}_mcse": _root(_ratio(p * (1 - p), among))}


def average(name: str, total: Numbers, squares: Numbers, count: Numbers) -> dict[str, float]:
    mean = _ratio(total, count)
    variance = _ratio(squares, count) - mean**2
    return {name: float(mean), f"{name}_mcse": _root(_ratio(variance, count - 1))}


def _spreads(totals: Terms, good: Numbers) -> Row:
    """The RMSE and the SD of the errors, from their first four moments."""
    terms = ("error", "error^2", "error^3", "squared_error^2")
    m1, m2, m3, m4 = (_ratio(totals[term], good) for term in terms)
    variance = m2 - m1**2
    fourth = m4 - 4 * m3 * m1 + 6 * m2 * m1**2 - 3 * m1**4

    def root_of(name: str, mean_square: Numbers, its_variance: Numbers) -> Row:
        error = _root(_ratio(its_variance, good - 1))
        root = _root(mean_square)
        return {name: root, f"{name}_mcse": _ratio(error, 2 * root) if error else 0.0}

    rmse = root_of("rmse", m2, m4 - m2**2)
    return rmse | root_of("empirical_sd", _ratio(variance * good, good - 1), fourth - variance**2)


def _extras(totals: Terms, good: Numbers) -> Row:
    """An extra such as "selection Mt" goes into a dict under its first word."""
    extras = _starting_with("extra ", totals)
    row: Row = {}
    for term, total in extras.items():
        if term.endswith("^2"):
            continue
        squares = extras[f"{term}^2"]
        name, _, part = term.partition(" ")
        if not part:
            row |= average(f"average_{name}", total, squares, good)
            continue
        for key, value in average(name, total, squares, good).items():
            row.setdefault(key, {})[part] = value
    return row


def _starting_with(prefix: str, totals: Terms) -> Terms:
    return {term.removeprefix(prefix): x for term, x in totals.items() if term.startswith(prefix)}


def _counted(causes: Terms) -> dict[str, int]:
    return {code: int(count) for code, count in sorted(causes.items()) if count}


def _root(value: Numbers) -> float:
    is_nan = value != value
    return math.nan if is_nan else math.sqrt(max(value, 0))


def _ratio(top: Numbers, bottom: Numbers) -> Numbers:
    return top / bottom if bottom > 0 else math.nan


def with_error(row: Row, name: str) -> str | None:
    """A measure and its Monte Carlo error, to the digits that the error leaves meaningful."""
    value, error = row[name], row[f"{name}_mcse"]
    if value is None:
        return None
    if not error or abs(value) > 1e9:
        return f"{value:.4g}"
    digits = min(max(1 - math.floor(math.log10(error)), 0), 6)
    return f"{value:.{digits}f} ({error:.{digits}f})"
