"""Mh, Mth, Mbh, Mtbh and Mtb-additive (Gosky 2004, chapter 2).

Animals fall into classes, ordered from the hardest to catch to the easiest in every probability.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.models import hamiltonian, size
from crjax.models.base import Captures, Info, Model
from crjax.models.classes import Blocks, Table
from crjax.models.closed import most_magnitude
from crjax.models.hamiltonian import Point, Target
from crjax.types.data import Counts, Data, Histories
from crjax.types.priors import Beta, PowerLaw, SizePrior
from crjax.types.pytree import DType, Numbers, cast, static
from crjax.types.status import Error, Status, first_failure, flag
from crjax.updates.bits import stream

MOST_CLASSES = 20


class MixtureState(NamedTuple):
    N: Array
    point: Point
    status: Array


class MixtureModel(Model):
    p: Beta = Beta(0.5, 0.5)
    N: SizePrior = PowerLaw(0.5)

    varies_by_occasion: ClassVar[bool]
    responds_to_capture: ClassVar[bool]
    needs, accepts_losses = "histories", False
    defaults = {"warmup": 600}
    advice = {
        Status.IMPROPER_POSTERIOR: "a class that is almost never caught could be of any size. "
        "Bound N (--n-max), or use Beta priors with a larger a, or 1/N^delta with a larger delta"
    }

    @property
    def _classes(self) -> int:
        return getattr(self, "classes", 1)

    def _prior(self, name: str) -> Beta:
        """The prior on "weight" or "recapture"; by default that on p, averaged over occasions."""
        return getattr(self, name, None) or jax.tree.map(jnp.mean, self.p)

    def rules(self) -> dict[str, Numbers]:
        priors = [prior for prior in vars(self).values() if isinstance(prior, Beta)]
        return {
            "every Beta(a, b) needs a above 0 here": all(np.all(prior.a > 0) for prior in priors)
        }

    def _work(self, method: str) -> float:
        return 20 * self._classes if self.varies_by_occasion else 4 * self._classes

    def _trials(self, patterns: Any, xp: Any) -> list[Any]:
        """Hits and misses up to the first capture, and after it; `xp` is NumPy or JAX's NumPy."""
        marked = xp.minimum(xp.cumsum(patterns, 1) - patterns, 1) * int(self.responds_to_capture)
        parts = [
            outcome * phase
            for phase in (1 - marked, marked)
            for outcome in (patterns, 1 - patterns)
        ]
        return parts if self.varies_by_occasion else [part.sum(1, keepdims=True) for part in parts]

    def _rows(self, data: Data) -> tuple[list[Array], Array]:
        if not isinstance(data, Histories):
            raise Error(f"{self.name} needs whole capture histories")
        patterns, frequencies = data.weighted()
        t, trials, times = data.occasions, self._trials(patterns, jnp), patterns.sum(1)
        possible = (
            2**t - 1
            if self.varies_by_occasion
            else t * (t + 1) // 2
            if self.responds_to_capture
            else t
        )
        if possible > max(len(patterns), 64):
            return trials, frequencies
        # A short table of every possible row serves all data sets, which makes a batch faster.
        if self.varies_by_occasion:
            every = np.arange(1, 2**t)[:, None] >> np.arange(t) & 1
            codes = (patterns * jnp.asarray(2.0 ** np.arange(t), times.dtype)[None]).sum(1)
        else:
            spans = [
                (n, k)
                for n in range(1 if self.responds_to_capture else t, t + 1)
                for k in range(1, n + 1)
            ]
            every = np.array([[0] * (t - n) + [1] * k + [0] * (n - k) for n, k in spans])
            left = t - trials[1][:, 0] if self.responds_to_capture else 0
            codes = left * (left - 1) / 2 + times
        totals = jnp.zeros(possible + 1, times.dtype).at[codes.astype(jnp.int32)].add(frequencies)
        return cast(self._trials(every, np), times.dtype), totals[1:]

    def _priors(self, occasions: int, dtype: DType) -> Blocks:
        classes = self._classes
        if type(classes) is not int or not 1 <= classes <= MOST_CLASSES:
            raise Error(f"classes must be a whole number from 1 to {MOST_CLASSES}")
        if occasions < 2:
            raise Error(f"{self.name} needs at least two occasions")

        def spread(prior: Beta, length: int = 1) -> Beta:
            if any(jnp.shape(value) not in ((), (length,)) for value in vars(prior).values()):
                raise Error(f"a prior of {self.name} has several values where it needs {length}")
            return jax.tree.map(lambda value: jnp.broadcast_to(value, length), cast(prior, dtype))

        weight = spread(self._prior("weight"))
        by_occasion, responds = self.varies_by_occasion, self.responds_to_capture
        return Blocks(
            [spread(self.p, occasions if by_occasion else 1)] * classes,
            [spread(self._prior("recapture"))] * classes * (responds and not by_occasion),
            [weight, *[Beta(weight.b, weight.b)] * classes][: classes - 1],
            [spread(Beta(1, 1))] * (responds and by_occasion),
        )

    def target(self, data: Data) -> Target:
        seen = data.counts().seen
        priors = self._priors(data.occasions, seen.dtype)
        trials, frequencies = self._rows(data)
        trials, columns = trials[: 4 if self.responds_to_capture else 2], trials[0].shape[1]
        totals = [frequencies @ part for part in trials]
        repeats = jnp.full(columns, data.occasions / columns, seen.dtype)
        table = Table(trials, totals, frequencies, seen, repeats)
        return Target(priors, table, seen, cast(self.N, seen.dtype))

    def parameters(self, data: Data) -> int:
        priors = self._priors(data.occasions, np.float32)
        return 1 + sum(len(prior.a) for field in priors for prior in field)

    def tail_exponent(self, data: Data) -> Array:
        """N is large if the lowest classes are almost never caught and the rest almost empty."""
        counts, classes = data.counts(), self._classes
        weight = cast(self._prior("weight"), counts.new.dtype)
        hidden = self._priors(data.occasions, counts.new.dtype).first[0].a.sum()
        costs = [k * hidden + (classes - k) * weight.b for k in range(1, classes)]
        recaptures = 0 if self.responds_to_capture else counts.recaptured.sum()
        return jnp.stack([*costs, classes * hidden + recaptures]).min() + size.exponent(
            cast(self.N, hidden.dtype)
        )

    def bound(self, data: Data) -> Array:
        seen = data.counts().seen
        return seen + cast(self.N, seen.dtype).room(seen)

    def _magnitude(self, data: Data) -> Array:
        counts = data.counts()
        return counts.caught.sum() + cast(self.p.a, counts.new.dtype).sum()

    def suits_float32(self, data: Data) -> Array:
        return (self.bound(data) <= 1e6) & (self._magnitude(data) <= 8e3)

    def status(self, data: Data) -> Array:
        counts, tail = data.counts(), self.sizes(data)["N"]
        valid = data.is_valid() & self.N.is_valid() & (tail.bound >= counts.seen)
        valid &= ~counts.has_losses()
        for prior in (self.p, self._prior("recapture"), self._prior("weight")):
            valid &= prior.is_valid() & jnp.all(prior.a > 0)
        return first_failure(
            flag(~valid, Status.INVALID_DATA),
            flag(self._magnitude(data) > most_magnitude(counts.new.dtype), Status.OUT_OF_RANGE),
            flag(~tail.has_moment(0), Status.IMPROPER_POSTERIOR),
        )

    def init(self, key: Array, data: Data) -> MixtureState:
        target = self.target(data)
        unseen, point = hamiltonian.start(stream(key), target)
        return MixtureState(target.seen + unseen, point, self.status(data))

    def step(self, key: Array, state: MixtureState, data: Data) -> tuple[MixtureState, Info]:
        target = self.target(data)
        unseen, point = hamiltonian.sweep(stream(key), target, state.N - target.seen, state.point)
        escaped = flag(~(unseen < 1e-3 * size.ceiling(unseen.dtype)), Status.OUT_OF_RANGE)
        status = first_failure(state.status, escaped)
        return MixtureState(target.seen + unseen, point, status), Info(status, point.tuning.chance)

    def adapt(self, state: MixtureState) -> MixtureState:
        return state._replace(point=hamiltonian.adapt(state.point))

    def record(self, state: MixtureState, data: Data) -> dict[str, Array]:
        """ "p" has a row for each class; "effect" is added to it after a first capture."""
        first, again, log_weights, effect = state.point.parameters
        kept, p = {"N": state.N}, jax.nn.sigmoid(jnp.stack(first))
        if self.needs == "histories":
            kept |= {"weight": jnp.exp(jnp.concatenate(log_weights))}
        kept["p"] = p[0] if self.needs != "histories" else p if self.varies_by_occasion else p[:, 0]
        kept |= {"recapture": jax.nn.sigmoid(jnp.concatenate(again))} if again else {}
        return kept | ({"effect": effect[0][0]} if effect else {})

    def captures(self, draw: dict[str, Array], occasions: int) -> Captures:
        spread = lambda p: jnp.broadcast_to(
            p.reshape(self._classes, -1), (self._classes, occasions)
        )
        first, weights = spread(draw["p"]), draw.get("weight", jnp.ones(1, draw["p"].dtype))
        again = spread(draw["recapture"]) if "recapture" in draw else first + draw.get("effect", 0)
        return Captures(weights / weights.sum(), first, jnp.clip(again, 0, 1))


class _WithClasses(MixtureModel):
    _: dataclasses.KW_ONLY
    weight: Beta | None = None
    classes: int = static(default=2)
    caveats = {
        "prior_matters": "The data say little about animals that are rarely caught, so under "
        "heterogeneity the upper limit depends on the priors and on any bound."
    }


class Mh(_WithClasses):
    """Classes of animals, each with its own capture probability.

    Attributes:
        p: the prior on those, with scalar parameters.
        N: the prior on the size.
        weight: Beta(a, b) makes the class weights Dirichlet(a, b, ..., b); by default `p`.
        classes: how many there are.
    """

    varies_by_occasion, responds_to_capture = False, False


class Mth(_WithClasses):
    """A capture probability for each class and occasion.

    The fields are those of `Mh`; the parameters of `p` may have shape (occasions,).
    """

    varies_by_occasion, responds_to_capture = True, False


class Mbh(_WithClasses):
    """Probabilities of first capture and of recapture for each class.

    The fields are those of `Mh`, and the prior `recapture`, with scalar parameters; by default `p`.
    """

    recapture: Beta | None = None
    varies_by_occasion, responds_to_capture = False, True


class Mtbh(_WithClasses):
    """`Mth`, with one effect added to every probability after a first capture.

    The fields and shapes are those of `Mth`. The effect is uniform over the range that it can have.
    """

    varies_by_occasion, responds_to_capture = True, True


class MtbAdditive(MixtureModel):
    """`Mtbh` with one class, for which counts are enough.

    Attributes:
        p: the prior on first capture; its parameters are scalars or have shape (occasions,).
        N: the prior on the size.
    """

    name, needs = "Mtb-additive", "recaptures"
    varies_by_occasion, responds_to_capture = True, True

    def _rows(self, data: Data) -> tuple[list[Array], Array]:
        counts: Counts = data.counts()
        if counts.recaptured is None:
            raise self._without_recaptures()
        # With one class all the trials can stand in one row.
        unmarked = counts.seen - jnp.cumsum(counts.new)
        trials = counts.new, unmarked, counts.recaptured, counts.at_large - counts.recaptured
        return [part[None] for part in trials], jnp.ones_like(unmarked[:1])
