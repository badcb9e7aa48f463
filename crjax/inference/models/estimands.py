"""What is estimated, and how its draws are summarised."""

from collections.abc import Container, Iterable

import jax.numpy as jnp
from jax import Array

from crjax.inference.models.limits import Tail
from crjax.numerics.elementary import log1p
from crjax.numerics.quantiles import count_quantiles, real_quantiles
from crjax.types.pytree import Pytree, static


class Estimand(Pytree):
    """A scalar or a vector: a size, which counts animals, or any other real number."""

    tail: Tail
    is_size: bool = static()

    def quantiles(self, draws: Array, levels: Array) -> Array:
        return (count_quantiles if self.is_size else real_quantiles)(draws, levels)

    def for_r_hat(self, draws: Array) -> Array:
        """A size can have a tail so heavy that variances say little."""
        return log1p(draws) if self.is_size else draws


def estimands(
    sizes: dict[str, Tail], recorded: Iterable[str], wanted: Container[str]
) -> dict[str, Estimand]:
    """The sizes among these recorded quantities, and the others that are wanted."""
    light = Tail(jnp.asarray(jnp.inf), jnp.asarray(jnp.inf))
    return {
        name: Estimand(sizes.get(name, light), is_size=name in sizes)
        for name in recorded
        if name in sizes or name in wanted
    }
