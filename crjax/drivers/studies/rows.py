"""From exact totals to the measures of a study and their Monte Carlo errors (Morris et al.
2019).
"""

import dataclasses
import math
from typing import Any

import numpy as np

from crjax.drivers import messages
from crjax.drivers.results import Result, plain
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


def _root(value: Any) -> float:
    return math.sqrt(max(value, 0)) if value == value else math.nan


def _ratio(top: Any, bottom: Any) -> Any:
    return top / bottom if bottom > 0 else math.nan


def share(name: str, count: Any, among: Any) -> dict[str, float]:
    p = _ratio(count, among)
    return {name: float(p), f"{name}_mcse": _root(_ratio(p * (1 - p), among))}


def average(name: str, total: Any, squares: Any, count: Any) -> dict[str, float]:
    mean = _ratio(total, count)
    return {
        name: float(mean),
        f"{name}_mcse": _root(_ratio(_ratio(squares, count) - mean**2, count - 1)),
    }


def measures(totals: dict[str, Any]) -> dict[str, Any]:
    """The measures of one design, analysis and estimand."""
    counts = {status.name.lower(): totals[f"status {status.name.lower()}"] for status in Status}
    replicates, good = sum(counts.values()), counts.pop("ok")
    covered = good - totals["too_low"] - totals["too_high"]
    row: dict[str, Any] = {"replicates": int(replicates), "failed": int(replicates - good)}
    row |= share("coverage", covered, good) | share("coverage_all", covered, replicates)
    row |= share("too_low", totals["too_low"], good) | share("too_high", totals["too_high"], good)
    for name, term in _AVERAGES.items():
        row |= average(name, totals[term], totals[f"{term}^2"], good)

    m1, m2, m3, m4 = (
        _ratio(totals[t], good) for t in ("error", "error^2", "error^3", "squared_error^2")
    )
    variance, fourth = m2 - m1**2, m4 - 4 * m3 * m1 + 6 * m2 * m1**2 - 3 * m1**4
    for name, square, spread in [
        ("rmse", m2, m4 - m2**2),
        ("empirical_sd", _ratio(variance * good, good - 1), fourth - variance**2),
    ]:
        error = _root(_ratio(spread, good - 1))
        row |= {name: _root(square), f"{name}_mcse": error and _ratio(error, 2 * _root(square))}

    for term in (term for term in totals if term.startswith("extra ") and not term.endswith("^2")):
        name, _, model = term.removeprefix("extra ").partition(" ")
        found = average(
            name if model else f"average_{name}", totals[term], totals[f"{term}^2"], good
        )
        row |= {key: row.get(key, {}) | {model: x} if model else x for key, x in found.items()}

    flags = {name[5:]: count for name, count in totals.items() if name.startswith("flag ")}
    for name, causes in [("failures", counts), ("warnings", flags)]:
        row[name] = {code: int(count) for code, count in sorted(causes.items()) if count}
    return plain(row)


def with_error(row: dict[str, Any], name: str) -> str | None:
    """A measure and its Monte Carlo error, to the digits that the error leaves meaningful."""
    value, error = row[name], row[f"{name}_mcse"]
    if value is None or not error or abs(value) > 1e9:
        return None if value is None else f"{value:.4g}"
    digits = min(max(1 - math.floor(math.log10(error)), 0), 6)
    return f"{value:.{digits}f} ({error:.{digits}f})"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class StudyResult(Result):
    """The outcome of a study, or of the part of it that has run.

    Attributes:
        rows: the measures of each design, analysis and estimand.
        complete: whether every replicate is in.
        results: columns of shape (results,), with an entry for each replicate, analysis and
            estimand: all of them if they were kept, and otherwise the first 256 replicates.
        study: the seed, designs and analyses, as JSON.
    """

    rows: list[dict[str, Any]]
    complete: bool
    results: dict[str, np.ndarray]
    study: dict[str, Any]

    def to_dict(self) -> dict[str, Any]:
        return {"rows": self.rows, "complete": self.complete}

    def to_rows(self) -> list[dict[str, Any]]:
        flat = []
        for row in self.rows:
            nested = {name: value for name, value in row.items() if isinstance(value, dict)}
            inner = {f"{name}_{key}": x for name, part in nested.items() for key, x in part.items()}
            flat.append({name: value for name, value in row.items() if name not in nested} | inner)
        return flat

    def _title(self) -> str:
        state = "" if self.complete else " so far (not all have run)"
        most = max((row["replicates"] for row in self.rows), default=0)
        return f"{most:,} replicates{state}; Monte Carlo standard errors in brackets"

    def _shown(self) -> list[dict[str, Any]]:
        failed = ["failed"] * any(row["failed"] for row in self.rows)
        labels = ["design", "analysis", "estimand", *["replicates"] * (not self.complete), *failed]
        shown = ["coverage", *["coverage_all"] * len(failed), "bias", "rmse", "average_width"]
        return [
            {name: row[name] for name in labels} | {name: with_error(row, name) for name in shown}
            for row in self.rows
        ]

    def _notes(self) -> list[str]:
        notes: dict[str, None] = {}
        codes = set()
        for row in self.rows:
            counts = [
                f"{n:,} {code.replace('_', ' ')}"
                for code, n in (row["failures"] | row["warnings"]).items()
            ]
            codes |= set(row["warnings"])
            if "selection" in row:
                shares = ", ".join(
                    f"{model} {share:.0%}" for model, share in row["selection"].items() if share
                )
                notes[f"{row['design']}, {row['analysis']}: {shares}."] = None
            if counts:
                notes[f"{row['design']}, {row['analysis']}: {', '.join(counts)}."] = None
        return [
            *notes,
            *(
                f"{code.replace('_', ' ')}: {messages.warning(code)['message']}"
                for code in sorted(codes)
            ),
        ]
