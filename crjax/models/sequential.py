"""Sequential Bayes (Gazey and Staley 1986): only the marked share of each sample informs N."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from crjax.models import size
from crjax.models.base import Info, Model, are_sizes
from crjax.models.closed import most_magnitude
from crjax.numerics.elementary import log, log1p
from crjax.numerics.loops import sum_rows
from crjax.numerics.special import log_rising, poisson_log_pmf
from crjax.types.data import Counts, Data
from crjax.types.priors import Flat, Poisson, SizePrior, Tabulated
from crjax.types.pytree import Numbers, Pytree, cast, static
from crjax.types.status import Status, first_failure, flag
from crjax.updates.bits import stream
from crjax.updates.jump import fit_jump

SAMPLING = ("binomial", "hypergeometric", "inverse")


class Samples(Pytree):
    """The posterior of N - `least`, less a constant."""

    counts: Counts
    least: Array
    prior: Any
    replaced: bool = static()

    def log_likelihood(self, N: Array) -> Array:
        def term(row: tuple[Array, Array, Array]) -> Array:
            marked, new, again = row
            if self.replaced:
                return jnp.where(new > 0, -new * log1p(marked / jnp.maximum(N - marked, 1)), 0)
            return log_rising(N - marked - new + 1, new, N) - log_rising(
                N - new - again + 1, new + again, N
            )

        counts = self.counts
        return sum_rows(
            term, (counts.at_large, counts.new, counts.recaptured)
        ) - counts.recaptured.sum() * log(N)

    def log_weight(self, excess: Array) -> Array:
        N = self.least + excess
        prior = (
            poisson_log_pmf(N, self.prior.mean)
            if isinstance(self.prior, Poisson)
            else -size.exponent(self.prior) * log(N)
        )
        return self.log_likelihood(N) + prior

    def on_table(self) -> Array:
        """The log weight of each size of a tabulated prior."""
        sizes = self.prior.sizes
        weights = self.log_likelihood(jnp.maximum(sizes, self.least))
        weights += 0 if self.prior.weights is None else jnp.log(self.prior.weights)
        return jnp.where(sizes >= self.least, weights, -jnp.inf)


class SequentialState(NamedTuple):
    N: Array
    jump: Any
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
    name, needs, outside_marks = "sequential", "recaptures", True
    advice = {
        Status.IMPROPER_POSTERIOR: "under a flat prior it takes two recaptures to limit N. Bound N "
        "(--n-max), or give a grid (--n-prior grid:LOW,HIGH,POINTS)",
        Status.INVALID_DATA: "the prior allows no size as large as the number of marked animals",
    }

    @property
    def methods(self) -> tuple[str, ...]:
        return ("exact", "gibbs")

    def rules(self) -> dict[str, Numbers]:
        return {
            f"sampling must be {', '.join(SAMPLING[:-1])} or {SAMPLING[-1]}": self.sampling
            in SAMPLING
        }

    def samples(self, data: Data) -> Samples:
        counts, replaced = data.counts(), self.sampling != "hypergeometric"
        if counts.recaptured is None:
            raise self._without_recaptures()
        # With replacement, all the unmarked captures of a sample could be of one animal.
        least = (counts.at_large + (jnp.minimum(counts.new, 1) if replaced else counts.new)).max()
        return Samples(counts, least, cast(self.N, least.dtype), replaced)

    def tail_exponent(self, data: Data) -> Array:
        samples = self.samples(data)
        total = samples.counts.recaptured.sum()
        if isinstance(samples.prior, Tabulated):
            return total + samples.prior.tail_exponent
        return total + size.exponent(samples.prior)

    def bound(self, data: Data) -> Array:
        counts, _, prior, _ = vars(self.samples(data)).values()
        known = counts.seen + counts.at_large[0]
        return prior.sizes[-1] if isinstance(prior, Tabulated) else known + prior.room(known)

    def status(self, data: Data) -> Array:
        samples, tail = self.samples(data), self.sizes(data)["N"]
        valid = data.is_valid() & self.N.is_valid() & (tail.bound >= samples.least)
        if isinstance(self.N, Tabulated):
            valid &= jnp.isfinite(samples.on_table().max())
        return first_failure(
            flag(~valid, Status.INVALID_DATA),
            flag(
                samples.counts.caught.sum() > most_magnitude(tail.bound.dtype), Status.OUT_OF_RANGE
            ),
            flag(~tail.has_moment(0), Status.IMPROPER_POSTERIOR),
        )

    def _room(self, data: Data) -> Array:
        bound = self.bound(data)
        return jnp.clip(bound - self.samples(data).least, 0, size.ceiling(bound.dtype))

    def init(self, key: Array, data: Data) -> SequentialState:
        samples, room = self.samples(data), self._room(data)
        if isinstance(self.N, Tabulated):
            return self.step(key, SequentialState(room, None, self.status(data)), data)[0]
        jump = fit_jump(samples.log_weight, room)
        excess = jump.scatter(stream(key).uniforms(1, room.dtype)[0], room)
        return SequentialState(samples.least + excess, jump, self.status(data))

    def started_at(
        self, key: Array, state: SequentialState, values: dict[str, Array], data: Data
    ) -> tuple[SequentialState, Array]:
        possible = are_sizes(values["N"], self.samples(data).least, self.bound(data))
        return state._replace(N=values["N"]), possible

    def step(self, key: Array, state: SequentialState, data: Data) -> tuple[SequentialState, Info]:
        samples, room = self.samples(data), self._room(data)
        u, v, w = stream(key).uniforms(3, room.dtype)
        if isinstance(self.N, Tabulated):
            weights = samples.on_table()
            sums = jnp.cumsum(jnp.exp(weights - weights.max()))
            N = samples.prior.sizes[(sums < u * sums[-1]).sum()]
            return state._replace(N=N), Info(state.status, jnp.ones_like(N))
        excess = state.N - samples.least
        proposal, log_ratio = state.jump.oppose(u, v, excess, 0 * room, room)
        log_ratio += samples.log_weight(proposal) - samples.log_weight(excess)
        N = samples.least + jnp.where(log(w) < log_ratio, proposal, excess)
        return state._replace(N=N), Info(state.status, jnp.exp(jnp.fmin(log_ratio, 0)))
