"""What one replicate adds to the totals of a study."""

import jax.numpy as jnp
from jax import Array

from crjax.inference.summary import Summary
from crjax.types.status import Error, Status, first_failure, flag

AVERAGED = ("truth", "estimate", "error", "squared_error", "mean", "sd", "lower", "upper", "width")
"""Each is totalled with its square, which gives its Monte Carlo error."""
BESIDE_THE_ESTIMATE = (
    *("no_mean", "no_sd", "bound_sets_moments", "negative_pd", "some_without_estimate"),
    *("counts_only", "pooled", "approximate", "selection_ignored"),
)
"""Warnings that cast no doubt on this estimate and its interval, and so excuse no miss."""


def scored(summary: Summary, truth: dict[str, Array]) -> dict[str, dict[str, Array]]:
    """For each estimand that was both simulated and estimated: the truth, estimates and status."""
    results = {}
    for name, value in truth.items():
        if (estimate := summary.estimates.get(name)) is None:
            continue
        # One size for all occasions is scored against each of theirs, and the reverse.
        shape = _common_shape(name, value.shape, estimate["estimate"].shape)
        columns = {"truth": value} | {
            column: jnp.asarray(estimate.get(column, jnp.nan)).astype(value.dtype)
            for column in ("estimate", "lower", "upper", "mean", "sd")
        }
        usable = jnp.isfinite(columns["estimate"]) & (columns["lower"] <= columns["upper"])
        status = first_failure(summary.status, flag(~usable, Status.NO_ESTIMATE))
        columns["status"] = status
        for code, on in summary.flags.items():
            # A flag may mark single sizes.
            columns[f"flag {code}"] = on if jnp.shape(on) == shape else jnp.any(on)
        columns |= {f"extra {label}": x.astype(value.dtype) for label, x in summary.extras.items()}
        results[name] = {column: jnp.broadcast_to(x, shape) for column, x in columns.items()}
    return results


def _common_shape(name: str, true: tuple[int, ...], found: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return jnp.broadcast_shapes(true, found)
    except ValueError:
        raise Error(f"the true {name} has the shape {true}, and its estimate {found}") from None


def terms(result: dict[str, Array]) -> dict[str, Array]:
    """The terms to total, elementwise. A failed replicate adds only to the count of its cause."""
    truth, status = result["truth"], result["status"]
    lower, upper = result["lower"], result["upper"]
    error = result["estimate"] - truth
    values = result | {"error": error, "squared_error": error * error, "width": upper - lower}
    averaged = [*AVERAGED, *(name for name in result if name.startswith("extra "))]
    added = {name: values[name] for name in averaged}
    added |= {f"{name}^2": values[name] ** 2 for name in averaged}
    added |= {"error^3": error**3, "too_low": upper < truth, "too_high": lower > truth}
    flags = {name: on for name, on in result.items() if name.startswith("flag ")}
    warned = jnp.zeros_like(status, bool)
    for name, on in flags.items():
        warned |= on & (name.removeprefix("flag ") not in BESIDE_THE_ESTIMATE)
    missed = added["too_low"] | added["too_high"]
    added |= flags | {"warned": warned, "silent_miss": missed & ~warned}
    totals = {
        name: jnp.where(status == Status.OK, x.astype(error.dtype), 0) for name, x in added.items()
    }
    return totals | {f"status {s.name.lower()}": (status == s).astype(error.dtype) for s in Status}
