"""What one replicate adds to the totals of a study."""

from types import ModuleType

import jax.numpy as jnp
from jax import Array

from crjax.inference.summary import Estimate, Summary
from crjax.types.pytree import Numbers
from crjax.types.status import Error, Status, first_failure, flag

NUMBERS = ("truth", "estimate", "lower", "upper", "mean", "sd")
"""The columns of a replicate's result, beside its status."""
BESIDE_THE_ESTIMATE = (
    *("no_mean", "no_sd", "bound_sets_moments", "negative_pd", "some_without_estimate"),
    *("counts_only", "pooled", "approximate", "selection_ignored"),
)
"""Warnings that cast no doubt on this estimate and its interval, and so excuse no miss."""

Columns = dict[str, Array]


def scored(summary: Summary, truth: dict[str, Array]) -> dict[str, Columns]:
    """For each estimand that was both simulated and estimated: the truth, estimates and status.

    A test needs no truth. It has the column "rejects", and its p-value as the estimate.
    """
    estimates = summary.estimates
    results = {name: _of_test(summary, one) for name, one in estimates.items() if "rejects" in one}
    for name, value in truth.items():
        if name in estimates and name not in results:
            results[name] = _of_estimand(summary, name, value)
    return results


def _of_test(summary: Summary, test: Estimate) -> Columns:
    status = first_failure(summary.status, flag(jnp.isnan(test["estimate"]), Status.NO_ESTIMATE))
    return {"estimate": test["estimate"], "rejects": test["rejects"], "status": status}


def _of_estimand(summary: Summary, name: str, truth: Array) -> Columns:
    estimate = {"mean": jnp.nan, "sd": jnp.nan} | summary.estimates[name]
    # One size for all occasions is scored against each of theirs, and the reverse.
    shape = _common_shape(name, truth.shape, jnp.shape(estimate["estimate"]))
    columns = {"truth": truth} | {
        column: jnp.asarray(x).astype(truth.dtype)
        for column, x in estimate.items()
        if column in NUMBERS
    }
    usable = jnp.isfinite(columns["estimate"])
    if "lower" in columns:
        usable &= columns["lower"] <= columns["upper"]
    columns["status"] = first_failure(summary.status, flag(~usable, Status.NO_ESTIMATE))
    for code, on in summary.flags.items():
        # A flag may mark single sizes.
        columns[f"flag {code}"] = on if jnp.shape(on) == shape else jnp.any(on)
    columns |= {f"extra {label}": x.astype(truth.dtype) for label, x in summary.extras.items()}
    return {column: jnp.broadcast_to(x, shape) for column, x in columns.items()}


def _common_shape(name: str, true: tuple[int, ...], found: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return jnp.broadcast_shapes(true, found)
    except ValueError:
        raise Error(f"the true {name} has the shape {true}, and its estimate {found}") from None


def losses(result: dict[str, Numbers], level: Numbers, xp: ModuleType = jnp) -> dict[str, Numbers]:
    """Of each replicate; `xp` may be NumPy. The interval score is that of Gneiting and Raftery:

    width + 2 / (1 - level) * (the distance from the interval to the truth)
    """
    truth = result["truth"]
    found = {"squared_error": (result["estimate"] - truth) ** 2}
    if "lower" not in result:
        return found
    lower, upper = result["lower"], result["upper"]
    distance = xp.maximum(lower - truth, 0) + xp.maximum(truth - upper, 0)
    width = upper - lower
    return found | {"width": width, "interval_score": width + 2 / (1 - level) * distance}


def terms(result: Columns, level: Numbers) -> Columns:
    """The terms to total, elementwise. A failed replicate adds only to the count of its cause."""
    status, dtype = result["status"], result["estimate"].dtype
    added = {"rejected": result["rejects"]} if "rejects" in result else _terms(result, level)
    totals = {name: jnp.where(status == Status.OK, x.astype(dtype), 0) for name, x in added.items()}
    return totals | {f"status {s.name.lower()}": (status == s).astype(dtype) for s in Status}


def _terms(result: Columns, level: Numbers) -> Columns:
    truth, variance = result["truth"], result["sd"] ** 2
    error = result["estimate"] - truth
    averaged = {
        name: x for name, x in result.items() if name in NUMBERS or name.startswith("extra ")
    }
    averaged |= {"error": error, "relative_error": error / truth} | losses(result, level)
    # A total of squares gives the Monte Carlo error of an average.
    added = averaged | {f"{name}^2": x**2 for name, x in averaged.items()}
    added |= {"error^3": error**3, "sd^4": variance**2}
    added |= {"sd^2 error": variance * error, "sd^2 error^2": variance * error**2}

    flags = {name: on for name, on in result.items() if name.startswith("flag ")}
    warned = jnp.zeros_like(truth, bool)
    for name, on in flags.items():
        warned |= on & (name.removeprefix("flag ") not in BESIDE_THE_ESTIMATE)
    added |= flags | {"warned": warned}
    if "lower" not in result:
        return added
    too_low, too_high = result["upper"] < truth, result["lower"] > truth
    silent_miss = (too_low | too_high) & ~warned
    return added | {"too_low": too_low, "too_high": too_high, "silent_miss": silent_miss}


def for_quantiles(result: Columns, level: Numbers) -> Columns:
    """The values whose distributions a study keeps."""
    if "rejects" in result:
        return {}
    ends = {"error": "estimate", "lower_error": "lower", "upper_error": "upper"}
    found = {name: result[end] - result["truth"] for name, end in ends.items() if end in result}
    return found | {name: x for name, x in losses(result, level).items() if name != "squared_error"}
