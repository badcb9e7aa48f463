"""Exact quantiles of a short posterior in float32, for studies. Arrays end in an axis of lanes.

A quantile is a whole number, so float32 finds it exactly unless the cdf passes within rounding of
its level. Such a summary does not count, and nor does one whose tail is not spent. The mean and the
SD are right to a thousandth of the SD.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from crjax.families.closed.likelihood import Problem
from crjax.families.closed.recurrence import Ratio
from crjax.inference.summary import Moments
from crjax.numerics.form import by_form
from crjax.numerics.lanes import batch_last, lane_count
from crjax.numerics.loops import repeat, repeat_briefly, repeat_until, row_of, with_row, written_out
from crjax.types.pytree import cast, choose

TERMS = 256
_STRETCH = 8
"""Only the sums at the start of each are kept. That of a quantile is walked again."""
_FIRST_WEIGHT = 1e-30
_ROUNDING = 2.0**-24
_TAIL_MASS = 3e-6
_TAIL_VARIANCE = 5e-4
"""The shares of the total and of the variance that may be left out."""
_LEAST_EXPONENT = 8


def is_hopeful(problem: Problem, occasions: int) -> Array:
    """Whether the posterior peaks well within the terms, and has a light tail."""
    ratio = Ratio.of(problem, occasions)
    (falls,) = batch_last(Ratio.at)(ratio, jnp.full(1, 0.7 * TERMS, problem.seen.dtype)) < 1
    return falls & _applies(ratio)


def _applies(ratio: Ratio) -> Array:
    """The ratio's products must not overflow. A Poisson prior can make a second peak."""
    if ratio.lead is None:
        return jnp.asarray(False)
    largest = (TERMS + ratio.scale) ** ratio.lows.shape[1] * (ratio.lead + 1)
    return (largest < 1e37) & (ratio.exponent >= _LEAST_EXPONENT)


def summary(problem: Problem, occasions: int, levels: Array) -> tuple[Array, Moments]:
    """Whether it counts, and the moments and quantiles of N."""
    ratio = Ratio.of(problem, occasions)
    counts, found = batch_last(_of_unseen)(*cast((ratio, levels), jnp.float32))
    mean, sd, quantiles = cast(found, levels.dtype)
    return counts & _applies(ratio), Moments(problem.seen + mean, sd, problem.seen + quantiles)


class _Sums(NamedTuple):
    """Over the terms so far, of the weights times 1, the number unseen, and its square."""

    following: Array
    """The next weight; 0 once the tail is spent."""
    total: Array
    first: Array
    second: Array


def _of_unseen(ratio: Ratio, levels: Array) -> tuple[Array, Moments]:
    places = jnp.arange(_STRETCH, dtype=jnp.float32)[:, None]

    def walk(index: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        sums, kept = both
        start = _STRETCH * index.astype(jnp.float32)
        ratios = ratio.at(start + places + 1)
        weight, total, first, second = sums
        for place, growth in enumerate(ratios):
            unseen = start + place
            total, first = total + weight, first + weight * unseen
            second, weight = second + weight * unseen**2, weight * growth
        further = _Sums(weight, total, first, second)
        is_spent = _is_spent(further, start + _STRETCH, ratios[-1], ratio.exponent)
        further = further._replace(following=jnp.where(is_spent, 0, weight))
        return jnp.stack(further), with_row(kept, sums[:2], index)

    zero = jnp.zeros(lane_count(ratio), jnp.float32)
    stretches = TERMS // _STRETCH
    start = jnp.stack([zero + _FIRST_WEIGHT, zero, zero, zero])
    both = start, jnp.full((stretches, 2, len(zero)), jnp.inf, jnp.float32)
    end, kept = by_form(
        lambda: repeat_until(lambda both: ~(both[0][0] > 0), walk, both, stretches),
        lambda: repeat(stretches, walk, both),
    )
    following, total, first, second = end
    mean, square = first / total, second / total
    sd = jnp.sqrt(jnp.maximum(square - mean**2, 0))
    counts = (
        (following == 0) & (square < jnp.inf) & (16 * _ROUNDING * square <= _TAIL_VARIANCE * sd**2)
    )

    # Each ratio has a few roundings for each term. Even if all lean one way, they move the cdf
    # by only about their size times the SD.
    terms = ratio.lows.shape[0] * ratio.lows.shape[1] + 1
    error = _TAIL_MASS + _ROUNDING * (2 * terms * (sd + 1) + 32)
    quantiles, margins = _quantiles(ratio, kept, levels * total[None])
    return counts & (margins > (error * total)[None]).all(0), Moments(mean, sd, quantiles)


def _is_spent(sums: _Sums, unseen: Array, last_ratio: Array, exponent: Array) -> Array:
    """What follows falls at least as fast as a power of the number unseen, which bounds it."""
    slope = jnp.minimum(unseen * (1 - last_ratio), exponent)
    beyond = sums.following * (1 + unseen / (slope - 3))
    squares = sums.second - sums.first * (sums.first / sums.total)
    is_small = (beyond < _TAIL_MASS * sums.total) & (beyond * unseen**2 < _TAIL_VARIANCE * squares)
    return (slope > 4) & is_small


class _Place(NamedTuple):
    unseen: Array
    weight: Array
    below: Array
    margin: Array


def _quantiles(ratio: Ratio, kept: Array, wanted: Array) -> tuple[Array, Array]:
    """How many sums lie below each level, and how far the level is from the nearest."""

    def next_stretch(index: Array, here: _Place) -> _Place:
        weight, below = row_of(kept, index)[:, None]
        start = _STRETCH * index.astype(jnp.float32)
        return choose(below < wanted, _Place(start, weight, below, here.margin), here)

    def next_term(place: Array, here: _Place) -> _Place:
        below = here.below + here.weight
        growth = ratio.at(start.unseen + place.astype(jnp.float32) + 1)
        unseen = jnp.where(below < wanted, here.unseen + 1, here.unseen)
        margin = jnp.minimum(here.margin, abs(below - wanted))
        return _Place(unseen, here.weight * growth, below, margin)

    # Loops, since a CPU does not vectorise a gather, nor anything that is fused with one.
    origin = _Place._make([0 * wanted] * 4)
    needed = (kept[:, 1] < wanted.max(0)[None]).any(1).sum(dtype=jnp.int32)
    start = by_form(
        lambda: repeat(needed, next_stretch, origin),
        lambda: written_out(len(kept), next_stretch, origin),
    )
    end = repeat_briefly(_STRETCH, next_term, start._replace(margin=wanted - start.below))
    return end.unseen, end.margin
