"""Newton's method for many small problems at once. Every array ends in an axis of lanes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.numerics.elementary import log
from crjax.numerics.loops import repeat
from crjax.types.status import by_precision

Objective = Callable[[Array], tuple[Array, Array]]
"""From points of shape (coordinates, copies, lanes) to the value, and to one more quantity."""
_STEP_LENGTHS = np.array([0, 1, 0.3])
_LONGEST_STEP = 3.0


class Optima(NamedTuple):
    x: Array
    """Shape (coordinates, lanes)."""
    value: Array
    inverse_cholesky: Array
    """A lower triangle W, shape (coordinates, coordinates, lanes). W'W inverts the curvature."""
    other: Array
    other_slope: Array
    """The gradient of the other quantity."""

    @classmethod
    def starting_at(cls, x: Array) -> "Optima":
        zero = jnp.zeros_like(x[0])
        return cls(x, zero, jnp.zeros((len(x), *x.shape), x.dtype), zero, jnp.zeros_like(x))


def whitened(inverse_cholesky: Array, slope: Array) -> Array:
    """W slope."""
    return (inverse_cholesky * slope[None]).sum(1)


def coloured(inverse_cholesky: Array, z: Array) -> Array:
    """W'z, which has the covariance W'W if z is standard."""
    return (inverse_cholesky * z[:, None]).sum(0)


def log_volume(inverse_cholesky: Array) -> Array:
    """log det W."""
    return log(jnp.diagonal(inverse_cholesky, axis1=0, axis2=1)).sum(-1)


def inverse_cholesky_of(curvature: Array, least: float) -> Array:
    """W, by Gaussian elimination. A pivot counts by its size, and as at least `least`, so that
    a step leads uphill even where the function is not concave.
    """
    count = len(curvature)
    places = jnp.arange(count, dtype=jnp.int32)[:, None]

    def eliminate(index: Array, both: Array) -> Array:
        row = both[index]
        pivot = jnp.fmax(abs(row[index]), least)
        factors = jnp.where(places > index, both[:, index] / pivot[None], 0)
        finished = (row * jax.lax.rsqrt(pivot)[None])[None]
        return jnp.where((places == index)[:, None], finished, both - factors[:, None] * row[None])

    identity = jnp.broadcast_to(jnp.eye(count, dtype=curvature.dtype)[..., None], curvature.shape)
    return repeat(count, eliminate, jnp.concatenate([curvature, identity], 1))[:, count:]


def newton_steps(
    objective: Objective, x: Array, steps: int | Array, least_curvature: float
) -> Optima:
    """Each step takes the best of a few lengths. W is that from before the last step."""
    count = len(x)
    # Differences of gradients cost half as much as second derivatives, and are good enough.
    nudge = by_precision(x.dtype, 1e-2, 1e-6)
    nudges = nudge * jnp.eye(count, count + 1, dtype=x.dtype)[..., None]
    lengths = jnp.asarray(_STEP_LENGTHS, x.dtype)[None, :, None]

    def total(x: Array) -> tuple[Array, Array]:
        value, other = objective(x)
        return value.sum(), other

    def step(_: Array, peak: Optima) -> Optima:
        slopes, others = jax.grad(total, has_aux=True)(peak.x[:, None] + nudges)
        other_slope = (others[:-1] - others[-1:]) / nudge
        inverse_cholesky = inverse_cholesky_of(
            (slopes[:, -1:] - slopes[:, :-1]) / nudge, least_curvature
        )
        move = jnp.nan_to_num(coloured(inverse_cholesky, whitened(inverse_cholesky, slopes[:, -1])))
        move *= jnp.minimum(_LONGEST_STEP / abs(move).max(0, keepdims=True), 1)

        tries = peak.x[:, None] + lengths * move[:, None]
        values, others = objective(tries)
        # At the peak the lengths tie, and rounding errors should not choose among them.
        favoured = values + 1e-9 * lengths[0]
        best = jnp.argmax(jnp.where(jnp.isnan(values), -jnp.inf, favoured), 0)[None]
        (value,), (other,) = (jnp.take_along_axis(y, best, 0) for y in (values, others))
        x = jnp.take_along_axis(tries, best[None], 1)[:, 0]
        return Optima(x, value, inverse_cholesky, other, other_slope)

    return repeat(steps, step, Optima.starting_at(x))
