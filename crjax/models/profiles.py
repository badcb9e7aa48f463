"""Two occasions on which animals that share a genetic profile pass for one (Gosky 2004, ch. 3).

Each of T profiles belongs to 1 + Poisson(rate) animals. `log_q` holds the log chances that an
animal is missed on each occasion, and cells are the histories 00, 01, 10 and 11.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from crjax.numerics.elementary import log, log1p
from crjax.numerics.loops import repeat, repeat_while
from crjax.numerics.search import crossing
from crjax.numerics.special import log_rising_slope
from crjax.updates.bits import Stream
from crjax.updates.variates import draw_binomial

MOST_RATE = 20
Pair = tuple[Array, Array]


class Observed(NamedTuple):
    second_only: Array
    first_only: Array
    both: Array


def _log_missed(log_q: Array, rate: Array) -> Array:
    """The log chance that all the animals with one profile are missed."""
    return log_q + rate * jnp.expm1(log_q)


def _animal_missed(log_missed: Array, rate: Array) -> Array:
    """The inverse of `_log_missed`, by Newton's steps on a convex function."""

    def improve(_: Array, y: Array) -> Array:
        change = rate * jnp.expm1(y)
        return y - (y + change - log_missed) / (1 + rate + change)

    return repeat(7, improve, jnp.minimum(log_missed / (1 + rate), log_missed + rate))


def _cells(log_q: Pair, rate: Array) -> tuple[Array, Array, Array, Array]:
    """Equation 3.9, arranged so that nothing cancels."""
    first, second = (_log_missed(y, rate) for y in log_q)
    shared = rate * jnp.expm1(log_q[0]) * jnp.expm1(log_q[1])
    return (
        jnp.exp(first + second + shared),
        -jnp.exp(first) * jnp.expm1(second + shared),
        -jnp.exp(second) * jnp.expm1(first + shared),
        jnp.expm1(first) * jnp.expm1(second) + jnp.exp(first + second) * jnp.expm1(shared),
    )


def _best_misses(z: Observed, unseen: Array, rate: Array, likelihood: bool) -> Pair:
    """Given T: the moment estimates, improved by Fisher scoring for the likelihood."""
    total = sum(z) + unseen
    margins = (z.second_only + unseen, z.first_only + unseen)
    first, second = (_animal_missed(-log1p((total - missed) / missed), rate) for missed in margins)

    def score(_: Array, log_q: Pair) -> Pair:
        a, b, c = (
            jnp.exp(_log_missed(y, rate)) * (1 + rate * jnp.exp(y))
            for y in (*log_q, log_q[0] + log_q[1])
        )
        inverses = [1 / cell for cell in _cells(log_q, rate)]
        one, two = (c, a - c, -c, c - a), (c, -c, b - c, c - b)
        dot = lambda x, y: sum(i * u * v for i, u, v in zip(inverses, x, y, strict=True))
        u1, u2, i11, i12, i22 = (
            dot((unseen, *z), one),
            dot((unseen, *z), two),
            dot(one, one),
            dot(one, two),
            dot(two, two),
        )
        scale = 1 / (total * (i11 * i22 - i12 * i12))
        steps = (
            jnp.nan_to_num((i22 * u1 - i12 * u2) * scale),
            jnp.nan_to_num((i11 * u2 - i12 * u1) * scale),
        )
        first, second = (
            y + jnp.clip(step, -1, jnp.minimum(-y / 2, 1))
            for y, step in zip(log_q, steps, strict=True)
        )
        return first, second

    return repeat(3, score, (first, second)) if likelihood else (first, second)


def solve(z: Observed, rate: Array, likelihood: bool) -> tuple[Array, Pair]:
    """The number of unseen profiles, continuous and 0 on the boundary, and `log_q`."""
    seen, least = z.second_only + z.first_only + z.both, 1e-11

    def slope(x: Array) -> Array:
        unseen = jnp.expm1(x)
        log_q = _best_misses(z, unseen, rate, likelihood)
        gain = log_rising_slope(unseen + 1, seen) if likelihood else log1p(seen / unseen)
        value = gain + _log_missed(log_q[0] + log_q[1], rate)
        return jnp.where(z.second_only * z.first_only > 0, value, -1)

    unseen = jnp.expm1(crossing(slope, 0 * seen + least, 2 * log(seen + 1) + 2, 17))
    unseen = jnp.where(unseen < 1e-8, least, unseen)
    return jnp.where(unseen > least, unseen, 0), _best_misses(z, unseen, rate, likelihood)


def predict(z: Observed, unseen: Array, log_q: Pair, rate: Array) -> Array:
    """The expected number of animals given the data: equation 3.19."""
    both = log_q[0] + log_q[1]

    def one_missed(missed: Array, other: Array) -> Array:
        gap = _log_missed(both, rate) - _log_missed(missed, rate)
        return 1 + rate * jnp.exp(missed) * jnp.expm1(other + gap) / jnp.expm1(gap)

    means = [1 + rate * jnp.exp(both), one_missed(*log_q), one_missed(*log_q[::-1])]
    *cells, last = _cells(log_q, rate)
    means.append(
        1 + (rate - sum(cell * (mean - 1) for cell, mean in zip(cells, means, strict=True))) / last
    )
    return jnp.stack([count * mean for count, mean in zip((unseen, *z), means, strict=True)]).sum(0)


def draw(bits: Stream, profiles: Array, log_q: Pair, rate: Array) -> tuple[Observed, Array]:
    """Data and the number of animals. Profiles are drawn by size, so T does not add to the cost."""

    def add_size(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        left, chance, beyond, animals, second_only, first_only, both = state
        size = index.astype(left.dtype) + 1
        p1, p2 = (-jnp.expm1(size * y) for y in log_q)

        def binomial(step: Array, drawn: list[Array]) -> list[Array]:
            pick = lambda *options: jnp.select([step == i for i in range(4)], list(options))
            n = pick(left, drawn[0], drawn[1], drawn[0] - drawn[1])
            p = pick(jnp.where(beyond > chance, chance / beyond, 1), p1, p2, p2)
            value = draw_binomial(bits.at(4 * index + step), n, p).value
            return [jnp.where(step == i, value, old) for i, old in enumerate(drawn)]

        these, first, twice, second = repeat(4, binomial, [0 * left] * 4)
        counts = (
            animals + size * these,
            second_only + second,
            first_only + first - twice,
            both + twice,
        )
        return left - these, chance * rate / size, beyond - chance, *counts

    zero = 0 * profiles
    start = profiles, jnp.exp(-rate) + zero, zero + 1, zero, zero, zero, zero
    left, _, _, animals, *z = repeat_while(
        lambda state: state[0] > 0, add_size, start, 8 * MOST_RATE
    )
    return Observed(*z), jnp.where(left == 0, animals, jnp.nan)
