"""Parameters on their natural scale, and the unconstrained coordinates that stand for them."""

import contextlib
import dataclasses
import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logit

from crjax.numerics.elementary import softplus
from crjax.types.priors import Prior, ProbabilityPrior, Tabulated
from crjax.types.pytree import DType, Numbers
from crjax.types.status import Error

Params: TypeAlias = dict[str, Array]


class Range(NamedTuple):
    """An end is None if there is none."""

    low: Numbers = None
    high: Numbers = None


_RANGES = {"identity": Range(), "log": Range(0), "logit": Range(0, 1), "simplex": Range(0, 1)}


@dataclasses.dataclass(frozen=True, eq=False)
class Parameter:
    """One parameter of a `Likelihood`: a number, or an array of them.

    Attributes:
        link: "identity" for any real number, "log" for a positive one, "logit" for a probability,
            or "simplex" for shares that sum to 1 along the last axis.
        shape: () for a single number.
        prior: on the natural scale; a NumPyro distribution, or one of crjax's priors on
            probabilities. Without one, only maximum likelihood applies.
    """

    link: str
    shape: tuple[int, ...] = ()
    prior: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.link, str) or self.link not in _RANGES:
            raise Error(f"a link is {', '.join(_RANGES)}, not {self.link!r}")
        shape = self.shape if isinstance(self.shape, tuple | list) else (self.shape,)
        if not all(isinstance(n, numbers.Integral) and n >= 0 for n in shape):
            raise Error(
                "a shape holds whole numbers that are known in advance, such as data.occasions or "
                f"a field that is annotated int, not {self.shape!r}"
            )
        vars(self)["shape"] = tuple(map(int, shape))
        if self.link == "simplex" and not (self.shape and self.shape[-1]):
            raise Error("a simplex needs a shape, whose last axis sums to 1")
        if self.prior is not None and (
            isinstance(self.prior, type) or not hasattr(self.prior, "log_prob")
        ):
            raise Error(f"a prior is a distribution such as dist.Beta(1, 1), not {self.prior!r}")


def allows(parameter: Parameter, value: np.ndarray) -> bool:
    low, high = _RANGES[parameter.link]
    inside = np.isfinite(value) & (low is None or value >= low) & (high is None or value <= high)
    return bool(inside.all() and (parameter.link != "simplex" or np.allclose(value.sum(-1), 1)))


class _Block(NamedTuple):
    """One parameter, which lies in this range."""

    parameter: Parameter
    range: Range

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its coordinates. The last share of a simplex has none."""
        shape = self.parameter.shape
        return (*shape[:-1], shape[-1] - 1) if self.parameter.link == "simplex" else shape

    def natural(self, x: Array) -> Array:
        if self.parameter.link == "simplex":
            return jax.nn.softmax(_with_last(x))
        return self.from_link(x)

    def from_link(self, x: Array) -> Array:
        low, high = self._ends(x)
        if low is None:
            return x if high is None else high - jnp.exp(x)
        return low + (jnp.exp(x) if high is None else (high - low) * jax.nn.sigmoid(x))

    def on_link_scale(self, x: Array) -> Array:
        """A value for each element: its coordinate, or the logit of a share."""
        return logit(self.natural(x)) if self.parameter.link == "simplex" else x

    def log_prior(self, x: Array) -> Array:
        """On the natural scale."""
        with as_numpyro_needs():
            return self.parameter.prior.log_prob(self.natural(x)).sum().astype(x.dtype)

    def log_jacobian(self, x: Array) -> Array:
        if self.parameter.link == "simplex":
            return jax.nn.log_softmax(_with_last(x)).sum()
        low, high = self._ends(x)
        if low is None or high is None:
            return jnp.zeros((), x.dtype) if low is high else x.sum()
        return (jnp.log(high - low) + x - 2 * softplus(x)).sum()

    def coordinates(self, value: Array) -> Array:
        if self.parameter.link == "simplex":
            return jnp.log(value[..., :-1] / value[..., -1:])
        low, high = self._ends(value)
        if low is None:
            return value if high is None else jnp.log(high - value)
        return jnp.log(value - low) if high is None else logit((value - low) / (high - low))

    def _ends(self, like: Array) -> list[Numbers]:
        return [None if end is None else _shaped(end, like) for end in self.range]


@contextlib.contextmanager
def as_numpyro_needs() -> Iterator[None]:
    """Its distributions broadcast and promote freely, which a strict caller would forbid."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def _shaped(value: Numbers, like: Array) -> Array:
    return jnp.broadcast_to(jnp.asarray(value).astype(like.dtype), like.shape)


def _with_last(x: Array) -> Array:
    return jnp.concatenate([x, jnp.zeros((*x.shape[:-1], 1), x.dtype)], -1)


@dataclasses.dataclass(frozen=True, eq=False)
class Coordinates:
    """All the parameters as one vector x, which may take any real values."""

    blocks: dict[str, _Block]
    dtype: DType

    @classmethod
    def of(cls, parameters: Mapping[str, Parameter], dtype: DType) -> "Coordinates":
        """Over the whole range of each link."""
        for name, parameter in parameters.items():
            if parameter.prior is not None:
                _check_shape(name, parameter)
        return cls({name: _Block(p, _RANGES[p.link]) for name, p in parameters.items()}, dtype)

    def within_priors(self) -> "Coordinates":
        """Over the range of each prior, which may be narrower."""
        blocks = {
            name: _Block(parameter, _range_of_prior(name, parameter))
            for name, (parameter, _) in self.blocks.items()
        }
        return Coordinates(blocks, self.dtype)

    @property
    def count(self) -> int:
        return sum(math.prod(block.shape) for block in self.blocks.values())

    @property
    def is_unbounded(self) -> np.ndarray:
        """Which coordinates are parameters themselves, and so have the user's units."""
        each = [
            np.full(math.prod(block.shape), block.range.low is block.range.high)
            for block in self.blocks.values()
        ]
        return np.concatenate(each)

    def split(self, x: Array) -> Params:
        ends = np.cumsum([math.prod(block.shape) for block in self.blocks.values()])
        parts = zip(self.blocks.items(), jnp.split(x, ends[:-1]), strict=True)
        return {name: part.reshape(block.shape) for (name, block), part in parts}

    def natural(self, x: Array) -> Params:
        return {name: self.blocks[name].natural(own) for name, own in self.split(x).items()}

    def on_link_scale(self, x: Array) -> Params:
        return {name: self.blocks[name].on_link_scale(own) for name, own in self.split(x).items()}

    def at(self, params: Mapping[str, Numbers]) -> Array:
        """The x of these values."""
        each = [
            block.coordinates(_shaped(params[name], jnp.zeros(block.parameter.shape, self.dtype)))
            for name, block in self.blocks.items()
        ]
        return jnp.concatenate([own.ravel() for own in each])

    def centre(self) -> Array:
        """The x of each prior's mean where that is known, and otherwise 0."""
        means = {name: _mean(block.parameter.prior) for name, block in self.blocks.items()}
        x = self.at(means)
        return jnp.where(jnp.isfinite(x), x, 0)

    def log_prior(self, x: Array) -> Array:
        """The density of x."""
        total = jnp.zeros((), self.dtype)
        for name, own in self.split(x).items():
            block = self.blocks[name]
            total += block.log_prior(own) + block.log_jacobian(own)
        return total


def _mean(prior: Any) -> Numbers:
    try:
        with as_numpyro_needs():
            return prior.mean
    except (AttributeError, NotImplementedError):
        return np.nan


def _range_of_prior(name: str, parameter: Parameter) -> Range:
    prior, link = parameter.prior, parameter.link
    if prior is None:
        raise Error(f"{name} has no prior, so only the method mle applies")
    support = getattr(prior, "support", None)
    while hasattr(support, "base_constraint"):
        support = support.base_constraint  # type: ignore[union-attr]
    is_discrete = getattr(support, "is_discrete", isinstance(prior, Prior))
    is_simplex = "simplex" in type(support).__name__.lower()
    if isinstance(prior, ProbabilityPrior):
        is_discrete, own = False, Range(0, 1)
    else:
        own = Range(*(_end(support, side) for side in ("lower_bound", "upper_bound")))
    if is_discrete:
        raise Error(f"{name} is continuous, but its prior is on whole numbers")
    if is_simplex != (link == "simplex"):
        raise Error(f"{name}: the link simplex and a prior such as Dirichlet need each other")
    if is_simplex:
        return _RANGES[link]
    low, high = _RANGES[link]
    if _passes(own.low, low, np.less) or _passes(own.high, high, np.greater):
        raise Error(
            f"the prior of {name} allows values that its link, {link}, does not. A prior is on the "
            "natural scale; for one on the scale of the link, use the link identity and transform "
            "the value yourself"
        )
    return own


def _end(support: object, side: str) -> Numbers:
    end: Numbers = getattr(support, side, None)
    is_known = end is not None and not isinstance(end, jax.core.Tracer)
    return None if is_known and np.all(np.isinf(end)) else end


def _passes(end: Numbers, limit: Numbers, beyond: np.ufunc) -> bool:
    if limit is None or isinstance(end, jax.core.Tracer):
        return False
    return end is None or bool(np.any(beyond(end, limit)))


def _check_shape(name: str, parameter: Parameter) -> None:
    own, shape = shape_of_prior(parameter.prior), parameter.shape
    if own != shape[len(shape) - len(own) :]:
        raise Error(f"{name} has the shape {shape}, but its prior has the shape {own}")


def shape_of_prior(prior: Any) -> tuple[int, ...]:
    """That of one draw."""
    if isinstance(prior, Tabulated):
        return ()
    if isinstance(prior, Prior):
        return np.broadcast_shapes(*map(np.shape, jax.tree.leaves(prior)))
    return (*prior.batch_shape, *prior.event_shape)
