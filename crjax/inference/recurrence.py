"""A shortcut to the summary of a small closed posterior: pmf(N + 1) / pmf(N) is a ratio of
linear terms, so a walk upward from the number seen needs no logarithm."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from crjax.models import groups as grouped
from crjax.models import size
from crjax.models.conjugate import Problem
from crjax.numerics.loops import repeat, repeat_while
from crjax.types.priors import Poisson

MOST_OCCASIONS = 24
_UNROLLED, _STRIDE, _MOST_STEPS = 4, 32, 4096
_START = 1e-280
_NEGLECTED = 1e-7
"""The largest share of the variance that the walk may leave in the tail."""


def _step_ratio(problem: Problem, occasions: int) -> Callable[[Array], Array]:
    seen, prior, groups, law = problem
    a, b = grouped.posterior(law, groups, jnp.zeros_like(seen))
    repeats = occasions // len(a)
    terms = [(b[g] + i, a[g] + b[g] + i) for g in range(len(a)) for i in range(repeats)]

    def ratio(unseen: Array) -> Array:
        first = (
            prior.mean if isinstance(prior, Poisson) else seen + 1 - size.exponent(prior) + unseen
        )
        top = math.prod((term + repeats * unseen for term, _ in terms), start=first)
        bottom = math.prod((term + repeats * unseen for _, term in terms), start=unseen + 1)
        return jnp.where(unseen < prior.room(seen), top / bottom, 0)

    return ratio


def walk(problem: Problem, occasions: int, levels: Array) -> tuple[Array, Array, Array, Array]:
    """Whether the shortcut applied, and if so the mean, SD and quantiles of N. Needs float64."""
    seen, prior = problem.seen, problem.size_prior
    ratio, room = _step_ratio(problem, occasions), prior.room(seen)
    delta = size.exponent(prior)
    exponent = problem.power + delta
    # A Poisson prior can raise a second peak anywhere below its mean.
    earliest = prior.mean if isinstance(prior, Poisson) else 0
    linear = (delta == 0) | (delta == 1) | isinstance(prior, Poisson)
    hopeful = linear & ((exponent > 6) | (room < _MOST_STEPS)) & (seen < _MOST_STEPS)

    def unseen_at(stride: Array, step: Array) -> Array:
        return (stride * _STRIDE + step).astype(seen.dtype)

    def add_moments(stride: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        def add(step: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
            weight, total, first, second = sums
            for offset in range(_UNROLLED):
                unseen = unseen_at(stride, step * _UNROLLED + offset)
                total, first = total + weight, first + weight * unseen
                second, weight = second + weight * (unseen * unseen), weight * ratio(unseen)
            return weight, total, first, second

        sums = weight, total, first, second = repeat(_STRIDE // _UNROLLED, add, state[0])
        unseen = unseen_at(stride, jnp.int32(_STRIDE))
        decay = jnp.minimum((seen + unseen) * (1 - ratio(unseen)), exponent) - 3
        tail = weight * (seen + unseen) ** 3
        faded = (tail < _NEGLECTED * decay * (second - first * (first / total))) & (
            unseen > earliest
        )
        return sums, faded | (unseen > room)

    zero, rounds = jnp.zeros_like(seen), _MOST_STEPS // _STRIDE
    (_, total, first, second), ended = repeat_while(
        lambda state: hopeful & ~state[1] & (state[0][3] < jnp.inf),
        add_moments,
        ((zero + _START, zero, zero, zero), jnp.asarray(False)),
        rounds,
    )
    applied = ended & (second < jnp.inf)
    targets = [level * total * (1 - 1e-15) for level in levels]

    def count_below(stride: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        def count(step: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            weight, total, *counts = state
            for offset in range(_UNROLLED):
                total = total + weight
                counts = [
                    jnp.where(total < t, c + 1, c) for c, t in zip(counts, targets, strict=True)
                ]
                weight = weight * ratio(unseen_at(stride, step * _UNROLLED + offset))
            return weight, total, *counts

        return repeat(_STRIDE // _UNROLLED, count, state)

    _, _, *counts = repeat_while(
        lambda state: applied & (state[1] < levels.max() * total * (1 - 1e-15)),
        count_below,
        (zero + _START, zero, *(zero for _ in targets)),
        rounds,
    )
    mean = first / total
    sd = jnp.sqrt(jnp.maximum(second / total - mean * mean, 0))
    return applied, seen + mean, sd, seen + jnp.stack(counts)
