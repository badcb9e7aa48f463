"""Loop-free Gibbs updates: each leaves its distribution invariant, but may keep the value."""

import jax.numpy as jnp
from jax import Array

from crjax.numerics.elementary import log, log1p
from crjax.numerics.special import log_rising_ratio
from crjax.types.pytree import Numbers, floats
from crjax.types.status import by_precision
from crjax.updates import trials
from crjax.updates.bits import Key, stream
from crjax.updates.draw import Draw, settle
from crjax.updates.jump import Jump, accepts


def beta(key: Key, logit: Numbers, a: Numbers, b: Numbers) -> Draw:
    """Update logit(p) for p ~ Beta(a, b), a >= 0, b > 0. Arguments broadcast.

    The logit keeps both log p and log(1 - p) accurate. At least 90% of updates move.
    """
    logit, a, b = floats(logit, a, b)
    trial = trials.beta_logit(stream(key).spread(a.shape), a, b)
    return settle(trial, logit, (a >= 0) & (b > 0), jnp.maximum(a, b))


def poisson(key: Key, count: Numbers, rate: Numbers) -> Draw:
    """Update a Poisson count. Arguments broadcast; 75% of updates draw afresh."""
    count, rate = floats(count, rate)
    return settle(trials.poisson(stream(key).spread(rate.shape), rate), count, rate >= 0, rate)


def negative_binomial(key: Key, count: Numbers, size: Numbers, log_q: Numbers) -> Draw:
    """Update a count k with weight Gamma(k + size) / k! q^k, 0 <= q < 1. Arguments broadcast.

    At least 70% of updates draw afresh.
    """
    count, size, log_q = floats(count, size, log_q)
    trial = trials.negative_binomial(stream(key).spread(size.shape), size, log_q)
    magnitude = jnp.fmax(jnp.maximum(size, size / jnp.expm1(-log_q)), trial)
    return settle(trial, count, (size > 0) & (log_q < 0), magnitude)


def truncated_negative_binomial(
    key: Key, count: Numbers, size: Numbers, log_q: Numbers, low: Numbers, high: Numbers
) -> Draw:
    """Update a count as `negative_binomial` does, but within [low, high]. Arguments broadcast.

    `high` may be infinite; if it is finite, q may be 1. A count outside the range moves into it.
    This is a Metropolis step fitted to the range, so a far tail mixes as well as the centre.
    """
    count, size, log_q, low, high = floats(count, size, log_q, low, high)
    valid = (size > 0) & (low >= 0) & (low <= high) & (log_q <= 0) & (low < jnp.inf)
    valid &= (log_q < 0) | (high < jnp.inf)
    high = jnp.minimum(high, by_precision(high.dtype, 1e18, 1e100))
    u, v, w = stream(key).spread(size.shape).uniforms(3, size.dtype)

    proposal, log_ratio = _fitted_jump(size, log_q, low, high).propose(u, v, count, low, high)
    log_ratio += log_rising_ratio(proposal + 1, count + 1, size - 1) + (proposal - count) * log_q
    moves = accepts(w, log_ratio) | ~((count >= low) & (count <= high))
    value = jnp.where(log_q == -jnp.inf, low, jnp.where(moves, proposal, count))
    return settle(value, count, valid, jnp.maximum(size, value))


def _fitted_jump(size: Array, log_q: Array, low: Array, high: Array) -> Jump:
    """Centre and scales from the slope and curvature of the weight in log(count + 1)."""
    centre = jnp.clip(size / jnp.expm1(abs(log_q)), low, high + 1)
    x = centre + 1
    slope = x * (log1p((size - 1) / x) + log_q) + 1
    curvature = jnp.maximum(x * (size - 1) / (x + size - 1), 0) + jnp.minimum(-x * log_q, 1)
    scale = jnp.maximum(1 / (1.15 * jnp.sqrt(curvature) + 1.1 * abs(slope) + 0.02), 0.3 / x)
    # Below size 1 the weight is nearly flat in log(count + 1) up to 1 / (1 - q).
    plateau = jnp.where(size < 1, jnp.minimum(0.5 / size, 0.5 * log(x)), 0)
    return Jump(centre, jnp.maximum(scale, plateau), scale)
