"""A shortcut to the summary of small births-only posteriors, with a p for each occasion.

A size's hazard at n is its chance of being n, given that it is at least n and the size before it at
most n. A walk down from the bound finds the hazards, and a walk up the marginals; neither needs a
logarithm, or can overflow. Occasion j lags j steps behind the first, so that all step at once.
"""

import jax.numpy as jnp
from jax import Array, lax

from crjax.families.births.likelihood import Samples
from crjax.inference.summary import Moments
from crjax.numerics.lanes import batch_last
from crjax.numerics.loops import Carry, repeat
from crjax.numerics.search import bisect

MOST_OCCASIONS = 12
_HALVINGS = 11
_MOST_STEPS = 2**_HALVINGS
_STEEP, _NO_WEIGHT = 6, 1e-8


@batch_last
def walk(samples: Samples, bound: Array, exponent: Array, levels: Array) -> tuple[Array, Moments]:
    """Whether the shortcut applied, and if so each size's mean, SD and quantiles. Needs float64.

    `exponent` is that of the last size's tail.
    """
    count, dtype = len(samples.new), bound.dtype
    # Past the table, a steep tail is cut off, if it then proves to have had no weight to speak of.
    cut = bound > _MOST_STEPS - count
    applies = ~cut | ((exponent > _STEEP) & (samples.seen[-1] < _MOST_STEPS / 2))
    bound = jnp.where(applies, jnp.minimum(jnp.floor(bound), _MOST_STEPS - count), 0)[None]
    steps = bound.max().astype(jnp.int32) + count
    lags = jnp.arange(count, dtype=dtype)[:, None]
    missed = samples.law.b - samples.spared
    caught = samples.law.a + samples.caught
    zero = jnp.zeros(jnp.broadcast_shapes(missed.shape, caught.shape, bound.shape), dtype)

    def down(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        hazard, table = state
        step = steps - 1 - index
        size = step.astype(dtype) - lags
        unseen = size + 1 - samples.seen
        later = jnp.pad(hazard[1:], ((0, 1), (0, 0)))
        # The likelihoods of size and of size + 1 are in a ratio of linear terms.
        stops = unseen * (size + missed + caught) * hazard
        goes_on = (unseen + samples.new) * (size + missed) * (1 - later)
        hazard = jnp.where(unseen > 0, stops / (stops + goes_on), 0)
        hazard = jnp.where(size >= bound, 1, hazard)
        return hazard, lax.dynamic_update_index_in_dim(table, hazard, step, 0)

    def up(step: Array, state: Carry) -> Carry:
        above, first, second, table = state
        earlier = jnp.pad(above[:-1], ((1, 0), (0, 0)))
        above += lax.dynamic_index_in_dim(table, step, 0, False) * (earlier - above)
        table = lax.dynamic_update_index_in_dim(table, above, step, 0)
        return above, first + above, second + (2 * step + 1).astype(dtype) * above, table

    # The table holds the hazards, and then in their place the chances of lying above each step.
    _, table = repeat(steps, down, (zero + 1, jnp.zeros((_MOST_STEPS, *zero.shape), dtype)))
    _, first, second, table = repeat(steps, up, (zero + 1, zero, zero, table))

    def too_low(step: Array) -> Array:
        above = jnp.take_along_axis(table, step.astype(jnp.int32), 0)
        return above > 1 - levels[:, None] + 1e-13

    low = jnp.full((len(levels), *zero.shape), -1, dtype)
    quantiles = jnp.ceil(bisect(too_low, low, low + _MOST_STEPS, _HALVINGS))
    sd = jnp.sqrt(jnp.maximum(second - first * first, 0))
    applies &= ~cut | (table[_MOST_STEPS * 9 // 10, -1] < _NO_WEIGHT)
    return applies & jnp.isfinite(sd).all(0), Moments(first - lags, sd, quantiles - lags[None])
