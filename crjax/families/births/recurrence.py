"""A shortcut to the summary of small births-only posteriors, with a p for each occasion.

A size's hazard at n is its chance of being n, given that it is at least n and the size before it at
most n. A walk down from the bound finds the hazards, and a walk up the marginals; neither can
overflow. Occasion j lags j steps behind the first, so that all step at once. Under a prior on
growth, each rate has its own two walks. Arrays end in an axis of lanes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.families.births.growth import Factor
from crjax.families.births.likelihood import Samples
from crjax.inference.summary import Moments
from crjax.numerics.elementary import log
from crjax.numerics.lanes import batch_last, lane_count
from crjax.numerics.log_sums import NOTHING
from crjax.numerics.loops import repeat, row_of, scan, with_row
from crjax.numerics.search import bisect

MOST_OCCASIONS = 12
_HALVINGS = 11
_MOST_STEPS = 2**_HALVINGS
_STEEP, _NO_WEIGHT = 6, 1e-8


class _Marginals(NamedTuple):
    """Of the step at which each size lies."""

    first_moment: Array
    second_moment: Array
    above: Array
    """The chance of lying above each step; shape (steps, occasions, lanes)."""


@batch_last
def walk(
    samples: Samples, growth: Factor | None, bound: Array, exponent: Array, levels: Array
) -> tuple[Array, Moments]:
    """Whether the shortcut applied, and if so each size's mean, SD and quantiles. Needs float64.

    `exponent` is that of the last size's tail.
    """
    count, dtype = len(samples.new), bound.dtype
    # Past the table, a steep tail is cut off, if it then proves to have had no weight to speak of.
    cut = bound > _MOST_STEPS - count
    applies = ~cut | ((exponent > _STEEP) & (samples.seen[-1] < _MOST_STEPS / 2))
    bound = jnp.where(applies, jnp.minimum(jnp.floor(bound), _MOST_STEPS - count), 0)[None]
    if growth is None:
        (first, second, above), _ = _at_rate(samples, None, bound)
    else:
        first, second, above = _over_rates(samples, growth, bound)

    def too_low(step: Array) -> Array:
        return jnp.take_along_axis(above, step.astype(jnp.int32), 0) > 1 - levels[:, None] + 1e-13

    low = jnp.full((len(levels), *first.shape), -1, dtype)
    quantiles = jnp.ceil(bisect(too_low, low, low + _MOST_STEPS, _HALVINGS))
    sd = jnp.sqrt(jnp.maximum(second - first * first, 0))
    applies &= ~cut | (above[_MOST_STEPS * 9 // 10, -1] < _NO_WEIGHT)
    lags = _lags(samples)
    return applies & jnp.isfinite(sd).all(0), Moments(first - lags, sd, quantiles - lags[None])


def _lags(samples: Samples) -> Array:
    return jnp.arange(len(samples.new), dtype=samples.new.dtype)[:, None]


def _empty(samples: Samples, growth: Factor | None, bound: Array) -> _Marginals:
    lanes = lane_count(samples, growth, bound)
    zero = jnp.zeros((len(samples.new), lanes), bound.dtype)
    return _Marginals(zero, zero, jnp.zeros((_MOST_STEPS, *zero.shape), bound.dtype))


def _over_rates(samples: Samples, growth: Factor, bound: Array) -> _Marginals:
    """The mixture, in which each rate counts by its total weight."""

    def add(so_far: tuple[_Marginals, Array], rate: Factor) -> tuple[tuple, None]:
        mixture, log_total = so_far
        own, of_own = _at_rate(samples, rate, bound)
        log_total = jnp.logaddexp(log_total, of_own)
        share = jnp.exp(of_own - log_total)

        def mixed(earlier: Array, own: Array) -> Array:
            return earlier + jnp.broadcast_to(share, own.shape) * (own - earlier)

        return (jax.tree.map(mixed, mixture, own), log_total), None

    empty = _empty(samples, growth, bound)
    (mixture, _), _ = scan(add, (empty, empty.first_moment[0] + NOTHING), growth)
    return mixture


def _at_rate(samples: Samples, growth: Factor | None, bound: Array) -> tuple[_Marginals, Array]:
    """And under a prior on growth the log of their total weight, less what all rates share.

    That total is the weight of every size lying at the bound, over the chance that they do.
    """
    lags, (zero, _, empty) = _lags(samples), _empty(samples, growth, bound)
    steps = bound.max().astype(jnp.int32) + len(lags)
    missed = samples.law.b - samples.spared
    caught = samples.law.a + samples.caught
    if growth:
        sizes = jnp.arange(_MOST_STEPS, dtype=bound.dtype)[:, None, None] - lags[None]
        of_prior = jax.vmap(growth.ratio)(jnp.maximum(sizes, 0))

    def down(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        hazard, log_at_bound, table = state
        step = steps - 1 - index
        size = step.astype(bound.dtype) - lags
        unseen = size + 1 - samples.seen
        later = jnp.pad(hazard[1:], ((0, 1), (0, 0)))
        # The likelihoods of size and of size + 1 are in a ratio of linear terms.
        stops = unseen * (size + missed + caught) * hazard
        goes_on = (unseen + samples.new) * (size + missed) * (1 - later)
        if growth:
            goes_on *= row_of(of_prior, step)
        hazard = jnp.where(unseen > 0, stops / (stops + goes_on), 0)
        hazard = jnp.where(size >= bound, 1, hazard)
        if growth:
            log_at_bound += log(jnp.where(size[0] < bound[0], 1 - hazard[0], 1))
        return hazard, log_at_bound, with_row(table, hazard, step)

    def up(step: Array, state: tuple[Array, _Marginals]) -> tuple[Array, _Marginals]:
        above, (first, second, table) = state
        earlier = jnp.pad(above[:-1], ((1, 0), (0, 0)))
        above += row_of(table, step) * (earlier - above)
        second += (2 * step + 1).astype(bound.dtype) * above
        return above, _Marginals(first + above, second, with_row(table, above, step))

    # The table holds the hazards, and then in their place the chances of lying above each step.
    _, log_at_bound, table = repeat(steps, down, (zero + 1, zero[0], empty))
    _, marginals = repeat(steps, up, (zero + 1, _Marginals(zero, zero, table)))
    return marginals, growth.log_weight(bound).sum(0) - log_at_bound if growth else zero[0]
