"""M0, Mt, Mb, Mtb and removal (Lee and Chen 1998; George and Robert 1991).

They share the likelihood N! / (N - seen)! times a product over `Groups`, and so one sampler.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.models import groups as grouped
from crjax.models import size
from crjax.models.base import Info, Model
from crjax.models.groups import Groups, per_group
from crjax.numerics.loops import over_rows, sum_rows
from crjax.numerics.elementary import log, softplus
from crjax.types.data import Counts, Data, sum_before
from crjax.types.priors import Beta, PowerLaw, SizePrior
from crjax.types.pytree import cast, choose
from crjax.types.status import Error, Status, by_precision, first_failure, flag
from crjax.updates.bits import Stream, normals, stream
from crjax.updates.jump import Jump, fit_jump


class ClosedState(NamedTuple):
    N: Array
    logit: Array
    """Of the capture probabilities, shape (groups,)."""
    recapture_logit: Array | None
    jump: Jump
    status: Array


class Problem(NamedTuple):
    """A model and a data set reduced to the shared likelihood."""

    seen: Array
    size_prior: SizePrior
    groups: Groups
    law: Beta

    @property
    def power(self) -> Array:
        """The likelihood, with the probabilities integrated out, falls as N^-power."""
        return (self.groups.caught.sum() - self.seen) + self.law.a.sum()

    def log_weight(self, unseen: Array) -> Array:
        """The log posterior of the number unseen, less a constant; elementwise."""
        total = sum_rows(
            lambda row: grouped.log_marginal(*row, unseen, self.seen + unseen),
            (self.law, self.groups),
        )
        return total + size.log_weight(self.size_prior, self.seen, unseen, self.power)

    def log_missed(self, logit: Array) -> Array:
        """The log of the chance that an animal is never caught."""
        return -sum_rows(lambda row: row[0] * softplus(row[1]), (self.groups.repeats, logit))


def rows_of(bits: Stream, *columns: Any) -> Any:
    """Columns for `over_rows`, led by the index that gives each row its own bits."""
    return jnp.arange(jax.tree.leaves(columns)[0].shape[0], dtype=jnp.uint32), *columns


def _refresh(bits: Stream, law: Beta, groups: Groups, unseen: Array, logit: Array) -> Array:
    def row(values: Any) -> tuple[None, Array]:
        index, law, group, logit = values
        return None, grouped.refresh(bits.at(index), law, group, unseen, logit)

    return over_rows(row, rows_of(bits, law, groups, logit))[1]


def _scatter(bits: Stream, law: Beta, groups: Groups, unseen: Array) -> Array:
    centre, spread = grouped.locate(law, groups, unseen)
    noise = normals(*bits.spread(centre.shape).uniforms(2, centre.dtype))[0]
    return jnp.where(law.a + groups.caught > 0, centre + jnp.minimum(spread, 1) * noise, -jnp.inf)


class ClosedModel(Model):
    p: Beta
    N: SizePrior

    varies_by_occasion: ClassVar[bool]
    responds_to_capture: ClassVar[bool]
    intervals = ("profile", "log-normal", "wald")

    @property
    def methods(self) -> tuple[str, ...]:
        identified = not (self.varies_by_occasion and self.responds_to_capture)
        return ("exact", "gibbs", "mle") if identified else ("exact", "gibbs")

    def groups(self, counts: Counts) -> Groups:
        """The trials that bear on N. Animals lost on capture take part in no later trial."""
        caught, missed = counts.new, counts.seen - counts.new - sum_before(counts.new)
        if not self.responds_to_capture:
            if counts.recaptured is None:
                raise Error(f"{self.name} needs recaptures; without them use the removal model")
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

    def tail_exponent(self, data: Data) -> Array:
        problem = self.problem(data)
        return problem.power + size.exponent(problem.size_prior)

    def bound(self, data: Data) -> Array:
        problem = self.problem(data)
        return problem.seen + problem.size_prior.room(problem.seen)

    def sufficient(self, data: Data) -> Array | None:
        if self.varies_by_occasion:
            return None
        seen, _, groups, _ = self.problem(data)
        status = self.data_status(data).astype(seen.dtype)
        return jnp.stack([status, seen, groups.caught[0], groups.missed[0]])

    def suits_float32(self, data: Data) -> Array:
        contained = (self.tail_exponent(data) >= 1.5) | (self.bound(data) <= 1e6)
        return contained & (self._magnitude(data) <= 5e3)

    def _magnitude(self, data: Data) -> Array:
        """Rounding errors in a log density grow with the captures, real and prior."""
        problem = self.problem(data)
        return problem.power + problem.seen

    def data_status(self, data: Data) -> Array:
        """Whether the likelihood can be evaluated."""
        counts = data.counts()
        valid = data.is_valid()
        if counts.at_large is not None:
            valid &= jnp.all(counts.at_large <= sum_before(counts.new))
        limit = by_precision(counts.new.dtype, 1e4, 1e11)
        return first_failure(
            flag(~valid, Status.INVALID_DATA),
            flag(self._magnitude(data) > limit, Status.OUT_OF_RANGE),
        )

    def status(self, data: Data) -> Array:
        counts = data.counts()
        recaptures = self.recaptures(counts)
        valid = self.p.is_valid() & self.N.is_valid() & (self.bound(data) >= counts.seen)
        valid &= True if recaptures is None else recaptures[0].is_valid()
        improper = (self.tail_exponent(data) <= 1) & (self.bound(data) == jnp.inf)
        return first_failure(
            flag(~valid, Status.INVALID_DATA),
            self.data_status(data),
            flag(improper, Status.IMPROPER_POSTERIOR),
        )

    def init(self, key: Array, data: Data) -> ClosedState:
        bits, problem = stream(key), self.problem(data)
        room = size.room(problem.size_prior, problem.seen)
        jump = fit_jump(problem.log_weight, room)
        unseen = jump.scatter(bits.branch(0).uniforms(1, room.dtype)[0], room)
        recaptures = self.recaptures(data.counts())
        return ClosedState(
            problem.seen + unseen,
            _scatter(bits.branch(1), problem.law, problem.groups, unseen),
            None if recaptures is None else _scatter(bits.branch(2), *recaptures, unseen),
            jump,
            self.status(data),
        )

    def step(self, key: Array, state: ClosedState, data: Data) -> tuple[ClosedState, Info]:
        """The papers' updates of N given p and of p given N, then a joint move of both."""
        bits, problem = stream(key), self.problem(data)
        seen, prior, groups, law = problem
        room = size.room(prior, seen)

        log_missed = problem.log_missed(state.logit)
        unseen = size.update(bits.branch(0), prior, seen, state.N - seen, log_missed)
        logit = _refresh(bits.branch(1), law, groups, unseen, state.logit)

        u, v, w = bits.branch(2).uniforms(3, seen.dtype)
        proposal, log_ratio = state.jump.propose(u, v, unseen, jnp.zeros_like(room), room)
        change, moved = over_rows(
            lambda row: grouped.transport(row[1], row[2], (row[0], unseen), (row[0], proposal)),
            (law, groups, logit),
        )
        log_ratio += change + size.log_ratio(prior, seen, proposal, unseen)
        unseen, logit = choose(log(w) < log_ratio, (proposal, moved), (unseen, logit))

        recaptures, recapture_logit = self.recaptures(data.counts()), state.recapture_logit
        if recaptures is not None and recapture_logit is not None:
            recapture_logit = _refresh(bits.branch(3), *recaptures, unseen, recapture_logit)

        escaped = flag(unseen > 1e-3 * size.ceiling(seen.dtype), Status.OUT_OF_RANGE)
        status = first_failure(state.status, escaped)
        state = ClosedState(seen + unseen, logit, recapture_logit, state.jump, status)
        return state, Info(status, jnp.exp(jnp.fmin(log_ratio, 0)))

    def record(self, state: ClosedState, data: Data) -> dict[str, Array]:
        logits = {"p": state.logit, "recapture": state.recapture_logit}
        return {"N": state.N} | {
            name: self.shaped(jax.nn.sigmoid(logit))
            for name, logit in logits.items()
            if logit is not None
        }

    def log_missed(self, draw: dict[str, Array], data: Data) -> Array:
        """The log of the chance that an animal is never caught, for one recorded draw."""
        return (self.groups(data.counts()).repeats * jnp.log1p(-draw["p"])).sum()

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

    p: Beta = Beta(1, 1)
    N: SizePrior = PowerLaw(1)
    needs, advice = "recaptures", _FEW_RECAPTURES
    varies_by_occasion, responds_to_capture = False, False


class Mt(ClosedModel):
    """A capture probability for each occasion.

    Attributes:
        p: the prior on those; its parameters are scalars or have shape (occasions,).
        N: the prior on the size.
    """

    p: Beta = Beta(0, 1)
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

    p: Beta = Beta(1, 1)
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

    p: Beta = Beta(0.25, 1)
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

    p: Beta = Beta(1, 1)
    N: SizePrior = PowerLaw(1)
    advice = _NO_DEPLETION
    varies_by_occasion, responds_to_capture = False, True
    name = "removal"
