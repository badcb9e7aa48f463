"""The formulas behind the priors' `log_prob` and `sample`."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import stats
from jax.scipy.special import gammaln, logit, logsumexp, xlog1py, xlogy

from crjax.types.status import by_precision

_SUMMED = 32
"""So many terms of a power law are added, and Euler and Maclaurin's formula gives the rest."""


def _on_unit_interval(p: Array, log_density: Array) -> Array:
    return jnp.where((p >= 0) & (p <= 1), log_density, -jnp.inf)


def beta(p: Array, a: Array, b: Array) -> Array:
    """p^(a-1) (1-p)^(b-1) / B(a, b); without the constant if a is 0."""
    proper = jnp.where(a > 0, a, 1)
    log_beta = jnp.where(a > 0, gammaln(proper) + gammaln(b) - gammaln(proper + b), 0)
    return _on_unit_interval(p, xlogy(a - 1, p) + xlog1py(b - 1, -p) - log_beta)


def of_logit(p: Array, log_density: Array) -> Array:
    """The density of p, from that of its logit."""
    return jnp.where((p > 0) & (p < 1), log_density - jnp.log(p) - jnp.log1p(-p), -jnp.inf)


def hier_logit_normal(p: Array, eta: Array, tau: Array, sigma: Array) -> Array:
    """The t logits are normal, with the mean eta and the covariance sigma^2 I + tau^2 11'."""
    logits, count = logit(p), len(p)
    mean = logits.mean()
    of_mean = stats.norm.logpdf(mean, eta, jnp.sqrt(tau**2 + sigma**2 / count))
    around = stats.norm.logpdf(logits, mean, sigma).sum()
    shared = of_mean + 0.5 * jnp.log(2 * math.pi * sigma**2 / count)
    return shared + around + of_logit(p, jnp.zeros_like(p)).sum()


def over_half_normal(log_density: Callable[[Array], Array], scale: Array) -> Array:
    """With its SD integrated over a half-normal prior, by the trapezoid rule in log SD."""
    logs = jnp.linspace(-14, 4, 361, dtype=scale.dtype)
    log_weights = stats.norm.logpdf(jnp.exp(logs)) + logs + math.log(2 * 0.05)
    return logsumexp(jax.vmap(log_density)(scale * jnp.exp(logs)) + log_weights)


def hier_beta(p: Array, rate: Array) -> Array:
    """The integral of rate^2 exp(-rate (a + b)) prod_j Beta(p_j; a, b) over a and b.

    It is the trapezoid rule in log(a + b), and in logit(a / (a + b)) around its peak.
    """
    log_totals, spacing = jnp.linspace(-12, jnp.log(60 / rate), 300, retstep=True, dtype=p.dtype)
    places = jnp.linspace(-4, 4, 41, dtype=p.dtype)

    def at_total(log_total: Array) -> Array:
        total = jnp.exp(log_total)
        centre = logit(p).mean() * total / (total + 2)
        width = (len(p) * (total / (2 + 2 * jnp.cosh(centre)) + 0.25)) ** -0.5
        x = centre + width * jnp.sinh(places)
        a, b = total * jax.nn.sigmoid(x), total * jax.nn.sigmoid(-x)
        given = jax.vmap(lambda a, b: beta(p, a, b).sum())(a, b)
        return logsumexp(given + jnp.log(a * b * 0.2 * width * jnp.cosh(places))) - rate * total

    return logsumexp(jax.vmap(at_total)(log_totals)) + jnp.log(spacing * rate**2)


def power_sum(size: Array, delta: Array) -> Array:
    """1 + 2^-delta + ... + size^-delta, elementwise. The size may be infinite."""
    first = sum(jnp.where(size >= k, float(k) ** -delta, 0) for k in range(1, _SUMMED + 1))
    is_endless = size == jnp.inf
    start, end = float(_SUMMED), jnp.where(is_endless, 1e30, jnp.maximum(size, _SUMMED))
    span, power = jnp.log(end / start), jnp.where(delta == 1, 1, 1 - delta)
    integral = jnp.where(delta == 1, span, jnp.expm1(power * span) / power)
    integral = jnp.where(is_endless, -1 / power, integral) * start ** (1 - delta)

    def correction(x: Array | float) -> Array:
        return x**-delta * (0.5 - delta / (12 * x) * (1 - (delta + 1) * (delta + 2) / (60 * x * x)))

    total = first + integral + correction(end) - correction(start)
    return jnp.where(is_endless & (delta <= 1), jnp.inf, total)


def first_size(total: Callable[[Array], Array], reached: Array, least: int, most: Array) -> Array:
    """The least size at which the rising `total` is `reached`, by bisection in log(size + 1)."""

    def size_at(x: Array) -> Array:
        return jnp.clip(jnp.floor(jnp.expm1(x)), least, jnp.floor(most))

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) / 2
        is_enough = total(size_at(middle)) >= reached
        return jnp.where(is_enough, low, middle), jnp.where(is_enough, middle, high)

    farthest = by_precision(reached.dtype, 60, 120)
    ends = jnp.zeros_like(reached), jnp.full_like(reached, farthest)
    _, high = jax.lax.fori_loop(0, 56, halve, ends)
    return size_at(high)
