"""Maximum likelihood for one logistic model, by the general maximiser and profiler."""

import jax.numpy as jnp
from jax import Array

from crjax.families.logistic.posterior import Posterior
from crjax.inference.likelihood.intervals import summary_of
from crjax.inference.likelihood.maximum import maximum_of
from crjax.inference.likelihood.parameters import Coordinates, Parameter, Params
from crjax.inference.likelihood.target import Target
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

    def part(place: int, params: Params) -> Array:
        return posterior.log_likelihood(params["x"][:, None, None], REFINEMENT)[place].reshape(())

    target = Target(
        Coordinates.of({"x": Parameter("identity", starts.shape[1:])}, seen.dtype),
        log_likelihood=lambda params: part(0, params),
        log_missed=lambda params: part(1, params),
        derived=lambda params: {},
        seen=seen,
        size_prior=posterior.size_prior,
        starts=starts,
    )
    maximum = maximum_of(target, len(starts))
    found = summary_of(maximum, settings.replace(wanted=(), chains=len(starts)))
    size = {key: found.estimates["N"][key] for key in ("estimate", "lower", "upper", "sd")}
    found = found._replace(estimates={"N": size}, extras={"log_likelihood": maximum.optimum.value})
    return found, maximum.surface.x(maximum.optimum.x)
