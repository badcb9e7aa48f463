"""The design that a fitted mixture implies."""

import jax.numpy as jnp
from jax import Array

from crjax.families.closed.design import implied_by_captures
from crjax.inference.captures import Captures
from crjax.inference.simulation import (
    Replicate,
    Simulator,
    as_wanted,
    concrete_size,
    draw_each_animal,
)
from crjax.types.pytree import Numbers, cast, float_dtype, static
from crjax.updates.bits import stream


class ClassesDesign(Simulator):
    """A closed population whose animals fall into classes at random."""

    N: int = static()
    weights: Numbers
    first: Numbers
    again: Numbers
    kind = "classes"

    def animals(self) -> int:
        return concrete_size(self.N)

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        dtype = float_dtype(self)
        self = cast(self, dtype)
        bits = stream(key).spread((self.animals(),))
        u = bits.branch(0).uniform(dtype)
        member = (u[:, None] > jnp.cumsum(self.weights)[None, :-1]).sum(1)

        def chance(occasion: Array, marked: Array) -> Array:
            return jnp.where(marked, self.again[member, occasion], self.first[member, occasion])

        histories = draw_each_animal(bits.branch(1), chance, self.N, self.first.shape[1], dtype)
        return Replicate(as_wanted(histories, animals), {"N": jnp.asarray(self.N, dtype)})


def implied_by(N: Numbers, captures: Captures) -> Simulator:
    if len(captures.weights) == 1:
        return implied_by_captures(N, captures)
    return ClassesDesign(round(float(N)), *captures)
