"""The sequential model: its prior, limits, advice and sampler."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from crjax.families.sequential import exact
from crjax.families.sequential.likelihood import Excess, Samples
from crjax.inference.chains.starts import are_sizes
from crjax.inference.checks.goodness import of_marked_shares
from crjax.inference.designs.closed import implied_by_samples
from crjax.inference.designs.simulation import Simulator
from crjax.inference.models import requirements
from crjax.inference.models.assumptions import assumptions
from crjax.inference.models.capabilities import Capabilities, Exact, Sampler, Values
from crjax.inference.models.limits import posterior_status
from crjax.inference.models.model import Info, Model
from crjax.inference.sizes import size
from crjax.inference.sizes.posterior import ExactPosterior
from crjax.inference.summary import Estimates
from crjax.numerics.elementary import log
from crjax.types.data import Data, with_recaptures
from crjax.types.priors import Flat, SizePrior, Tabulated
from crjax.types.pytree import Rules, cast, float_dtype, static
from crjax.types.status import Status
from crjax.updates.bits import stream
from crjax.updates.jump import Jump, fit_jump


class SequentialState(NamedTuple):
    N: Array
    jump: Jump | None
    status: Array


class Sequential(Model):
    """Samples of any size, from a population whose marked animals are known in number.

    Attributes:
        N: the prior on the size; `Tabulated` gives the paper's grid, or an earlier posterior.
        sampling: "binomial" (with replacement), "hypergeometric" (without), or "inverse" (until
            a set number of recaptures, which has the binomial's likelihood).
    """

    N: SizePrior | Tabulated = Flat()
    sampling: str = static(default="binomial")
    name = "sequential"
    requires = requirements.RECAPTURES
    outside_marks = True
    assumes = assumptions("t")
    advice = {
        Status.IMPROPER_POSTERIOR: "under a flat prior it takes two recaptures to limit N. Bound N "
        "(--n-max), or give a grid (--n-prior grid:LOW,HIGH,POINTS)",
        Status.INVALID_DATA: "the prior allows no size as large as the number of animals known",
    }

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            exact=Exact(self._posterior),
            sampler=Sampler(started_at=self._started_at),
            implied_design=self._implied_design,
            warnings=self._warnings,
            sample_by_sample=True,
        )

    def rules(self) -> Rules:
        known = self.sampling in ("binomial", "hypergeometric", "inverse")
        return {"sampling must be binomial, hypergeometric or inverse": known}

    @property
    def _replaced(self) -> bool:
        return self.sampling != "hypergeometric"

    def _samples(self, data: Data) -> Samples:
        may_repeat = self._replaced and isinstance(self.N, Tabulated)
        return Samples(with_recaptures(data, self.name), self._replaced, may_repeat)

    def _prior(self, data: Data) -> SizePrior | Tabulated:
        return cast(self.N, float_dtype(data))

    def _posterior(self, data: Data) -> ExactPosterior:
        tail = self.sizes(data)["N"]
        return exact.posterior(self._samples(data), self._prior(data), tail, self.status(data))

    def _implied_design(self, point: Values, data: Data) -> Simulator:
        return implied_by_samples(point["N"], data.counts(), self._replaced)

    # Limits.

    def tail_exponent(self, data: Data) -> Array:
        prior = self._prior(data)
        of_prior = prior.tail_exponent if isinstance(prior, Tabulated) else size.exponent(prior)
        return self._samples(data).counts.recaptured.sum() + of_prior

    def bound(self, data: Data) -> Array:
        prior, counts = self._prior(data), self._samples(data).counts
        if isinstance(prior, Tabulated):
            return prior.sizes[-1]
        return size.bound(prior, counts.seen + counts.at_large[0])

    def status(self, data: Data) -> Array:
        prior, samples = self._prior(data), self._samples(data)
        tail = self.sizes(data)["N"]
        valid = data.is_valid() & self.N.is_valid() & (tail.bound >= samples.least)
        if isinstance(prior, Tabulated):
            valid &= jnp.isfinite(samples.on_table(prior).max())
        return posterior_status(valid, samples.counts.caught.sum(), tail)

    def _warnings(self, data: Data, estimates: Estimates) -> dict[str, Array]:
        counts = data.counts()
        misfit = of_marked_shares(counts, estimates["N"]["estimate"])
        recaptures = counts.recaptured.sum()
        return {
            "prior_matters": recaptures == 0,
            "below_seen": estimates["N"]["lower"] < (counts.at_large + counts.new).max(),
            # Against 1/N, a flat prior raises log N by about 1 / sqrt(recaptures) of its SD.
            "prior_pulls": (recaptures > 0) & (recaptures < 5) & isinstance(self.N, Flat),
            "poor_fit": misfit.rejects & (misfit.freedom > 0),
        }

    # The sampler.

    def _room(self, data: Data) -> Array:
        bound = self.bound(data)
        return jnp.clip(bound - self._samples(data).least, 0, size.ceiling(bound.dtype))

    def init(self, key: Array, data: Data) -> SequentialState:
        prior, samples, room = self._prior(data), self._samples(data), self._room(data)
        if isinstance(prior, Tabulated):
            state, _ = self.step(key, SequentialState(room, None, self.status(data)), data)
            return state
        jump = fit_jump(Excess(samples, samples.least, prior).log_weight, room)
        excess = jump.scatter(stream(key).uniform(room.dtype), room)
        return SequentialState(samples.least + excess, jump, self.status(data))

    def step(self, key: Array, state: SequentialState, data: Data) -> tuple[SequentialState, Info]:
        """On a table, an independent draw; otherwise a Metropolis move across the centre."""
        prior, samples, room = self._prior(data), self._samples(data), self._room(data)
        u, v, w = stream(key).uniforms(3, room.dtype)
        if isinstance(prior, Tabulated):
            weights = samples.on_table(prior)
            sums = jnp.cumsum(jnp.exp(weights - weights.max()))
            N = prior.sizes[(sums < u * sums[-1]).sum()]
            return state._replace(N=N), Info(state.status, jnp.ones_like(N))

        assert state.jump is not None
        target = Excess(samples, samples.least, prior)
        excess = state.N - target.least
        proposal, log_ratio = state.jump.oppose(u, v, excess, 0 * room, room)
        log_ratio += target.log_weight(proposal) - target.log_weight(excess)
        N = target.least + jnp.where(log(w) < log_ratio, proposal, excess)
        return state._replace(N=N), Info(state.status, jnp.exp(jnp.fmin(log_ratio, 0)))

    def _started_at(
        self, key: Array, state: SequentialState, values: Values, data: Data
    ) -> tuple[SequentialState, Array]:
        possible = are_sizes(values["N"], self._samples(data).least, self.bound(data))
        return state._replace(N=values["N"]), possible
