"""Maximum likelihood for one logistic model, by the general maximiser and profiler."""

import jax.numpy as jnp
from jax import Array

from crjax.families.logistic.posterior import Posterior
from crjax.inference.likelihood.for_families import size_at_maximum
from crjax.inference.summary import Settings, Summary

_SHARES = (0.0, -1.5, 1.5, -3.0, 3.0)
"""Starts for the logit of the share: the likelihood of two classes can have several maxima."""
REFINEMENT = 2
"""The ridge is so flat that a small error in the sum over z would move its maximum."""


def maximum_likelihood(posterior: Posterior, settings: Settings) -> tuple[Summary, Array]:
    """The estimate of N, and the point at which it lies."""
    seen = posterior.table.seen
    shares = _SHARES if posterior.shape == "two-class" else _SHARES[:1]
    starts = posterior.start(jnp.asarray(shares, seen.dtype)).T

    def log_likelihood(x: Array) -> tuple[Array, Array]:
        log_seen, log_missed, *_ = posterior.log_likelihood(x[:, None, None], REFINEMENT)
        return log_seen.reshape(()), log_missed.reshape(())

    return size_at_maximum(log_likelihood, starts, jnp.full(len(starts), seen / 2), seen, settings)
