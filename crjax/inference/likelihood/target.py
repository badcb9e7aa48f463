"""A model and one data set, as functions of unconstrained coordinates."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.inference.likelihood.parameters import Coordinates, Params
from crjax.numerics.maximiser import differentiated
from crjax.types.data import Data, Histories, OneList
from crjax.types.priors import SizePrior
from crjax.types.pytree import cast, float_dtype


class Target(NamedTuple):
    """With N, the whole likelihood is N! / unseen! exp(log_likelihood + unseen log_missed)."""

    coordinates: Coordinates
    log_likelihood: Callable[[Params], Array]
    log_missed: Callable[[Params], Array] | None
    """None if the model has no N."""
    derived: Callable[[Params], Params]
    seen: Array
    size_prior: SizePrior
    starts: Array | None = None
    """A family's own, where its coordinates are of unit scale. Each row ends in a number unseen."""

    @property
    def has_size(self) -> bool:
        return self.log_missed is not None

    def within_priors(self) -> "Target":
        return self._replace(coordinates=self.coordinates.within_priors())

    def at(self, x: Array) -> tuple[Array, Array]:
        """The log likelihood of the histories seen, and the log chance of being missed."""
        params = self.coordinates.natural(x)
        log_missed = self.log_missed(params) if self.log_missed else jnp.zeros_like(self.seen)
        return self.log_likelihood(params), log_missed

    def estimands(self, x: Array, unseen: Array) -> Params:
        found = {"N": self.seen + unseen} if self.has_size else {}
        found |= self.coordinates.natural(x)
        return found | self.derived(found)

    def scales(self, x: Array) -> Array:
        """For each coordinate in the user's units, the SD that one animal would leave it; else 1.

        Dividing by these makes the maximiser indifferent to the units of a covariate.
        """
        is_unbounded = self.coordinates.is_unbounded
        if not is_unbounded.any():
            return jnp.ones_like(x)
        information = differentiated(lambda x: self.at(x)[0])(x).information
        scales = jax.lax.rsqrt(abs(jnp.diagonal(information)) / self.seen)
        return jnp.where(is_unbounded & (scales > 0) & (scales < 1e7), scales, 1)


def nudges(starts: int, coordinates: int) -> np.ndarray:
    """Fixed offsets of the starts. Even the first has some, so that classes do not begin alike."""
    normal = np.random.default_rng(0).standard_normal((starts, coordinates))
    return normal * np.where(np.arange(starts) == 0, 0.1, 1.0)[:, None]


def as_models_see_them(data: Data) -> Data:
    """In floats, with a real row in place of each that only pads, whose log could be infinite."""
    data = cast(data, float_dtype(data))
    if not isinstance(data, Histories | OneList):
        return data
    rows, frequencies = data.weighted()
    is_real = (rows > 0).reshape(len(rows), -1).any(1)

    def filled(values: Array) -> Array:
        keeps = jnp.expand_dims(is_real, tuple(range(1, values.ndim)))
        return jnp.where(keeps, values, values[is_real.argmax()][None])

    changes = {"patterns" if isinstance(data, Histories) else "times": rows}
    changes = jax.tree.map(filled, changes | {"covariates": data.covariates})
    return data.replace(frequencies=frequencies, **changes)
