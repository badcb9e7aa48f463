"""Births-M0, -Mt, -Mb and -Mtb: their priors, defaults, limits and advice."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.families.births import adaptive_grid, exact, growth, recurrence, sampler
from crjax.families.births.design import BirthsDesign
from crjax.families.births.likelihood import Samples
from crjax.families.closed.likelihood import Recaptures, per_group
from crjax.families.closed.models import M0, ClosedModel, Mb, Mt, Mtb
from crjax.families.closed.sampler import refresh, scatter
from crjax.inference.chains.starts import are_logits, are_sizes, given_logit
from crjax.inference.checks.goodness import of_constant_recapture
from crjax.inference.designs.closed import p_and_ratio
from crjax.inference.models import requirements
from crjax.inference.models.assumptions import NO_DEATHS, assumptions
from crjax.inference.models.capabilities import Capabilities, Exact, Sampler, Shortcut, Values
from crjax.inference.models.limits import Tail, posterior_status
from crjax.inference.models.model import Info, Model
from crjax.inference.sizes import size
from crjax.inference.summary import Estimates
from crjax.types.data import Data
from crjax.types.priors import Beta, Flat, Growth
from crjax.types.pytree import cast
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
    p: Beta | None = None
    N: Growth | Flat = Flat()

    without_births: ClassVar[type[ClosedModel]]
    accepts_losses = False
    timing = "order"
    revisions = {"exact": 2}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.p is None:
            vars(self)["p"] = Beta(1, 1) if isinstance(self.N, Flat) else self.without_births.p

    @property
    def assumes(self) -> str:  # type: ignore[override]
        return assumptions(self.without_births.effects.code, NO_DEATHS)

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            exact=Exact(
                posterior=lambda data: exact.posterior(self._problem(data)),
                shortcuts=self._shortcuts,
                work=50 if self.without_births.effects.time else 1000,
            ),
            sampler=Sampler(self._suits_float32, self._started_at, work=5),
            implied_design=self._implied_design,
            warnings=self._warnings,
        )

    @property
    def closed(self) -> ClosedModel:
        """The model that this one becomes when there are no births."""
        priors = {name: value for name, value in vars(self).items() if name != "N"}
        return self.without_births(**priors)

    @property
    def _law(self) -> Beta:
        assert self.p is not None
        return self.p

    def _growth(self, data: Data) -> growth.Factor | None:
        if isinstance(self.N, Flat):
            return None
        seen = jnp.cumsum(data.counts().new)
        return growth.factors(cast(self.N, seen.dtype), seen)

    def samples(self, data: Data) -> Samples:
        counts = data.counts()
        law = per_group(self._law, self.closed.groups(counts))
        seen = jnp.cumsum(counts.new)
        if self.without_births.effects.behaviour:
            return Samples(counts.new, seen, caught=counts.new, spared=seen, law=law)
        return Samples(counts.new, seen, caught=counts.caught, spared=counts.caught, law=law)

    def _recaptures(self, data: Data) -> Recaptures | None:
        return self.closed.recaptures(data.counts())

    def _problem(self, data: Data) -> exact.Problem:
        samples, bound, recaptures = self.samples(data), self.bound(data), self._recaptures(data)
        return exact.Problem(
            samples, self._growth(data), bound, recaptures, self.closed, self.status(data)
        )

    def _shortcuts(self, data: Data) -> list[Shortcut]:
        def of_data(way: Callable[[exact.Problem, Array], exact.Outcome]) -> Shortcut:
            return lambda data, levels: way(self._problem(data), levels)

        can_walk = self.without_births.effects.time and data.occasions <= recurrence.MOST_OCCASIONS
        step_counts = adaptive_grid.step_counts(data.occasions, isinstance(self.N, Growth))
        return [
            *[of_data(exact.walked)] * can_walk,
            *(of_data(partial(exact.on_adaptive_grid, steps=steps)) for steps in step_counts),
            of_data(exact.on_a_coarse_grid),
        ]

    def _implied_design(self, point: Values, data: Data) -> BirthsDesign:
        captures = self.closed.captures(point, data.occasions)
        return BirthsDesign(np.maximum.accumulate(point["N"]), *p_and_ratio(captures))

    # Limits.

    def bound(self, data: Data) -> Array:
        return size.bound(self.N, data.counts().seen)

    def tail_exponent(self, data: Data) -> Array:
        return self.samples(data).at_rate(self._growth(data), -1).tail_exponents()

    def tails(self, data: Data) -> dict[str, Tail]:
        return self.sizes(data) | {"births": Tail(self.tail_exponent(data)[1:], self.bound(data))}

    def _suits_float32(self, data: Data) -> Array:
        tail = self.sizes(data)["N"]
        # The truncated updates are right in float32 only up to 1e6.
        stays_low = jnp.all((tail.exponent > 8) | (tail.bound <= 1e6))
        return tail.is_proper & stays_low & (self.samples(data).magnitude <= 3e3)

    def status(self, data: Data) -> Array:
        counts = data.counts()
        tail = self.sizes(data)["N"]
        valid = data.is_valid() & ~counts.has_losses()
        valid &= self._law.is_valid() & self.N.is_valid() & (tail.bound >= counts.seen)
        if recaptures := self._recaptures(data):
            valid &= recaptures.law.is_valid()
        return posterior_status(valid, self.samples(data).magnitude, tail)

    def _warnings(self, data: Data, estimates: Estimates) -> dict[str, Array]:
        """With a p of its own, only an occasion's recaptures tell its size, so none tell N[1]."""
        counts, effects = data.counts(), self.without_births.effects
        found = {}
        if not effects.behaviour:
            without = counts.recaptured == 0
            if not effects.time:
                without = jnp.full_like(without, without.all())
            found = {"prior_identifies": without, "prior_matters": without.all()}
        if not effects.time and counts.recaptured is not None:
            found["poor_fit"] = of_constant_recapture(counts).rejects
        return found

    # The sampler.

    def _ceiling(self, data: Data) -> Array:
        bound = self.bound(data)
        return jnp.minimum(bound, size.ceiling(bound.dtype) ** 0.5)

    def init(self, key: Array, data: Data) -> BirthsState:
        bits = stream(key)
        sizes, logit, jumps = sampler.start(bits.branch(0), self.samples(data), self._ceiling(data))
        again = None
        if recaptures := self._recaptures(data):
            again = scatter(bits.branch(1), *recaptures, sizes[0])
        return BirthsState(sizes, logit, again, jumps, self.status(data))

    def step(self, key: Array, state: BirthsState, data: Data) -> tuple[BirthsState, Info]:
        bits, samples = stream(key), self.samples(data)
        if factors := self._growth(data):
            samples = samples.at_rate(factors, sampler.draw_rate(bits.branch(2), factors, state.N))
        sizes, logit, moved, status = sampler.sweep(
            bits.branch(0), samples, self._ceiling(data), state.N, state.logit, state.jumps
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
        samples = self.samples(data)
        sizes = values.get("N", state.N)
        given = samples.conditional(sizes)
        logit = given_logit(values, "p", jnp.log(given.a / given.b))
        again = given_logit(values, "recapture", state.recapture_logit)
        possible = are_sizes(sizes, samples.seen, self.bound(data)) & jnp.all(jnp.diff(sizes) >= 0)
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
        Status.IMPROPER_POSTERIOR: "there are too few recaptures for this prior on p. Raise the a "
        f"of its Beta(a, b), or bound N (--n-max). Under the flat prior on N it needs {condition}",
        Status.LOOP_LIMIT: "the sizes are too sharp or too far apart for the "
        "grid. Use --method gibbs",
    }


class BirthsM0(BirthsModel):
    """Births only, with one capture probability.

    Attributes:
        p: the prior on it, with scalar parameters; by default Beta(1, 1).
        N: `Growth`, or the paper's `Flat`; either may bound the last size.
    """

    N: Growth | Flat = Growth()
    name = "births-M0"
    requires = requirements.RECAPTURES
    without_births = M0
    advice = _advice("a + recaptures above the number of occasions")


class BirthsMt(BirthsModel):
    """Births only, with a capture probability for each occasion. Only the prior identifies N[1].

    Attributes:
        p: the prior on those; its parameters are scalars or have shape (occasions,). By default
            it is Beta(0, 1) as for Mt, but the paper's Beta(1, 1) if `N` is flat.
        N: `Growth`, or the paper's `Flat`; either may bound the last size.
    """

    N: Growth | Flat = Growth()
    name = "births-Mt"
    requires = requirements.RECAPTURES
    without_births = Mt
    advice = _advice("recaptures + a - 1 to have a positive sum over every final run of occasions")


class BirthsMb(BirthsModel):
    """Births only, with one probability of first capture and another of recapture.

    Attributes:
        p: the prior on the first, with scalar parameters.
        N: `Flat` or `Growth`; either may bound the last size.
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
        N: `Flat` or `Growth`; either may bound the last size.
        recapture: the prior on recapture; by default `p`.
    """

    recapture: Beta | None = None
    p: Beta = Beta(1, 1)
    name = "births-Mtb"
    without_births = Mtb
    caveats = Mtb.caveats
    advice = _advice("a above 1")
