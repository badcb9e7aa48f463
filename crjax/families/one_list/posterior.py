"""The priors of the truncated models, and the exact posterior of the two that are conjugate.

    Poisson: rate ~ Gamma(1/2, rate 1/100)          otherwise: rate / (1 + rate) ~ Beta(1/2, 1/2)
    w ~ Beta(1/2, 1)                                each standard slope ~ normal(0, covariate_sd)
    log k = v - 1 + 5 log(1 + e^v), for a standard normal v

Extra ones look like a small k, so the truth often lies at an end of a ridge: the Poisson with
inflation, or a small k without it. A model with both therefore has other priors, which put a
quarter of their weight at each end. For standard normal v and u,

    log k = g(v),    logit w = -1 - g(u),    g(v) = v + 3 log(1 + e^(4v - 2))

The priors on the rate are nearly Jeffreys's. With S appearances,
summing the rate out leaves

    prior(N) N! / (N - seen)!  times  (N + 1/100)^-(S + 1/2),  or  B(S + 1/2, N + 1/2)
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from crjax.families.one_list.likelihood import Problem
from crjax.inference.sizes import size
from crjax.inference.sizes.distribution import SizeDistribution, size_distribution
from crjax.numerics.elementary import log1p, softplus
from crjax.numerics.special import log_rising
from crjax.types.priors import SizePrior
from crjax.types.pytree import Pytree, static
from crjax.updates.bits import stream
from crjax.updates.variates import draw_beta, draw_log_gamma

HALF = 0.5
_POISSON_RATE = 0.01


def in_likelihood(problem: Problem, x: Array) -> Array:
    """A point of the likelihood, from one of the prior, which has v and u in their places."""
    if not problem.has_shape:
        return x
    places = jnp.arange(len(x))
    if not problem.inflated:
        return jnp.where(places == problem.place_of_k, x - 1 + 5 * softplus(x), x)
    g = x + 3 * softplus(4 * x - 2)
    return jnp.select([places < problem.place_of_k, places == problem.place_of_k], [x, g], -1 - g)


def log_prior(problem: Problem, covariate_sd: Array, x: Array) -> Array:
    """Less a constant."""
    parameters = problem.parameters(in_likelihood(problem, x))
    _, slopes, log_k, logit_w = parameters
    log_rate = parameters.log_rate
    total = HALF * log_rate - ((slopes / covariate_sd) ** 2).sum() / 2
    total -= _POISSON_RATE * jnp.exp(log_rate) if log_k is None else softplus(log_rate)
    if problem.has_shape:
        total -= (x[problem.place_of_k :] ** 2).sum() / 2
    elif logit_w is not None:
        total += HALF * logit_w - (1 + HALF) * softplus(logit_w)
    return total


class _Weight(Pytree):
    seen: Array
    repeats: Array
    prior: SizePrior
    law: str = static()

    @property
    def shape(self) -> Array:
        """S + 1/2."""
        return self.seen + self.repeats + HALF

    def log_weight(self, unseen: Array) -> Array:
        N = self.seen + unseen
        of_size = size.log_weight(self.prior, self.seen, unseen, self.repeats + HALF)
        if self.law == "poisson":
            return of_size - self.shape * log1p(_POISSON_RATE / N)
        return of_size - log_rising(N + HALF, self.shape, N)


class TruncatedPosterior(SizeDistribution):
    """The posterior of N, and through it of the rate."""

    _weight: _Weight
    needs_draws: ClassVar[bool] = True

    def draws(self, key: Array, draws: int) -> dict[str, Array]:
        """Independent joint draws, named and shaped as those of `sample`."""
        bits = stream(key)
        N = self.sample(bits.branch(0), draws)
        shape = jnp.full_like(N, self._weight.shape)
        if self._weight.law == "poisson":
            rate = jnp.exp(draw_log_gamma(bits.branch(1), shape).value) / (N + _POISSON_RATE)
        else:
            rate = jnp.exp(draw_beta(bits.branch(1), shape, N + HALF).value)
        return {"N": N, "rate": rate}


def exact(problem: Problem, prior: SizePrior, exponent: Array, status: Array) -> TruncatedPosterior:
    seen = problem.seen
    weight = _Weight(seen, problem.repeats, prior, problem.law)
    found = size_distribution(weight, seen, prior.room(seen), exponent, status)
    return TruncatedPosterior(**vars(found))
