"""From exact totals to a study's measures and their Monte Carlo errors (Morris et al. 2019)."""

import math

from crjax.drivers.common.results import Row, plain
from crjax.drivers.studies.histograms import Histogram
from crjax.drivers.studies.totals import BETWEEN_HALVES, HISTOGRAM, PAIRED, Terms, starting_with
from crjax.types.pytree import Numbers
from crjax.types.status import Status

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
_MEDIANS = {"median_bias": "error", "median_width": "width", "median_score": "interval_score"}
_ENDS = {"median_lower": "lower_error", "median_upper": "upper_error"}
_DIFFERENCES = ("coverage", "squared_error", "width", "interval_score")
SHARES = (
    *("coverage", "coverage_all", "too_low", "too_high", "silent_miss", "warned"),
    *("bias_eliminated_coverage", "rejection_rate"),
)
OF_PAIRS = tuple(f"{name}_difference" for name in _DIFFERENCES)
MEASURES = (
    *(*SHARES, *_AVERAGES, "rmse", "empirical_sd", "relative_bias", "interval_score"),
    *("model_se", "se_ratio", *_MEDIANS, *_ENDS, *OF_PAIRS),
)
"""Those that do not depend on the model."""
_Z = 1.96


def measures(totals: Terms) -> Row:
    """The measures of one design, analysis, estimand and level.

    The error of a pool is shared by its replicates. If a measure differs by d between the pool's
    two halves, then (d / 2)^2 estimates its variance, and is added to that of the replicates.
    """
    row = _of_replicates(totals)
    if gaps := starting_with(BETWEEN_HALVES, totals):
        first, second = (
            _of_replicates(totals | {term: totals[term] + d * side / 2 for term, d in gaps.items()})
            for side in (1, -1)
        )
        for name in (key.removesuffix("_mcse") for key in row if key.endswith("_mcse")):
            if not isinstance(row[name], dict):
                shared = (first.get(name, math.nan) - second.get(name, math.nan)) / 2
                row[f"{name}_mcse"] = math.hypot(row[f"{name}_mcse"], shared)
    if "from_pool" in totals:
        row["from_pool"] = int(totals["from_pool"])
    return plain(row)


def _of_replicates(totals: Terms) -> Row:
    failures = {status.name.lower(): totals[f"status {status.name.lower()}"] for status in Status}
    replicates = sum(failures.values())
    good = failures.pop("ok")
    row: Row = {"replicates": int(replicates), "failed": int(replicates - good)}
    if "rejected" in totals:
        row |= share("rejection_rate", totals["rejected"], good)
    else:
        row |= _coverages(totals, good, replicates)
        for name, term in _AVERAGES.items():
            row |= _average_of(name, totals, term, good)
        row |= _spreads(totals, good)
        # Chunks from before format 4 have neither histograms nor the further sums.
        histograms = starting_with(HISTOGRAM, totals)
        if histograms and histograms["error"].total == good:
            row |= _further(totals, good) | _by_ranks(histograms, totals, good)
        row |= _differences(starting_with(PAIRED, totals)) | _extras(totals, good)
    row["failures"] = _counted(failures)
    row["warnings"] = _counted(starting_with("flag ", totals))
    return row


def _coverages(totals: Terms, good: Numbers, replicates: Numbers) -> Row:
    too_low, too_high = (totals.get(term, math.nan) for term in ("too_low", "too_high"))
    covered = good - too_low - too_high
    row = {
        **share("coverage", covered, good),
        **share("coverage_all", covered, replicates),
        **share("too_low", too_low, good),
        **share("too_high", too_high, good),
    }
    # Chunks in format 1 have no such totals, and their rows no such measures.
    if "warned" in totals:
        for name in ("silent_miss", "warned"):
            row |= share(name, totals.get(name, math.nan), replicates)
    return row


def share(name: str, count: Numbers, among: Numbers) -> dict[str, float]:
    """p = count / among, with the error sqrt(p (1 - p) / among)."""
    p = _ratio(count, among)
    return {name: float(p), f"{name}_mcse": _root(_ratio(p * (1 - p), among))}


def _average_of(name: str, totals: Terms, term: str, count: Numbers) -> dict[str, float]:
    """NaN if there is no such term, as for the ends of an estimate without an interval."""
    mean = _ratio(totals.get(term, math.nan), count)
    variance = _ratio(totals.get(f"{term}^2", math.nan), count) - mean**2
    return {name: float(mean), f"{name}_mcse": _root(_ratio(variance, count - 1))}


def _central_moments(totals: Terms, good: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """Of the errors: the mean, the second and the fourth."""
    terms = ("error", "error^2", "error^3", "squared_error^2")
    m1, m2, m3, m4 = (_ratio(totals[term], good) for term in terms)
    return m1, m2 - m1**2, m4 - 4 * m3 * m1 + 6 * m2 * m1**2 - 3 * m1**4


def _root_of(name: str, mean_square: Numbers, its_variance: Numbers, good: Numbers) -> Row:
    error = _root(_ratio(its_variance, good - 1))
    root = _root(mean_square)
    return {name: root, f"{name}_mcse": _ratio(error, 2 * root) if error else 0.0}


def _spreads(totals: Terms, good: Numbers) -> Row:
    """The RMSE and the SD of the errors, whose tails need not be normal."""
    m2, m4 = (_ratio(totals[term], good) for term in ("error^2", "squared_error^2"))
    _, variance, fourth = _central_moments(totals, good)
    unbiased = _ratio(variance * good, good - 1)
    rmse = _root_of("rmse", m2, m4 - m2**2, good)
    return rmse | _root_of("empirical_sd", unbiased, fourth - variance**2, good)


def _further(totals: Terms, good: Numbers) -> Row:
    """With A the mean of sd^2, e the centred error and V its variance, se_ratio is sqrt(A / V).

    By the delta method its log has the variance Var(sd^2 / A - e^2 / V) / 4n.
    """
    bias, V, fourth = _central_moments(totals, good)
    terms = ("sd^2", "sd^4", "sd^2 error", "sd^2 error^2")
    A, squares, by_error, by_square = (_ratio(totals[term], good) for term in terms)
    product = by_square - 2 * bias * by_error + bias**2 * A
    spread = _ratio(squares, A**2) - 2 * _ratio(product, A * V) + _ratio(fourth, V**2)
    ratio = _root(_ratio(A * (good - 1), V * good))
    return {
        **_average_of("relative_bias", totals, "relative_error", good),
        **_average_of("interval_score", totals, "interval_score", good),
        **_root_of("model_se", A, squares - A**2, good),
        "se_ratio": ratio,
        "se_ratio_mcse": ratio * _root(_ratio(spread, good - 1)) / 2,
    }


def _by_ranks(histograms: dict[str, Histogram], totals: Terms, good: Numbers) -> Row:
    row: Row = {}
    for name, term in _MEDIANS.items():
        row |= _median(name, histograms.get(term))
    truth = _average_of("mean", totals, "truth", good)
    is_fixed = truth["mean_mcse"] * _root(good) <= 1e-6 * abs(truth["mean"])
    for name, term in _ENDS.items():
        row |= _median(name, histograms.get(term) if is_fixed else None, truth["mean"])

    covering = math.nan
    bias = float(_ratio(totals["error"], good))
    if "lower_error" in histograms and math.isfinite(bias):
        lower, upper = histograms["lower_error"], histograms["upper_error"]
        started, ended = lower.counts[lower.values <= bias], upper.counts[upper.values < bias]
        covering = float(started.sum() - ended.sum())
    return row | share("bias_eliminated_coverage", covering, good)


def _median(name: str, histogram: Histogram | None, origin: float = 0) -> Row:
    """The error is from the ranks of a 95% interval for it (McKean and Schrader 1984)."""
    if histogram is None:
        return {name: math.nan, f"{name}_mcse": math.nan}
    count = histogram.total
    middle, reach = (count + 1) / 2, _Z * _root(count) / 2
    lower, median, upper = map(histogram.at_rank, (middle - reach, middle, middle + reach))
    return {name: origin + median, f"{name}_mcse": (upper - lower) / (2 * _Z)}


def _differences(totals: Terms) -> Row:
    if not totals:
        return {}
    row: Row = {"pairs": int(totals["count"])}
    for name, term in zip(OF_PAIRS, _DIFFERENCES, strict=True):
        row |= _average_of(name, totals, term, totals["count"])
    return row


def _extras(totals: Terms, good: Numbers) -> Row:
    """An extra such as "selection Mt" goes into a dict under its first word."""
    extras = starting_with("extra ", totals)
    row: Row = {}
    for term in (term for term in extras if not term.endswith("^2")):
        name, _, part = term.partition(" ")
        if not part:
            row |= _average_of(f"average_{name}", extras, term, good)
            continue
        for key, value in _average_of(name, extras, term, good).items():
            row.setdefault(key, {})[part] = value
    return row


def _counted(causes: Terms) -> dict[str, int]:
    return {code: int(count) for code, count in sorted(causes.items()) if count}


def _root(value: Numbers) -> float:
    is_nan = value != value
    return math.nan if is_nan else math.sqrt(max(value, 0))


def _ratio(top: Numbers, bottom: Numbers) -> Numbers:
    return top / bottom if bottom > 0 else math.nan


def rounded(value: float, error: float | None) -> tuple[str, str]:
    """A measure and its Monte Carlo error, to the two digits of the error."""
    # The sums of a constant leave it an error of rounding.
    if not error or error < 1e-8 * abs(value) or abs(value) > 1e9:
        return str(value) if isinstance(value, int) and abs(value) <= 1e9 else f"{value:.4g}", ""
    digits = min(1 - math.floor(math.log10(error)), 8)
    value, error = round(value, digits) + 0.0, round(error, digits)
    return f"{value:.{max(digits, 0)}f}", f"{error:.{max(digits, 0)}f}"


def with_error(row: Row, name: str) -> str | None:
    """As in "0.9512 (0.0021)"."""
    if row.get(name) is None:
        return None
    value, error = rounded(row[name], row.get(f"{name}_mcse"))
    return f"{value} ({error})" if error else value
