"""M0, Mt, Mb, Mtb and removal (Lee and Chen 1998; George and Robert 1991).

They share the likelihood N! / (N - seen)! times a product over `Groups`, and so one sampler.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.models import conjugate, laws, size, standardised
from crjax.models.base import Captures, Info, Model, are_logits, are_sizes, given_logit
from crjax.models.conjugate import Problem
from crjax.models.groups import Groups, per_group
from crjax.models.standardised import Layout
from crjax.types.data import Counts, Data, sum_before
from crjax.types.priors import Beta, CapturePrior, PowerLaw, SizePrior
from crjax.types.pytree import DType, cast
from crjax.types.status import Error, Status, by_precision, first_failure, flag
from crjax.updates.bits import stream


class ClosedState(NamedTuple):
    N: Array
    logit: Array
    """Of the capture probabilities, shape (groups,)."""
    recapture_logit: Any
    kernel: Any
    """What else the sampler carries: a proposal, or tuning and hyperparameters."""
    status: Array


def most_magnitude(dtype: DType) -> float:
    """A cap on the captures, real and prior, since rounding errors grow with them."""
    return by_precision(dtype, 1e4, 1e11)


class ClosedModel(Model):
    p: CapturePrior
    N: SizePrior

    varies_by_occasion: ClassVar[bool]
    responds_to_capture: ClassVar[bool]
    intervals = ("profile", "log-normal", "wald")

    @property
    def methods(self) -> tuple[str, ...]:
        identified = not (self.varies_by_occasion and self.responds_to_capture)
        return ("exact",) * self.is_conjugate + ("gibbs",) + ("mle",) * identified

    @property
    def is_conjugate(self) -> bool:
        return isinstance(self.p, Beta)

    def _work(self, method: str) -> float:
        return 1 if self.is_conjugate else 10

    def groups(self, counts: Counts) -> Groups:
        """The trials that bear on N. Animals lost on capture take part in no later trial."""
        caught, missed = counts.new, counts.seen - counts.new - sum_before(counts.new)
        if not self.responds_to_capture:
            if counts.recaptured is None:
                raise self._without_recaptures()
            caught, missed = counts.caught, missed + counts.at_large - counts.recaptured
        groups = Groups(caught, jnp.ones_like(caught), missed)
        return groups if self.varies_by_occasion else groups.pooled()

    def recaptures(self, counts: Counts) -> tuple[Beta, Groups] | None:
        """The prior and the trials of the recapture probabilities, if the model has any."""
        return None

    def problem(self, data: Data) -> Problem:
        counts = data.counts()
        groups = self.groups(counts)
        prior = cast(self.N, counts.new.dtype)
        return Problem(counts.seen, prior, groups, per_group(self.p, groups))

    def layout(self, data: Data) -> Layout:
        """The problem as one stratum, which any prior can have."""
        counts = data.counts()
        groups, prior = self.groups(counts), cast(self.p, counts.new.dtype)
        parts = counts.seen, cast(self.N, counts.new.dtype), groups
        if any(
            jnp.ndim(value)
            for value in jax.tree.leaves((self.N, laws.is_hierarchical(prior) and prior))
        ):
            raise Error("the parameters of a prior on N, or of a hierarchy, must be single numbers")
        if not laws.is_hierarchical(prior):
            return Layout(*jax.tree.map(lambda x: x[None], (*parts, per_group(prior, groups))))
        if not self.varies_by_occasion:
            raise Error(
                f"{self.name} has one capture probability, so a hierarchy has nothing to pool; "
                "use beta or logit-normal"
            )
        return Layout(*jax.tree.map(lambda x: x[None], (*parts, None)))._replace(prior=prior)

    def tail_exponent(self, data: Data) -> Array:
        return self.layout(data).tail_exponents()[0]

    def bound(self, data: Data) -> Array:
        layout = self.layout(data)
        return (layout.seen + layout.rooms)[0]

    def sufficient(self, data: Data) -> Array | None:
        if self.varies_by_occasion:
            return None
        seen, groups = data.counts().seen, self.groups(data.counts())
        status = self.data_status(data).astype(seen.dtype)
        return jnp.stack([status, seen, groups.caught[0], groups.missed[0]])

    def suits_float32(self, data: Data) -> Array:
        return self.sizes(data)["N"].contained & (self._magnitude(data) <= 8e3)

    def _magnitude(self, data: Data) -> Array:
        layout = self.layout(data)
        return layout.groups.caught.sum() + laws.sharpness(layout.prior)

    def data_status(self, data: Data) -> Array:
        """Whether the likelihood can be evaluated."""
        counts = data.counts()
        return first_failure(
            flag(~(data.is_valid() & counts.marks_add_up()), Status.INVALID_DATA),
            flag(self._magnitude(data) > most_magnitude(counts.new.dtype), Status.OUT_OF_RANGE),
        )

    def status(self, data: Data) -> Array:
        counts, tail = data.counts(), self.sizes(data)["N"]
        recaptures = self.recaptures(counts)
        valid = self.p.is_valid() & self.N.is_valid() & (tail.bound >= counts.seen)
        valid &= True if recaptures is None else recaptures[0].is_valid()
        return first_failure(
            flag(~valid, Status.INVALID_DATA),
            self.data_status(data),
            flag(~tail.has_moment(0), Status.IMPROPER_POSTERIOR),
        )

    def init(self, key: Array, data: Data) -> ClosedState:
        bits, counts = stream(key), data.counts()
        kernel: Any
        if self.is_conjugate:
            unseen, logit, kernel = conjugate.start(bits.branch(0), self.problem(data))
        else:
            kernel = standardised.start(bits.branch(0), self.layout(data))
            unseen, logit = kernel.unseen[0], kernel.logit[0]
        recaptures = self.recaptures(counts)
        again = (
            None if recaptures is None else conjugate.scatter(bits.branch(1), *recaptures, unseen)
        )
        return ClosedState(counts.seen + unseen, logit, again, kernel, self.status(data))

    def step(self, key: Array, state: ClosedState, data: Data) -> tuple[ClosedState, Info]:
        bits, counts = stream(key), data.counts()
        unseen, logit, again, kernel = state.N - counts.seen, *state[1:4]
        if self.is_conjugate:
            problem = self.problem(data)
            unseen, logit, chance = conjugate.sweep(bits.branch(0), problem, unseen, logit, kernel)
            status = flag(unseen > 1e-3 * size.ceiling(unseen.dtype), Status.OUT_OF_RANGE)
        else:
            kernel = kernel._replace(unseen=unseen[None], logit=logit[None])
            kernel, status, chance = standardised.sweep(bits.branch(0), self.layout(data), kernel)
            unseen, logit = kernel.unseen[0], kernel.logit[0]
        if (recaptures := self.recaptures(counts)) is not None:
            again = conjugate.refresh(bits.branch(1), *recaptures, unseen, again)
        status = first_failure(state.status, status)
        return ClosedState(counts.seen + unseen, logit, again, kernel, status), Info(status, chance)

    def started_at(
        self, key: Array, state: ClosedState, values: dict[str, Array], data: Data
    ) -> tuple[ClosedState, Array]:
        seen, N = data.counts().seen, values.get("N", state.N)
        logit, kernel = state.logit, state.kernel
        if self.is_conjugate:
            # The sweep begins with N given p, so p must agree with N.
            problem = self.problem(data)
            logit = conjugate.scatter(stream(key), problem.law, problem.groups, N - seen)
        else:
            hyper = laws.hyperparameters(self.layout(data).prior, kernel.hyper, values)
            kernel = kernel._replace(hyper=hyper)
        logit = given_logit(values, "p", logit)
        again = given_logit(values, "recapture", state.recapture_logit)
        possible = are_sizes(N, seen, self.bound(data)) & are_logits(logit, again)
        return ClosedState(N, logit, again, kernel, state.status), possible

    def adapt(self, state: ClosedState) -> ClosedState:
        return (
            state if self.is_conjugate else state._replace(kernel=standardised.adapt(state.kernel))
        )

    def record(self, state: ClosedState, data: Data) -> dict[str, Array]:
        logits = {"p": state.logit, "recapture": state.recapture_logit}
        kept = {name: self.shaped(jax.nn.sigmoid(x)) for name, x in logits.items() if x is not None}
        if laws.is_hierarchical(self.p):
            kept |= laws.recorded(self.layout(data).prior, *state.kernel.hyper)
        return {"N": state.N} | kept

    def captures(self, draw: dict[str, Array], occasions: int) -> Captures:
        first = jnp.broadcast_to(draw["p"], (1, occasions))
        again = first
        if "recapture" in draw:
            again = first.at[0, 1:].set(draw["recapture"])
        return Captures(jnp.ones(1, first.dtype), first, again)

    def parameters(self, data: Data) -> int:
        counts = data.counts()
        recaptures = self.recaptures(counts)
        return (
            1 + len(self.groups(counts).caught) + (len(recaptures[1].caught) if recaptures else 0)
        )

    def shaped(self, by_group: Array) -> Array:
        """Values per group as they are reported: a scalar if there is one group by design."""
        return by_group if self.varies_by_occasion else by_group[..., 0]

    def labels(self, name: str, shape: tuple[int, ...]) -> list[str]:
        if name == "recapture" and shape:
            return [f"recapture[{index + 2}]" for index in range(shape[0])]
        return super().labels(name, shape)


class BehaviouralModel(ClosedModel):
    """Recaptures have probabilities of their own, and so say nothing about N."""

    responds_to_capture = True
    recapture: Beta | None = None

    def recaptures(self, counts: Counts) -> tuple[Beta, Groups] | None:
        if counts.recaptured is None or counts.occasions == 1:
            return None
        caught, marked = counts.recaptured[1:], counts.at_large[1:]
        groups = Groups(caught, jnp.zeros_like(caught), marked - caught)
        groups = groups if self.varies_by_occasion else groups.pooled()
        prior = self.recapture or (self.p if isinstance(self.p, Beta) else Beta(1, 1))
        # Nothing can be recaptured on the first occasion, so a value given for it is dropped.
        every = (counts.occasions,) if self.varies_by_occasion else None
        prior = jax.tree.map(lambda value: value[1:] if jnp.shape(value) == every else value, prior)
        return per_group(prior, groups), groups


_FEW_RECAPTURES = {
    Status.IMPROPER_POSTERIOR: "there are too few recaptures to limit N. Bound N (--n-max), or use "
    "a Poisson prior on N, or a Beta(a, b) prior on p with a larger a",
    Status.NO_ESTIMATE: "without recaptures the likelihood rises for ever with N. Only a "
    "Bayesian fit with an informative prior can say more",
}
_NO_DEPLETION = {
    Status.IMPROPER_POSTERIOR: "first captures alone cannot limit N under these priors. Use "
    "Beta(a, b) and 1/N^delta with a + delta above 1, or bound N (--n-max), or use a Poisson prior",
    Status.NO_ESTIMATE: "the new captures do not decline (Seber and Whale's criterion), so the "
    "likelihood rises for ever with N. Only a Bayesian fit with an informative prior can say more",
}


class M0(ClosedModel):
    """One capture probability for all animals and occasions.

    Attributes:
        p: the prior on that probability, with scalar parameters.
        N: the prior on the size.
    """

    p: CapturePrior = Beta(1, 1)
    N: SizePrior = PowerLaw(1)
    needs, advice = "recaptures", _FEW_RECAPTURES
    varies_by_occasion, responds_to_capture = False, False


class Mt(ClosedModel):
    """A capture probability for each occasion.

    Attributes:
        p: the prior on those; its parameters are scalars or have shape (occasions,).
        N: the prior on the size.
    """

    p: CapturePrior = Beta(0, 1)
    N: SizePrior = PowerLaw(1)
    needs, advice = "recaptures", _FEW_RECAPTURES
    varies_by_occasion, responds_to_capture = True, False


class Mb(BehaviouralModel):
    """One probability of first capture and another of recapture.

    Attributes:
        p: the prior on the first, with scalar parameters.
        N: the prior on the size.
        recapture: the prior on the second; by default `p` if that is a Beta, else uniform.
    """

    p: CapturePrior = Beta(1, 1)
    N: SizePrior = PowerLaw(1)
    advice = _NO_DEPLETION
    varies_by_occasion = False


class Mtb(BehaviouralModel):
    """Free probabilities of first capture and of recapture on each occasion.

    Attributes:
        p: the prior on first capture; its parameters are scalars or have shape (occasions,).
        N: the prior on the size.
        recapture: the prior on recapture; by default `p` if that is a Beta, else uniform.
    """

    p: CapturePrior = Beta(0.25, 1)
    N: SizePrior = PowerLaw(1)
    varies_by_occasion = True
    caveats = {
        "prior_identifies": "Under Mtb only the prior on p identifies N: no amount of data "
        "overrules it. Try other priors, and report the one you used."
    }
    advice = {
        Status.IMPROPER_POSTERIOR: "first captures alone cannot limit N under these priors. Use "
        "Beta(a, b) and 1/N^delta with occasions * a + delta above 1, or bound N (--n-max)"
    }


class Removal(ClosedModel):
    """Mb on first captures alone, for animals that are removed when caught.

    Attributes:
        p: the prior on the capture probability, with scalar parameters.
        N: the prior on the size before the first removal.
    """

    p: CapturePrior = Beta(1, 1)
    N: SizePrior = PowerLaw(1)
    advice = _NO_DEPLETION
    varies_by_occasion, responds_to_capture = False, True
    name = "removal"
