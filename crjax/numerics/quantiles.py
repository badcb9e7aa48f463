"""Quantiles of draws, and of the distributions for which JAX has none."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc, gammainc, gammaln

from crjax.numerics.loops import repeat
from crjax.numerics.search import bisect, first_integer


def count_quantiles(draws: Array, levels: Array) -> Array:
    """Of whole numbers along the first axis, by bisection: sorting is far slower."""
    ranks = jnp.ceil(levels * len(draws) - 1e-6).astype(jnp.int32)

    def quantile(column: Array, rank: Array) -> Array:
        def reached(size: Array) -> Array:
            return (column <= size).sum(dtype=jnp.int32) >= rank

        return first_integer(reached, column.min(), column.max())

    columns = draws.reshape(len(draws), -1)
    found = jax.lax.map(lambda rank: jax.vmap(quantile, (1, None))(columns, rank), ranks)
    return found.reshape(len(levels), *draws.shape[1:])


def real_quantiles(draws: Array, levels: Array) -> Array:
    """Along the first axis: the least draw at which the cdf reaches each level."""
    ranks = jnp.ceil(levels * len(draws) - 1e-6).astype(jnp.int32)
    return jnp.sort(draws, 0)[jnp.maximum(ranks - 1, 0)]


def shortest_of_draws(draws: Array, weights: Array, level: Array) -> Array:
    """The ends of the shortest interval that holds so much of the weight, along the first axis.

    Of several that are as short, it is the one that holds the most.
    """

    def of_column(column: Array) -> Array:
        values, ordered = jax.lax.sort((column, weights), num_keys=1)
        reached = jnp.cumsum(ordered) / ordered.sum()
        before = reached - ordered / ordered.sum()
        ends = jnp.searchsorted(reached, before + level.astype(before.dtype) - 1e-6)
        widths = jnp.where(ends < len(values), values[ends] - values, jnp.inf)
        held = reached[jnp.searchsorted(values, values[ends], "right") - 1] - before
        start = jnp.where(widths == widths.min(), held, -1).argmax()
        return jnp.stack([values[start], values[ends[start]]])

    columns = draws.reshape(len(draws), -1)
    return jax.vmap(of_column, 1, 1)(columns).reshape(2, *draws.shape[1:])


def shortest_by_quantiles(quantiles: Callable[[Array], Array], level: Array) -> Array:
    """The same for a distribution, among 64 ways to share the rest between its two tails."""
    below = (1 - level) * (jnp.arange(64, dtype=level.dtype) + 0.5) / 64
    lower, upper = jnp.split(quantiles(jnp.append(below, below + level)), 2)
    best = jnp.argmin(upper - lower, 0, keepdims=True)
    return jnp.concatenate([jnp.take_along_axis(end, best, 0) for end in (lower, upper)])


def student_quantile(level: Array, freedom: Array, most: int) -> Array:
    """The t quantile of a two-sided interval; a table up to `most` serves a whole batch."""
    degrees = jnp.arange(1, most + 1, dtype=freedom.dtype)

    def too_short(log_t: Array) -> Array:
        return betainc(degrees / 2, 0.5, degrees / (degrees + jnp.exp(2 * log_t))) > 1 - level

    table = jnp.exp(bisect(too_short, 0 * degrees - 20, 0 * degrees + 30, 50))
    return table[jnp.clip(freedom.astype(jnp.int32) - 1, 0, most - 1)]


def gamma_quantile(shape: Array, q: Array, z: Array) -> Array:
    """Wilson and Hilferty's approximation, from the normal quantile z; then Newton's steps."""
    start = jnp.log(shape * jnp.maximum(1 - 1 / (9 * shape) + z / (3 * jnp.sqrt(shape)), 0.1) ** 3)
    small = jnp.minimum(shape, 1e4)

    def improve(_: Array, x: Array) -> Array:
        density = jnp.exp(small * x - jnp.exp(x) - gammaln(small))
        return x - jnp.clip((gammainc(small, jnp.exp(x)) - q) / density, -1, 1)

    return jnp.exp(jnp.where(shape > small, start, repeat(8, improve, jnp.minimum(start, 10))))
