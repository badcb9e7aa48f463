"""A shortcut to the summary of a small exact posterior.

pmf(N + 1) / pmf(N) is a ratio of linear terms, so a walk upward from the number seen needs no
logarithm. One walk finds the moments, and a second the quantiles.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from crjax.families.closed.likelihood import Problem, conditional
from crjax.inference import size
from crjax.inference.summary import Moments
from crjax.numerics.loops import repeat, repeat_while
from crjax.types.priors import Poisson

MOST_OCCASIONS = 24
_UNROLLED, _STRIDE, _MOST_STEPS = 4, 32, 4096
_START = 1e-280
_NEGLECTED = 1e-7
"""The largest share of the variance that the walk may leave in the tail."""

Ratio = Callable[[Array], Array]


class _Sums(NamedTuple):
    weight: Array
    """Of the next number unseen."""
    total: Array
    first: Array
    second: Array


class _Walk(NamedTuple):
    sums: _Sums
    ended: Array


class _Counts(NamedTuple):
    weight: Array
    total: Array
    below: list[Array]
    """For each level, how many numbers have a cdf below it."""


def walk(problem: Problem, occasions: int, levels: Array) -> tuple[Array, Moments]:
    """Whether the shortcut applied, and if so the moments and quantiles of N. Needs float64."""
    ratio = _step_ratio(problem, occasions)
    (_, total, first, second), ended = _moments(problem, ratio)
    applied = ended & (second < jnp.inf)
    mean = first / total
    sd = jnp.sqrt(jnp.maximum(second / total - mean * mean, 0))
    quantiles = _quantiles(ratio, total, levels, applied)
    return applied, Moments(problem.seen + mean, sd, problem.seen + quantiles)


def _step_ratio(problem: Problem, occasions: int) -> Ratio:
    """With p_g | N ~ Beta(a_g, b_g), and c repeats in each group, pmf(N + 1) / pmf(N) is

    (N + 1 - delta) / (unseen + 1)  prod_g prod_{i < c} (b_g + i) / (a_g + b_g + i).

    Under a Poisson prior its mean stands for N + 1 - delta.
    """
    seen, prior, groups, law = problem
    given = conditional(law, groups, jnp.zeros_like(seen))
    repeats = occasions // len(given.a)
    places = [(g, i) for g in range(len(given.a)) for i in range(repeats)]
    tops = [given.b[g] + i for g, i in places]
    bottoms = [given.a[g] + given.b[g] + i for g, i in places]

    def ratio(unseen: Array) -> Array:
        if isinstance(prior, Poisson):
            of_size = prior.mean
        else:
            of_size = seen + 1 - size.exponent(prior) + unseen
        top = math.prod((term + repeats * unseen for term in tops), start=of_size)
        bottom = math.prod((term + repeats * unseen for term in bottoms), start=unseen + 1)
        return jnp.where(unseen < prior.room(seen), top / bottom, 0)

    return ratio


def _unseen_at(stride: Array, step: Array, like: Array) -> Array:
    return (stride * _STRIDE + step).astype(like.dtype)


def _moments(problem: Problem, ratio: Ratio) -> _Walk:
    seen, prior = problem.seen, problem.size_prior
    room = prior.room(seen)
    delta = size.exponent(prior)
    exponent = problem.power + delta
    # A Poisson prior can raise a second peak anywhere below its mean.
    earliest = prior.mean if isinstance(prior, Poisson) else 0
    linear = (delta == 0) | (delta == 1) | isinstance(prior, Poisson)
    hopeful = linear & ((exponent > 6) | (room < _MOST_STEPS)) & (seen < _MOST_STEPS)

    def add_stride(stride: Array, walk: _Walk) -> _Walk:
        def add(step: Array, sums: _Sums) -> _Sums:
            for offset in range(_UNROLLED):
                unseen = _unseen_at(stride, step * _UNROLLED + offset, seen)
                sums = _Sums(
                    weight=sums.weight * ratio(unseen),
                    total=sums.total + sums.weight,
                    first=sums.first + sums.weight * unseen,
                    second=sums.second + sums.weight * (unseen * unseen),
                )
            return sums

        sums = repeat(_STRIDE // _UNROLLED, add, walk.sums)
        unseen = _unseen_at(stride, jnp.int32(_STRIDE), seen)
        decay = jnp.minimum((seen + unseen) * (1 - ratio(unseen)), exponent) - 3
        tail = sums.weight * (seen + unseen) ** 3
        variance = sums.second - sums.first * (sums.first / sums.total)
        faded = (tail < _NEGLECTED * decay * variance) & (unseen > earliest)
        return _Walk(sums, faded | (unseen > room))

    def unfinished(walk: _Walk) -> Array:
        return hopeful & ~walk.ended & (walk.sums.second < jnp.inf)

    zero = jnp.zeros_like(seen)
    start = _Walk(_Sums(zero + _START, zero, zero, zero), ended=jnp.asarray(False))
    return repeat_while(unfinished, add_stride, start, _MOST_STEPS // _STRIDE)


def _quantiles(ratio: Ratio, total: Array, levels: Array, applied: Array) -> Array:
    targets = [level * total * (1 - 1e-15) for level in levels]

    def count_stride(stride: Array, counts: _Counts) -> _Counts:
        def count(step: Array, counts: _Counts) -> _Counts:
            weight, reached, below = counts
            for offset in range(_UNROLLED):
                reached = reached + weight
                pairs = zip(below, targets, strict=True)
                below = [jnp.where(reached < target, n + 1, n) for n, target in pairs]
                weight = weight * ratio(_unseen_at(stride, step * _UNROLLED + offset, total))
            return _Counts(weight, reached, below)

        return repeat(_STRIDE // _UNROLLED, count, counts)

    def unfinished(counts: _Counts) -> Array:
        return applied & (counts.total < levels.max() * total * (1 - 1e-15))

    zero = jnp.zeros_like(total)
    start = _Counts(zero + _START, zero, [zero for _ in targets])
    return jnp.stack(repeat_while(unfinished, count_stride, start, _MOST_STEPS // _STRIDE).below)
