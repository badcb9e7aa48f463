"""The marginal likelihood of any target, by importance sampling around its mode."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from crjax.inference.likelihood.mode import Mode, log_density
from crjax.inference.likelihood.target import Target
from crjax.inference.sizes import size
from crjax.numerics.elementary import log, log1p
from crjax.updates.bits import Stream

_FREEDOM = 6
"""Of the multivariate t, whose tails outweigh those of a posterior on the scale of the links."""
_AT_ONCE = 64


def marginal_likelihood(bits: Stream, target: Target, mode: Mode, draws: int) -> dict[str, Array]:
    """log sum_N prior(N) integral L(N, x) prior(x) dx, with its Monte Carlo standard error.

    As for an exact posterior, a flat or power-law prior on N, and any bound, are not normalised.
    """
    seen, prior, count = target.seen, target.size_prior, len(mode.x)
    constant = math.lgamma((_FREEDOM + count) / 2) - math.lgamma(_FREEDOM / 2)
    constant -= count / 2 * math.log(_FREEDOM * math.pi)
    log_volume = log(jnp.diagonal(mode.inverse_cholesky)).sum()

    def log_weight(index: Array) -> Array:
        own = bits.at(index)
        chi_square = -2 * log(jnp.stack(own.branch(0).uniforms(_FREEDOM // 2, seen.dtype))).sum()
        scores = own.branch(1).spread((count,)).normal(seen.dtype) * (_FREEDOM / chi_square) ** 0.5
        log_proposal = constant - (_FREEDOM + count) / 2 * log1p((scores**2).sum() / _FREEDOM)
        value, log_missed = log_density(target, mode.at(scores))
        if target.has_size:
            u = own.branch(2).uniform(seen.dtype)
            value += size.log_sum_estimate(u, prior, seen, size.usable_log_missed(log_missed))
        return jnp.where(value < jnp.inf, value - log_proposal + log_volume, -jnp.inf)

    draws = _AT_ONCE * math.ceil(draws / _AT_ONCE)
    log_weights = jax.lax.map(log_weight, jnp.arange(draws, dtype=jnp.int32), batch_size=_AT_ONCE)
    log_mean = logsumexp(log_weights) - math.log(draws)
    error = jnp.exp(log_weights - log_mean).std() / math.sqrt(draws)
    return {"log_marginal_likelihood": log_mean, "log_marginal_likelihood_mcse": error}
