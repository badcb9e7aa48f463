"""M0, Mt, Mb and Mtb as plain likelihoods.

The general methods then give what the family has no fast path for, and an independent check of the
paths that it has.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from crjax.inference.checks.captures import Captures, log_seen
from crjax.inference.designs.simulation import draw_counts
from crjax.inference.likelihood.model import Likelihood
from crjax.inference.likelihood.parameters import Parameter, Params
from crjax.types.data import Counts, Data
from crjax.updates.bits import stream


class ClosedLikelihood(Likelihood):
    model: Any

    def parameters(self, data: Data) -> dict[str, Parameter]:
        effects = self.model.effects
        found = {"p": Parameter("logit", (data.occasions,) * effects.time, self.model.p)}
        if recaptures := self.model.recaptures(data.counts()):
            prior = jax.tree.map(effects.shaped, recaptures.law)
            found["recapture"] = Parameter("logit", jnp.shape(prior.a), prior)
        return found

    def log_likelihood(self, params: Params, data: Data) -> Array:
        return log_seen(self._captures(params, data), data)

    def log_missed(self, params: Params, data: Data) -> Array:
        return self._captures(params, data).log_missed

    def simulate(self, key: Array, params: Params, like: Data) -> Data:
        _, (first,), (again,) = self._captures(params, like)
        counts = draw_counts(stream(key), params["N"], first, again)
        return (
            counts
            if "recapture" in params or not self.model.effects.behaviour
            else Counts(counts.new)
        )

    def _captures(self, params: Params, data: Data) -> Captures:
        return self.model.captures(params, data.occasions)
