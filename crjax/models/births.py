"""Populations that gain animals and lose none (Chen, Lee, Hsieh and Ungchusak 1999).

The prior is flat on N[1] <= ... <= N[s]. Each occasion's new captures are binomial out of the
animals not yet marked, so given the probabilities the sizes form a chain.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.models import conjugate, ordered, size
from crjax.models.base import Info, Model, Tail, are_logits, are_sizes, given_logit
from crjax.models.closed import M0, Mb, Mt, Mtb, most_magnitude
from crjax.models.groups import Groups, per_group
from crjax.models.ordered import Rungs
from crjax.types.data import Data
from crjax.types.priors import Beta, Flat
from crjax.types.pytree import cast
from crjax.types.status import Error, Status, first_failure, flag
from crjax.updates.bits import stream


class BirthsState(NamedTuple):
    N: Array
    """Shape (occasions,)."""
    logit: Array
    recapture_logit: Any
    jumps: Any
    status: Array


class BirthsModel(Model):
    p: Beta
    N: Flat = Flat()

    closed: ClassVar[Any]
    """The model that this one becomes when there are no births."""
    accepts_losses = False

    @property
    def methods(self) -> tuple[str, ...]:
        return ("exact", "gibbs")

    def _work(self, method: str) -> float:
        return 5 if method == "gibbs" else 50 if self.closed.varies_by_occasion else 1000

    def _closed(self) -> Any:
        return self.closed(**{name: value for name, value in vars(self).items() if name != "N"})

    def recaptures(self, data: Data) -> tuple[Beta, Groups] | None:
        return self._closed().recaptures(data.counts())

    def rungs(self, data: Data) -> Rungs:
        counts, closed = data.counts(), self._closed()
        law = per_group(self.p, closed.groups(counts))
        seen = jnp.cumsum(counts.new)
        if closed.responds_to_capture:
            return Rungs(counts.new, seen, counts.new, seen, law)
        return Rungs(counts.new, seen, counts.caught, counts.caught, law)

    def bound(self, data: Data) -> Array:
        seen = data.counts().seen
        return seen + cast(self.N, seen.dtype).room(seen)

    def tail_exponent(self, data: Data) -> Array:
        """A size can grow large only with all later ones, so the worst final run decides."""
        rungs = self.rungs(data)
        slack = rungs.caught - rungs.new - 1
        if rungs.shares_p:
            return jnp.full_like(slack, 1) + slack.sum() + rungs.law.a[0]
        return 1 + jax.lax.cummin(jax.lax.cumsum(slack + rungs.law.a, reverse=True))

    def sizes(self, data: Data) -> dict[str, Tail]:
        return {"N": Tail(self.tail_exponent(data), self.bound(data))}

    def tails(self, data: Data) -> dict[str, Tail]:
        return self.sizes(data) | {"births": Tail(self.tail_exponent(data)[1:], self.bound(data))}

    def _magnitude(self, data: Data) -> Array:
        rungs = self.rungs(data)
        return rungs.caught.sum() + rungs.law.a.sum()

    def suits_float32(self, data: Data) -> Array:
        tail = self.sizes(data)["N"]
        # The truncated updates are right in float32 only up to 1e6.
        return (tail.has_moment(0) & ((tail.exponent > 8) | (tail.bound <= 1e6))).all() & (
            self._magnitude(data) <= 3e3
        )

    def status(self, data: Data) -> Array:
        counts = data.counts()
        recaptures = self.recaptures(data)
        valid = (
            data.is_valid()
            & self.p.is_valid()
            & self.N.is_valid()
            & (self.bound(data) >= counts.seen)
        )
        valid &= True if recaptures is None else recaptures[0].is_valid()
        valid &= ~counts.has_losses()
        return first_failure(
            flag(~valid, Status.INVALID_DATA),
            flag(self._magnitude(data) > most_magnitude(counts.new.dtype), Status.OUT_OF_RANGE),
            flag(~self.sizes(data)["N"].has_moment(0).all(), Status.IMPROPER_POSTERIOR),
        )

    def _ceiling(self, data: Data) -> Array:
        bound = self.bound(data)
        return jnp.minimum(bound, size.ceiling(bound.dtype) ** 0.5)

    def init(self, key: Array, data: Data) -> BirthsState:
        bits = stream(key)
        sizes, logit, jumps = ordered.start(bits.branch(0), self.rungs(data), self._ceiling(data))
        recaptures = self.recaptures(data)
        again = (
            None if recaptures is None else conjugate.scatter(bits.branch(1), *recaptures, sizes[0])
        )
        return BirthsState(sizes, logit, again, jumps, self.status(data))

    def step(self, key: Array, state: BirthsState, data: Data) -> tuple[BirthsState, Info]:
        bits, again = stream(key), state.recapture_logit
        sizes, logit, moved, status = ordered.sweep(
            bits.branch(0), self.rungs(data), self._ceiling(data), state.N, state.logit, state.jumps
        )
        if (recaptures := self.recaptures(data)) is not None:
            again = conjugate.refresh(bits.branch(1), *recaptures, sizes[0], again)
        status = first_failure(state.status, status)
        return BirthsState(sizes, logit, again, state.jumps, status), Info(status, moved)

    def started_at(
        self, key: Array, state: BirthsState, values: dict[str, Array], data: Data
    ) -> tuple[BirthsState, Array]:
        if "births" in values and "N" not in values:
            raise Error('the births follow from the sizes; give "N"')
        rungs, sizes = self.rungs(data), values.get("N", state.N)
        a, b = rungs.conditional(sizes)
        logit = given_logit(values, "p", jnp.log(a / b))
        again = given_logit(values, "recapture", state.recapture_logit)
        possible = are_sizes(sizes, rungs.seen, self.bound(data)) & jnp.all(jnp.diff(sizes) >= 0)
        possible &= are_logits(logit, again)
        return state._replace(N=sizes, logit=logit, recapture_logit=again), possible

    def record(self, state: BirthsState, data: Data) -> dict[str, Array]:
        """`births[j]` arrive between occasions j and j + 1."""
        logits = {"p": state.logit, "recapture": state.recapture_logit}
        shaped = self._closed().shaped
        kept = {name: shaped(jax.nn.sigmoid(x)) for name, x in logits.items() if x is not None}
        return {"N": state.N, "births": jnp.diff(state.N)} | kept

    def labels(self, name: str, shape: tuple[int, ...]) -> list[str]:
        return self._closed().labels(name, shape)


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
    name, needs, closed = "births-M0", "recaptures", M0
    advice = _advice("a + recaptures above the number of occasions")


class BirthsMt(BirthsModel):
    """Births only, with a capture probability for each occasion. Only the prior identifies N[1].

    Attributes:
        p: the prior on those; its parameters are scalars or have shape (occasions,).
        N: `Flat`, with or without a bound on the last size.
    """

    p: Beta = Beta(1, 1)
    name, needs, closed = "births-Mt", "recaptures", Mt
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
    name, closed, defaults = "births-Mb", Mb, {"thin": 2}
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
    name, closed, caveats = "births-Mtb", Mtb, Mtb.caveats
    advice = _advice("a above 1")
