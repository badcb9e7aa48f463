"""Births-M0, -Mt, -Mb and -Mtb: their priors, defaults, limits and advice."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.families.births import exact, sampler
from crjax.families.births.design import BirthsDesign
from crjax.families.births.likelihood import Rungs
from crjax.families.closed.design import p_and_ratio
from crjax.families.closed.likelihood import Recaptures, per_group
from crjax.families.closed.models import M0, ClosedModel, Mb, Mt, Mtb
from crjax.families.closed.sampler import refresh, scatter
from crjax.inference import size
from crjax.inference.capabilities import Capabilities, Exact, Sampler, Values
from crjax.inference.limits import Tail, posterior_status
from crjax.inference.model import Info, Model
from crjax.inference.starts import are_logits, are_sizes, given_logit
from crjax.types.data import Data
from crjax.types.priors import Beta, Flat
from crjax.types.status import Error, Status, first_failure
from crjax.updates.bits import stream
from crjax.updates.jump import Jump


class BirthsState(NamedTuple):
    N: Array
    """Shape (occasions,)."""
    logit: Array
    recapture_logit: Array | None
    jumps: Jump | None
    status: Array


class BirthsModel(Model):
    p: Beta
    N: Flat = Flat()

    without_births: ClassVar[type[ClosedModel]]
    accepts_losses = False

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            exact=Exact(
                posterior=lambda data: exact.posterior(self._problem(data)),
                shortcut=lambda data, levels: exact.shortcut(self._problem(data), levels),
                work=50 if self.without_births.effects.time else 1000,
            ),
            sampler=Sampler(self._suits_float32, self._started_at, work=5),
            implied_design=self._implied_design,
        )

    @property
    def closed(self) -> ClosedModel:
        """The model that this one becomes when there are no births."""
        priors = {name: value for name, value in vars(self).items() if name != "N"}
        return self.without_births(**priors)

    def rungs(self, data: Data) -> Rungs:
        counts = data.counts()
        law = per_group(self.p, self.closed.groups(counts))
        seen = jnp.cumsum(counts.new)
        if self.without_births.effects.behaviour:
            return Rungs(counts.new, seen, caught=counts.new, spared=seen, law=law)
        return Rungs(counts.new, seen, caught=counts.caught, spared=counts.caught, law=law)

    def _recaptures(self, data: Data) -> Recaptures | None:
        return self.closed.recaptures(data.counts())

    def _problem(self, data: Data) -> exact.Problem:
        rungs, bound, recaptures = self.rungs(data), self.bound(data), self._recaptures(data)
        return exact.Problem(rungs, bound, recaptures, self.closed, self.status(data))

    def _implied_design(self, point: Values, data: Data) -> BirthsDesign:
        captures = self.closed.captures(point, data.occasions)
        return BirthsDesign(np.maximum.accumulate(point["N"]), *p_and_ratio(captures))

    # Limits.

    def bound(self, data: Data) -> Array:
        return size.bound(self.N, data.counts().seen)

    def tail_exponent(self, data: Data) -> Array:
        return self.rungs(data).tail_exponents()

    def tails(self, data: Data) -> dict[str, Tail]:
        return self.sizes(data) | {"births": Tail(self.tail_exponent(data)[1:], self.bound(data))}

    def _suits_float32(self, data: Data) -> Array:
        tail = self.sizes(data)["N"]
        # The truncated updates are right in float32 only up to 1e6.
        stays_low = jnp.all((tail.exponent > 8) | (tail.bound <= 1e6))
        return tail.is_proper & stays_low & (self.rungs(data).magnitude <= 3e3)

    def status(self, data: Data) -> Array:
        counts = data.counts()
        tail = self.sizes(data)["N"]
        valid = data.is_valid() & ~counts.has_losses()
        valid &= self.p.is_valid() & self.N.is_valid() & (tail.bound >= counts.seen)
        if recaptures := self._recaptures(data):
            valid &= recaptures.law.is_valid()
        return posterior_status(valid, self.rungs(data).magnitude, tail)

    # The sampler.

    def _ceiling(self, data: Data) -> Array:
        bound = self.bound(data)
        return jnp.minimum(bound, size.ceiling(bound.dtype) ** 0.5)

    def init(self, key: Array, data: Data) -> BirthsState:
        bits = stream(key)
        sizes, logit, jumps = sampler.start(bits.branch(0), self.rungs(data), self._ceiling(data))
        again = None
        if recaptures := self._recaptures(data):
            again = scatter(bits.branch(1), *recaptures, sizes[0])
        return BirthsState(sizes, logit, again, jumps, self.status(data))

    def step(self, key: Array, state: BirthsState, data: Data) -> tuple[BirthsState, Info]:
        bits = stream(key)
        sizes, logit, moved, status = sampler.sweep(
            bits.branch(0), self.rungs(data), self._ceiling(data), state.N, state.logit, state.jumps
        )
        again = state.recapture_logit
        recaptures = self._recaptures(data)
        if recaptures and again is not None:
            again = refresh(bits.branch(1), *recaptures, sizes[0], again)
        status = first_failure(state.status, status)
        return BirthsState(sizes, logit, again, state.jumps, status), Info(status, moved)

    def _started_at(
        self, key: Array, state: BirthsState, values: Values, data: Data
    ) -> tuple[BirthsState, Array]:
        if "births" in values and "N" not in values:
            raise Error('the births follow from the sizes; give "N"')
        rungs = self.rungs(data)
        sizes = values.get("N", state.N)
        given = rungs.conditional(sizes)
        logit = given_logit(values, "p", jnp.log(given.a / given.b))
        again = given_logit(values, "recapture", state.recapture_logit)
        possible = are_sizes(sizes, rungs.seen, self.bound(data)) & jnp.all(jnp.diff(sizes) >= 0)
        possible &= are_logits(logit, again)
        return state._replace(N=sizes, logit=logit, recapture_logit=again), possible

    def record(self, state: BirthsState, data: Data) -> dict[str, Array]:
        """`births[j]` arrive between occasions j and j + 1."""
        probabilities = self.closed.probabilities(state.logit, state.recapture_logit)
        return exact.with_births(state.N) | probabilities

    def labels(self, name: str, shape: tuple[int, ...]) -> list[str]:
        return self.closed.labels(name, shape)


def _advice(condition: str) -> dict[Status, str]:
    return {
        Status.IMPROPER_POSTERIOR: f"without a bound, a Beta(a, b) prior on p needs {condition}. "
        "Raise a, or bound N (--n-max)",
        Status.LOOP_LIMIT: "the sizes are too sharp or too far apart for the "
        "grid; use --method gibbs",
    }


class BirthsM0(BirthsModel):
    """Births only, with one capture probability.

    Attributes:
        p: the prior on it, with scalar parameters.
        N: `Flat`, with or without a bound on the last size.
    """

    p: Beta = Beta(1, 1)
    name = "births-M0"
    needs = "recaptures"
    without_births = M0
    advice = _advice("a + recaptures above the number of occasions")


class BirthsMt(BirthsModel):
    """Births only, with a capture probability for each occasion. Only the prior identifies N[1].

    Attributes:
        p: the prior on those; its parameters are scalars or have shape (occasions,).
        N: `Flat`, with or without a bound on the last size.
    """

    p: Beta = Beta(1, 1)
    name = "births-Mt"
    needs = "recaptures"
    without_births = Mt
    advice = _advice("recaptures + a - 1 to have a positive sum over every final run of occasions")


class BirthsMb(BirthsModel):
    """Births only, with one probability of first capture and another of recapture.

    Attributes:
        p: the prior on the first, with scalar parameters.
        N: `Flat`, with or without a bound on the last size.
        recapture: the prior on the second; by default `p`.
    """

    recapture: Beta | None = None
    p: Beta = Beta(1, 1)
    name = "births-Mb"
    without_births = Mb
    defaults = {"thin": 2}
    advice = _advice("a above the number of occasions")
    caveats = {
        "prior_identifies": "First captures cannot tell births from a low capture probability, so "
        "the prior on p largely decides N. Try other priors, and report the one you used."
    }


class BirthsMtb(BirthsModel):
    """Births only, with free probabilities of first capture and of recapture on each occasion.

    Attributes:
        p: the prior on first capture; its parameters are scalars or have shape (occasions,).
        N: `Flat`, with or without a bound on the last size.
        recapture: the prior on recapture; by default `p`.
    """

    recapture: Beta | None = None
    p: Beta = Beta(1, 1)
    name = "births-Mtb"
    without_births = Mtb
    caveats = Mtb.caveats
    advice = _advice("a above 1")
