"""A population in strata (George and Robert 1991, section 5.3)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.models import laws, standardised
from crjax.models.base import Info, Model, Tail, are_logits, are_sizes, given_logit
from crjax.models.closed import M0, Mt, most_magnitude
from crjax.models.standardised import Layout, Point
from crjax.types.data import Data, Strata, padded
from crjax.types.priors import CapturePrior, PowerLaw, SizePrior
from crjax.types.pytree import cast, static
from crjax.types.status import Error, Status, first_failure, flag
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
    name, needs = "stratified", "strata"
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

    def _work(self, method: str) -> float:
        return 20

    def layout(self, data: Data) -> Layout:
        if not isinstance(data, Strata):
            raise Error("the stratified model needs Strata; in a file, a column named stratum")
        parts = [part.counts() for part in data.parts]
        seen = jnp.stack([part.seen for part in parts])
        groups = padded([(Mt() if self.by_occasion else M0()).groups(part) for part in parts])

        def spread(shape: tuple[int, ...], value: Array) -> Array:
            value = value.reshape(value.shape + (1,) * (len(shape) - value.ndim))
            if value.ndim > len(shape) or any(
                n not in (1, m) for n, m in zip(value.shape, shape, strict=True)
            ):
                raise Error(
                    f"a prior's parameter has {value.size} values, which do not fit the shape "
                    f"{shape} (strata, probabilities)"
                )
            return jnp.broadcast_to(value, shape)

        prior, size_prior = cast((self.p, self.N), seen.dtype)
        shape = () if laws.is_hierarchical(prior) else groups.caught.shape
        prior = jax.tree.map(lambda value: spread(shape, value), prior)
        return Layout(
            seen, jax.tree.map(lambda value: spread(seen.shape, value), size_prior), groups, prior
        )

    def sizes(self, data: Data) -> dict[str, Tail]:
        layout = self.layout(data)
        each = Tail(layout.tail_exponents(), layout.seen + layout.rooms)
        bound = each.bound.sum()
        heaviest = jnp.where(
            (each.bound < jnp.inf) & (bound == jnp.inf), jnp.inf, each.exponent
        ).min()
        return {"N": Tail(heaviest, bound), "strata": each}

    def _magnitude(self, data: Data) -> Array:
        layout = self.layout(data)
        return layout.groups.caught.sum() + laws.sharpness(layout.prior)

    def suits_float32(self, data: Data) -> Array:
        return self.sizes(data)["strata"].contained & (self._magnitude(data) <= 8e3)

    def status(self, data: Any) -> Array:
        layout, each = self.layout(data), self.sizes(data)["strata"]
        valid = (
            data.is_valid()
            & layout.prior.is_valid()
            & self.N.is_valid()
            & jnp.all(layout.rooms >= 0)
        )
        for part in data.parts:
            valid &= part.counts().marks_add_up()
        return first_failure(
            flag(~valid, Status.INVALID_DATA),
            flag(self._magnitude(data) > most_magnitude(layout.seen.dtype), Status.OUT_OF_RANGE),
            flag(~each.has_moment(0).all(), Status.IMPROPER_POSTERIOR),
        )

    def init(self, key: Array, data: Data) -> StratifiedState:
        layout = self.layout(data)
        point = standardised.start(stream(key), layout)
        return StratifiedState((layout.seen + point.unseen).sum(), point, self.status(data))

    def step(self, key: Array, state: StratifiedState, data: Data) -> tuple[StratifiedState, Info]:
        layout = self.layout(data)
        point, status, moves = standardised.sweep(stream(key), layout, state.point)
        status = first_failure(state.status, status)
        return StratifiedState((layout.seen + point.unseen).sum(), point, status), Info(
            status, moves
        )

    def started_at(
        self, key: Array, state: StratifiedState, values: dict[str, Array], data: Data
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
        sizes = {"N": state.N, "strata": layout.seen + point.unseen}
        return (
            sizes
            | {"p": p if self.by_occasion else p[:, 0]}
            | laws.recorded(layout.prior, *point.hyper)
        )

    def labels(self, name: str, shape: tuple[int, ...]) -> list[str]:
        return super().labels("N" if name == "strata" else name, shape)
