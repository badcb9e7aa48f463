"""The product: each draw's weight for each data set. Data sets lie along the last axis.

A pool has two independent halves, whose results differ by the pool's own error. The draws of each
are in order of their odds of being missed. Neighbours form groups, and groups form bins.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.inference.pool.drawing import Draws
from crjax.numerics.form import by_form, dot
from crjax.numerics.loops import scan, sum_along
from crjax.types.pytree import Numbers

_GROUP = 16
_GROUPS_AT_ONCE = 64
_BINS = 96
_OUTERMOST = 4
"""So many groups count as each end of a half."""


class Bins(NamedTuple):
    """The mean and the variance, within each bin, of the cube root of the odds."""

    mean: Numbers
    variance: Numbers


class Half(NamedTuple):
    draws: Draws
    bins: Bins
    log_total: Numbers
    """The log of the integral of the reference's density."""


def _edges(groups: int) -> np.ndarray:
    """The bins narrow toward both ends, where the draws thin out. None is empty."""
    shares = (1 - np.cos(np.linspace(0, np.pi, _BINS + 1))) / 2
    return np.arange(_BINS + 1) + np.round(shares * (groups - _BINS)).astype(int)


def half_of(draws: Draws, log_total: float) -> Half:
    """On the host."""
    order = np.argsort(draws.odds, kind="stable")
    draws = Draws._make(values[order] for values in draws)
    edges = _GROUP * _edges(len(order) // _GROUP)
    roots = np.split(np.cbrt(draws.odds, dtype=float), edges[1:-1])
    bins = Bins(*(np.array([moment(own) for own in roots], "f4") for moment in (np.mean, np.var)))
    return Half(draws, bins, np.float64(log_total))


class Weights(NamedTuple):
    """What one half makes of each data set."""

    total: Array
    """The mean weight."""
    squares: Array
    """The sum of the squares of the weights, over the square of their sum."""
    bins: Array
    """Each one's share of the weight."""
    outermost: Array
    """The larger of the shares at the two ends."""
    odds: Array
    odds_variance: Array
    x: Array
    """Independent draws by these weights, shape (draws, coordinates, data sets)."""
    log_density: Array
    """Of each of those, as the product has it, up to a constant."""


def weigh(half: Half, deviations: Array, uniforms: Array) -> Weights:
    """`uniforms` has the shape (2, draws wanted, data sets)."""
    draws, groups = half.draws, len(half.draws.odds) // _GROUP
    typical = draws.odds[len(draws.odds) // 2]

    def of_step(sums: Array, rows: tuple[Array, ...]) -> tuple[Array, Array]:
        slopes, offsets, odds = rows
        weights = jnp.exp(dot(slopes, deviations) + offsets[:, None])
        weights = weights.reshape(_GROUPS_AT_ONCE, _GROUP, -1)
        excess = odds.reshape(_GROUPS_AT_ONCE, _GROUP, 1) - typical
        more = [sum_along(1, weights, x) for x in (weights, excess, excess * excess)]
        return sums + jnp.stack(more), sum_along(1, weights)

    def in_steps(values: Array) -> Array:
        return values.reshape(-1, _GROUPS_AT_ONCE * _GROUP, *values.shape[1:])

    none = jnp.zeros((3, _GROUPS_AT_ONCE, deviations.shape[1]), deviations.dtype)
    rows = tuple(map(in_steps, (draws.slopes, draws.offsets, draws.odds)))
    sums, masses = scan(of_step, none, rows)
    running = _running_sums(masses.reshape(groups, -1))
    total = running[-1]
    squares, first, second = sums.sum(1) / total[None]
    shares = running[_edges(groups)[1:] - 1] / total[None]
    ends = running[_OUTERMOST - 1], total - running[-_OUTERMOST - 1]
    x, log_density = jax.vmap(_drawn, (None, -1, -1, -1), -1)(draws, running, deviations, uniforms)
    return Weights(
        total=total / len(draws.offsets),
        squares=squares / total,
        bins=jnp.maximum(jnp.diff(shares, axis=0, prepend=0), 0),
        outermost=jnp.maximum(*ends) / total,
        odds=typical + first,
        odds_variance=jnp.maximum(second - first**2, 0),
        x=x,
        log_density=log_density,
    )


def _running_sums(masses: Array) -> Array:
    def in_turn() -> Array:
        _, sums = scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(masses[0]), masses)
        return sums

    return by_form(in_turn, lambda: jnp.cumsum(masses, 0))


def _drawn(draws: Draws, running: Array, deviations: Array, uniforms: Array) -> tuple[Array, Array]:
    """For one data set: a group by its weight, and then one of its draws."""
    u, v = uniforms
    groups = jnp.minimum(jnp.searchsorted(running, u * running[-1]), len(running) - 1)
    slopes, offsets = (
        values.reshape(-1, _GROUP, *values.shape[1:])[groups]
        for values in (draws.slopes, draws.offsets)
    )
    log_weights = (slopes * deviations[None, None]).sum(2) + offsets
    sums = dot(jnp.exp(log_weights), np.tri(_GROUP, dtype=np.float32).T)
    within = (sums[:, :-1] < v[:, None] * sums[:, -1:]).sum(1, dtype=groups.dtype)
    log_weight = jnp.take_along_axis(log_weights, within[:, None], 1)[:, 0]
    places = groups * _GROUP + within
    return draws.x[places], draws.log_density[places] + log_weight.astype(draws.log_density.dtype)
