"""The stratified model: its priors, limits and advice."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.families.closed import laws, standardised, warnings
from crjax.families.closed.models import M0, Mt
from crjax.families.closed.standardised import Layout, Point
from crjax.families.stratified.design import StratifiedDesign
from crjax.inference.chains.starts import are_logits, are_sizes, given_logit
from crjax.inference.models import requirements
from crjax.inference.models.assumptions import assumptions
from crjax.inference.models.capabilities import Capabilities, Sampler, Values
from crjax.inference.models.limits import Tail, posterior_status
from crjax.inference.models.model import Info, Model
from crjax.inference.summary import Estimates
from crjax.types.data import Counts, Data, Strata, padded
from crjax.types.priors import CapturePrior, HierBeta, PowerLaw, SizePrior
from crjax.types.pytree import Tree, cast, static
from crjax.types.status import Error, Status, first_failure
from crjax.updates.bits import stream


class StratifiedState(NamedTuple):
    N: Array
    """The total."""
    point: Point
    status: Array


class Stratified(Model):
    """Strata, each with its own size. "N" is their total, and "N[s]" the size of stratum s.

    Attributes:
        p: a fixed prior makes the strata separate, and a hierarchy makes all their capture
            probabilities exchangeable. A fixed prior's parameters are scalars or have the shape
            (strata,) or (strata, occasions). The default is that of M0, or by occasion of Mt.
        N: the prior on each stratum's size; its parameters are scalars or have shape (strata,).
        by_occasion: whether each stratum has a capture probability for each occasion.
    """

    p: CapturePrior | None = None
    N: SizePrior = PowerLaw(1)
    by_occasion: bool = static(default=False)
    name = "stratified"
    requires = requirements.STRATA
    defaults = {"warmup": 300}
    advice = {
        Status.IMPROPER_POSTERIOR: "a stratum has too few recaptures to limit its size. Use a "
        "hierarchical prior on p, or a Poisson prior or a bound (--n-max) on the sizes",
        Status.OUT_OF_RANGE: "a stratum's size is all but unlimited. Bound it (--n-max), or use "
        "a firmer prior",
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.p is None:
            vars(self)["p"] = Mt.p if self.by_occasion else M0.p

    @property
    def assumes(self) -> str:  # type: ignore[override]
        return assumptions("t" * self.by_occasion, "each stratum was closed") + " within a stratum"

    @property
    def capabilities(self) -> Capabilities:
        sampler = Sampler(lambda data: self.layout(data).suits_float32(), self._started_at, work=20)
        return Capabilities(
            sampler=sampler, implied_design=_implied_design, warnings=self._warnings
        )

    def _warnings(self, data: Data, estimates: Estimates) -> dict[str, Array]:
        """Those that any stratum has as a closed population."""
        assert isinstance(data, Strata)
        effects = (Mt if self.by_occasion else M0).effects
        parts = zip(data.parts, estimates["strata"]["estimate"], strict=True)
        flags = [warnings.of_model(effects, part, {"estimate": N}, True) for part, N in parts]
        return jax.tree.map(lambda *raised: jnp.stack(raised).any(), *flags)

    def layout(self, data: Data) -> Layout:
        parts = _parts(data)
        seen = jnp.stack([part.seen for part in parts])
        each = Mt() if self.by_occasion else M0()
        groups = padded([each.groups(part) for part in parts])
        prior, size_prior = cast((self.p or each.p, self.N), seen.dtype)
        if isinstance(prior, HierBeta) and prior.rate is None:
            # A stratum's occasions act together, so with many the pooling must be gentler.
            most = 3 / groups.caught.shape[1] if self.by_occasion else 1000
            prior = cast(laws.ByVariation(most=most), seen.dtype)
        shape = () if laws.is_hierarchical(prior) else groups.caught.shape
        return Layout(seen, _spread(size_prior, seen.shape), groups, _spread(prior, shape))

    def sizes(self, data: Data) -> dict[str, Tail]:
        """The total has the heaviest tail of the strata; of the unbounded ones, if any are."""
        each = self.layout(data).tails()
        bound = each.bound.sum()
        counts = (each.bound == jnp.inf) | (bound < jnp.inf)
        heaviest = jnp.where(counts, each.exponent, jnp.inf).min()
        return {"N": Tail(heaviest, bound), "strata": each}

    def status(self, data: Data) -> Array:
        layout = self.layout(data)
        valid = layout.prior.is_valid() & self.N.is_valid() & jnp.all(layout.rooms >= 0)
        valid &= data.is_valid()
        for part in _parts(data):
            valid &= part.marks_add_up()
        return posterior_status(valid, layout.magnitude, layout.tails())

    def init(self, key: Array, data: Data) -> StratifiedState:
        layout = self.layout(data)
        point = standardised.start(stream(key), layout)
        return StratifiedState((layout.seen + point.unseen).sum(), point, self.status(data))

    def step(self, key: Array, state: StratifiedState, data: Data) -> tuple[StratifiedState, Info]:
        layout = self.layout(data)
        point, status, moves = standardised.sweep(stream(key), layout, state.point)
        status = first_failure(state.status, status)
        total = (layout.seen + point.unseen).sum()
        return StratifiedState(total, point, status), Info(status, moves)

    def _started_at(
        self, key: Array, state: StratifiedState, values: Values, data: Data
    ) -> tuple[StratifiedState, Array]:
        if "N" in values and "strata" not in values:
            raise Error('the total follows from the sizes of the strata; give "strata"')
        layout, point = self.layout(data), state.point
        sizes = values.get("strata", layout.seen + point.unseen)
        logit = jnp.where(layout.sampled, given_logit(values, "p", point.logit), point.logit)
        hyper = laws.hyperparameters(layout.prior, point.hyper, values)
        point = point._replace(unseen=sizes - layout.seen, logit=logit, hyper=hyper)
        possible = are_sizes(sizes, layout.seen, layout.seen + layout.rooms) & are_logits(logit)
        return state._replace(N=sizes.sum(), point=point), possible

    def adapt(self, state: StratifiedState) -> StratifiedState:
        return state._replace(point=standardised.adapt(state.point))

    def record(self, state: StratifiedState, data: Data) -> dict[str, Array]:
        layout, point = self.layout(data), state.point
        p = jnp.where(layout.sampled, jax.nn.sigmoid(point.logit), np.nan)
        return {
            "N": state.N,
            "strata": layout.seen + point.unseen,
            "p": p if self.by_occasion else p[:, 0],
            **laws.recorded(layout.prior, point.hyper),
        }

    def labels(self, name: str, shape: tuple[int, ...]) -> list[str]:
        return super().labels("N" if name == "strata" else name, shape)


def _parts(data: Data) -> list[Counts]:
    if not isinstance(data, Strata):
        raise Error("the stratified model needs Strata; in a file, a column named stratum")
    return [part.counts() for part in data.parts]


def _spread(prior: Tree, shape: tuple[int, ...]) -> Tree:
    """Each parameter at this shape; its own axes are the first ones."""

    def spread(value: Array) -> Array:
        value = value.reshape(value.shape + (1,) * (len(shape) - value.ndim))
        lengths = zip(value.shape, shape, strict=False)
        if value.ndim > len(shape) or any(own not in (1, wanted) for own, wanted in lengths):
            raise Error(
                f"a prior's parameter has {value.size} values, which do not fit the shape "
                f"{shape} (strata, probabilities)"
            )
        return jnp.broadcast_to(value, shape)

    return jax.tree.map(spread, prior)


def _implied_design(point: Values, data: Data) -> StratifiedDesign:
    occasions = [part.occasions for part in _parts(data)]
    return StratifiedDesign(point["strata"], point["p"], occasions)
