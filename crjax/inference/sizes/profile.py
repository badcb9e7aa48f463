"""The peak of a likelihood in the number unseen, and intervals around it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from crjax.numerics.elementary import log1p
from crjax.numerics.search import bisect

Curve = Callable[[Array], Array]
"""A log likelihood as an elementwise function of the number unseen, which may be any real."""


def farthest(count: Array, least: float = 30.0) -> Array:
    """log(unseen + 1) at which a search for N ends. One recapture puts N near the count squared."""
    return jnp.maximum(2 * log1p(count) + 8, least)


def slope(curve: Curve) -> Curve:
    """The derivative of an elementwise function."""

    def derivative(x: Array) -> Array:
        _, tangent = jax.jvp(curve, (x,), (jnp.ones_like(x),))
        return tangent

    return derivative


def best_unseen(curve: Curve, seen: Array) -> Array:
    """Where a likelihood with one peak is highest, from 0 up."""
    x = bisect(lambda x: slope(curve)(jnp.expm1(x)) > 0, 0 * seen, farthest(seen), 46)
    return jnp.where(x < 1e-11, 0, jnp.expm1(x))


def best_whole(curve: Curve, unseen: Array) -> Array:
    """The better of the two whole numbers around a peak."""
    below = jnp.floor(unseen)
    at_below, at_above = curve(jnp.stack([below, below + 1]))
    return jnp.where(at_above > at_below, below + 1, below)


def profile_interval(curve: Curve, unseen: Array, z: Array) -> Array:
    """The numbers unseen at which the curve has dropped by z^2 / 2; shape (2,)."""
    floor = curve(unseen) - z * z / 2
    peak = jnp.full(2, log1p(unseen))
    end = jnp.maximum(log1p(unseen) + 10, 30)
    ends = jnp.stack([0 * end, end])
    x = bisect(lambda x: curve(jnp.expm1(x)) > floor, peak, ends, 40)
    found = jnp.where(x < 1e-9, 0, jnp.expm1(x))
    return jnp.where(x > end - 1e-6, jnp.inf, found)


def normal_interval(kind: str, unseen: Array, sd: Array, z: Array) -> Array:
    """Numbers unseen, shape (2,).

    "wald" is unseen -+ z sd. "log-normal" (Burnham, in Chao 1987) divides and multiplies it by
    exp(z sqrt(log(1 + (sd / unseen)^2))).
    """
    if kind == "wald":
        return jnp.stack([unseen - z * sd, unseen + z * sd])
    factor = jnp.exp(z * jnp.sqrt(jnp.log1p((sd / unseen) ** 2)))
    ends = jnp.stack([unseen / factor, unseen * factor])
    # With nothing unseen the factor is undefined, and the normal upper limit stands in.
    return jnp.where(unseen > 0, ends, jnp.stack([0 * sd, z * sd]))
