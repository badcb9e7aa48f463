"""The estimates by moments and by maximum likelihood, and their bootstrap (Gosky 2004, ch. 3)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.families.shadow.design import draw_profiles
from crjax.families.shadow.likelihood import (
    LogMisses,
    Observed,
    cells,
    expected_animals,
    log_all_missed,
)
from crjax.inference.summary import Settings
from crjax.numerics.elementary import log, log1p
from crjax.numerics.loops import repeat, scan
from crjax.numerics.search import bisect, crossing, first_integer
from crjax.numerics.special import log_rising_slope
from crjax.updates.bits import Stream

_LANES = 500
_FEWEST = 20
_LEAST_UNSEEN = 1e-11


class Fitted(NamedTuple):
    """The sizes are NaN without a recapture."""

    profiles: Array
    log_q: LogMisses
    animals: Array


def fitted(z: Observed, rate: Array, by_likelihood: bool) -> Fitted:
    """T is continuous. With the best q given T, it solves

    log G(q1 q2) + log(T / (T - seen)) = 0                         by moments
    log G(q1 q2) + psi(T + 1) - psi(T - seen + 1) = 0              by likelihood
    """

    def slope(x: Array) -> Array:
        unseen = jnp.expm1(x)
        log_q = _best_misses(z, unseen, rate, by_likelihood)
        gain = log_rising_slope(unseen + 1, z.seen) if by_likelihood else log1p(z.seen / unseen)
        value = gain + log_all_missed(log_q.both, rate)
        return jnp.where(z.second_only * z.first_only > 0, value, -1)

    unseen = jnp.expm1(crossing(slope, 0 * z.seen + _LEAST_UNSEEN, 2 * log(z.seen + 1) + 2, 17))
    unseen = jnp.where(unseen < 1e-8, _LEAST_UNSEEN, unseen)
    log_q = _best_misses(z, unseen, rate, by_likelihood)
    unseen = jnp.where(unseen > _LEAST_UNSEEN, unseen, 0)
    profiles = jnp.where(z.both > 0, z.seen + unseen, jnp.nan)
    animals = jnp.where(z.both > 0, expected_animals(z, unseen, log_q, rate), jnp.nan)
    return Fitted(profiles, log_q, animals)


def _animal_missed(log_missed: Array, rate: Array) -> Array:
    """The inverse of `log_all_missed`, by Newton's steps on a convex function."""

    def improve(_: Array, y: Array) -> Array:
        change = rate * jnp.expm1(y)
        return y - (y + change - log_missed) / (1 + rate + change)

    return repeat(7, improve, jnp.minimum(log_missed / (1 + rate), log_missed + rate))


def _best_misses(z: Observed, unseen: Array, rate: Array, by_likelihood: bool) -> LogMisses:
    """Given T: G(q_j) is the share missed on occasion j; then Fisher scoring for the likelihood."""
    total = z.seen + unseen
    counts = (unseen, *z)

    def by_moments(missed: Array) -> Array:
        return _animal_missed(-log1p((total - missed) / missed), rate)

    def slope_of_g(log_q: Array) -> Array:
        return jnp.exp(log_all_missed(log_q, rate)) * (1 + rate * jnp.exp(log_q))

    def stepped(log_q: Array, step: Array) -> Array:
        return log_q + jnp.clip(jnp.nan_to_num(step), -1, jnp.minimum(-log_q / 2, 1))

    def score(_: Array, log_q: LogMisses) -> LogMisses:
        first, second, both = map(slope_of_g, (*log_q, log_q.both))
        # The derivatives of the four cells in log q1, and in log q2.
        one = (both, first - both, -both, both - first)
        two = (both, -both, second - both, both - second)
        inverses = [1 / cell for cell in cells(log_q, rate)]

        def dot(x: tuple[Array, ...], y: tuple[Array, ...]) -> Array:
            return sum((i * u * v for i, u, v in zip(inverses, x, y, strict=True)), 0 * total)

        u1, u2 = dot(counts, one), dot(counts, two)
        i11, i12, i22 = dot(one, one), dot(one, two), dot(two, two)
        scale = 1 / (total * (i11 * i22 - i12 * i12))
        return LogMisses(
            stepped(log_q.first, (i22 * u1 - i12 * u2) * scale),
            stepped(log_q.second, (i11 * u2 - i12 * u1) * scale),
        )

    start = LogMisses(by_moments(z.second_only + unseen), by_moments(z.first_only + unseen))
    return repeat(3, score, start) if by_likelihood else start


def bootstrap(bits: Stream, fit: Fitted, rate: Array, settings: Settings) -> tuple[Array, Array]:
    """The ends of the marginal and the two conditional intervals, shape (3, 2); and the failures.

    Each replicate simulates from the fit, refits, and simulates from that. The intervals are
    percentiles of the true N of that second stage: among all replicates, those whose own estimate
    is within 1 of the fit's, and the nearest fifth.
    """
    true, predicted = _second_stages(bits, fit, rate, settings)
    distance = jnp.where(jnp.isnan(predicted), jnp.inf, abs(predicted - fit.animals))

    def too_few(log_radius: Array) -> Array:
        return (distance <= jnp.exp(log_radius)).sum() < settings.draws // 5

    zero = 0 * fit.animals
    radius = jnp.exp(bisect(too_few, zero - 20, zero + 40, 30) + 1e-6)
    used = jnp.stack([~jnp.isnan(true), distance <= 1, distance <= radius])
    ends = jax.lax.map(lambda used: _percentiles(true, used, settings), used)
    return ends, jnp.isnan(predicted).sum().astype(ends.dtype)


def _second_stages(
    bits: Stream, fit: Fitted, rate: Array, settings: Settings
) -> tuple[Array, Array]:
    """The true and the predicted N of each second-stage data set; NaN where a fit failed."""

    def replicate(number: Array) -> tuple[Array, Array]:
        def stage(fit: Fitted, index: Array) -> tuple[Fitted, Array]:
            own = bits.at(2 * number + index)
            z, animals = draw_profiles(own, jnp.round(fit.profiles), fit.log_q, rate)
            return fitted(z, rate, settings.method == "mle"), animals

        last, (_, animals) = scan(stage, fit, jnp.arange(2, dtype=jnp.int32))
        return animals, last.animals

    lanes = min(_LANES, settings.draws)
    batches = -(-settings.draws // lanes)
    numbers = jnp.arange(batches * lanes, dtype=jnp.int32).reshape(batches, lanes)
    true, predicted = jax.lax.map(jax.vmap(replicate), numbers)
    return true.ravel()[: settings.draws], predicted.ravel()[: settings.draws]


def _percentiles(sizes: Array, used: Array, settings: Settings) -> Array:
    count = used.sum().astype(sizes.dtype)

    def percentile(level: Array) -> Array:
        def reached(size: Array) -> Array:
            return (used & (sizes <= size)).sum().astype(sizes.dtype) >= level * count - 1e-6

        return first_integer(reached, 0 * count, jnp.where(used, sizes, 0).max())

    _, lower, upper, _ = settings.levels.astype(sizes.dtype)
    return jnp.where(count >= _FEWEST, jax.lax.map(percentile, jnp.stack([lower, upper])), jnp.nan)
