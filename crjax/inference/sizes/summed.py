"""The closed likelihood as a function of the capture probabilities alone, with N summed out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, logsumexp

from crjax.inference.checks.captures import Captures, log_seen
from crjax.inference.sizes import size
from crjax.inference.sizes.distribution import SizeDistribution, size_distribution
from crjax.numerics.loops import if_needed, zeros_for
from crjax.types.data import Data, Histories
from crjax.types.priors import Poisson, PowerLaw, SizePrior
from crjax.types.pytree import Numbers, cast, float_dtype
from crjax.types.status import Error, Status, flag


class _Given(NamedTuple):
    prior: SizePrior
    seen: Array
    log_missed: Array

    def log_weight(self, unseen: Array) -> Array:
        return size.log_weight(self.prior, self.seen, unseen, -self.seen) + unseen * self.log_missed


def size_given(
    prior: SizePrior, seen: Array, log_missed: Array, valid: Numbers = True
) -> SizeDistribution:
    """The distribution of N given the chance that an animal is never caught."""
    prior, log_missed = cast((prior, jnp.maximum(log_missed, -80)), seen.dtype)
    status = flag(~(valid & prior.is_valid() & (prior.room(seen) >= 0)), Status.INVALID_DATA)
    return size_distribution(
        _Given(prior, seen, log_missed), seen, prior.room(seen), seen + jnp.inf, status
    )


def as_captures(data: Data, p: Numbers, recapture: Numbers, weights: Numbers) -> Captures:
    dtype = float_dtype(data, p)
    weights = jnp.ones(1, dtype) if weights is None else jnp.asarray(weights).astype(dtype)
    if len(weights) > 1 and not isinstance(data, Histories):
        raise Error("classes need whole capture histories")
    shape = len(weights), data.occasions
    first = jnp.broadcast_to(jnp.asarray(p).astype(dtype), shape)
    if recapture is None:
        return Captures(weights, first, first)
    return Captures(weights, first, jnp.broadcast_to(jnp.asarray(recapture).astype(dtype), shape))


def log_likelihood_summed(
    data: Data,
    p: Numbers,
    recapture: Numbers = None,
    weights: Numbers = None,
    N: SizePrior = PowerLaw(1),
) -> Array:
    """log of the sum over N of prior(N) N! / (N - seen)! times the chance of the histories.

    It is a scalar with gradients in all the probabilities. Flat and power-law priors, and any
    bound, are not normalised.

    Args:
        p: of first capture; it broadcasts to (classes, occasions).
        recapture: as `p`, and by default the same.
        weights: of the classes, shape (classes,); by default there is one.
        N: the prior on the size.
    """
    captures = as_captures(data, p, recapture, weights)
    data, prior = cast((data, N), captures.first.dtype)
    seen = data.counts().seen
    log_missed = captures.log_missed
    fixed_prior, fixed = jax.lax.stop_gradient((prior, log_missed))

    # The sum is a known series under a Poisson, flat or 1/N prior without a bound.
    if isinstance(prior, Poisson):
        known = True
        series = seen * jnp.log(prior.mean) + prior.mean * jnp.expm1(log_missed)
    else:
        delta = size.exponent(fixed_prior)
        shape = jnp.maximum(seen + 1 - delta, 1)
        known = (delta == 0) | (delta == 1)
        series = gammaln(shape) - shape * jnp.log(-jnp.expm1(log_missed))
    needed = ~(known & (fixed_prior.room(seen) == jnp.inf))

    def quadrature() -> tuple[Array, Array]:
        sizes, log_weights = size_given(fixed_prior, seen, fixed).nodes()
        return sizes - seen, log_weights

    unseen, log_weights = if_needed(needed, quadrature, zeros_for(jax.eval_shape(quadrature)))
    # The nodes are fixed; the change in their weights, which is 0, carries the gradient.
    unseen = jnp.where(log_weights > -jnp.inf, unseen, 0)
    change = _Given(prior, seen, log_missed).log_weight(unseen)
    summed = logsumexp(log_weights + (change - jax.lax.stop_gradient(change)))
    return jnp.where(
        data.is_valid(), log_seen(captures, data) + jnp.where(needed, summed, series), jnp.nan
    )
