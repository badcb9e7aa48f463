"""The design of a closed population whose animals differ."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.inference.simulation import (
    MOST_ANIMALS,
    Replicate,
    Simulator,
    as_wanted,
    by_occasion,
    draw_each_animal,
)
from crjax.types.pytree import Numbers, Rules, cast, float_dtype, static
from crjax.updates.bits import stream


class LogisticDesign(Simulator):
    """A closed population whose animals differ (Gosky 2004, Table 2.14).

    logit p = mu + time[occasion] + behaviour, once caught, + heterogeneity * a standard normal.

    Attributes:
        N: the size. Each animal is simulated, so it is static.
        mu, behaviour, heterogeneity: scalars.
        time: shape (occasions,), or a scalar with `occasions`.
        occasions: needed only if `time` is a scalar.
    """

    N: int = static()
    mu: Numbers
    time: Numbers = 0.0
    behaviour: Numbers = 0.0
    heterogeneity: Numbers = 0.0
    occasions: int | None = static(default=None)
    kind = "logistic"

    def rules(self) -> Rules:
        scalars = self.mu, self.behaviour, self.heterogeneity
        is_size = type(self.N) is int and 1 <= self.N <= MOST_ANIMALS
        are_single = not any(map(np.ndim, scalars))
        return {
            f"N must be a whole number from 1 to {MOST_ANIMALS:,}": is_size,
            "mu, behaviour and heterogeneity must be single numbers": are_single,
            "every effect must be finite": np.isfinite(sum(scalars) + self.time),
        }

    def animals(self) -> int:
        return self.N

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        dtype = float_dtype(self)
        self = cast(self, dtype)
        bits = stream(key).spread((self.N,))
        time = by_occasion(self.time, self.occasions, "time")
        own = self.mu + self.heterogeneity * bits.branch(0).normal(dtype)

        def chance(occasion: Array, marked: Array) -> Array:
            return jax.nn.sigmoid(own + time[occasion] + jnp.where(marked, self.behaviour, 0))

        histories = draw_each_animal(bits.branch(1), chance, self.N, len(time), dtype)
        return Replicate(as_wanted(histories, animals), {"N": jnp.asarray(self.N, dtype)})
