"""Gibbs updates and true variates that know nothing of capture-recapture.

Each returns `(value, status)`. Shapes, rates and counts may reach 1e6 in float32 and 1e15 in
float64; past that the status is `Status.OUT_OF_RANGE`. Counts are held as floats.
"""

from crjax.updates.conditionals import (
    beta,
    negative_binomial,
    poisson,
    truncated_negative_binomial,
)
from crjax.updates.slice import slice_adapt, slice_start, slice_update
from crjax.updates.variates import (
    draw_beta,
    draw_binomial,
    draw_log_gamma,
    draw_negative_binomial,
    draw_poisson,
)

__all__ = [
    "beta",
    "draw_beta",
    "draw_binomial",
    "draw_log_gamma",
    "draw_negative_binomial",
    "draw_poisson",
    "negative_binomial",
    "poisson",
    "slice_adapt",
    "slice_start",
    "slice_update",
    "truncated_negative_binomial",
]
