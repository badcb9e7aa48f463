"""Designs whose animals differ, and so are simulated one by one."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from crjax.inference.covariates.populations import Population
from crjax.inference.designs.simulation import (
    Replicate,
    Simulator,
    as_wanted,
    design_at,
    distinct,
    parameters_of,
    pattern_numbers,
    with_every_pattern,
)
from crjax.numerics.form import by_form
from crjax.numerics.loops import repeat, scan
from crjax.types.data import Histories
from crjax.types.pytree import DType, Numbers, cast, float_dtype, static
from crjax.updates.bits import Stream, stream

Draw = Callable[[Any, Stream, int], Array]
"""The `captures_of_each` under a design, from the bits of some animals and their number."""


def captures_of_each(
    bits: Stream, chance: Callable[[Array, Array], Array], N: int, occasions: int, dtype: DType
) -> Array:
    """Booleans of shape (N, occasions). `chance(occasion, marked)` has the shape (N,)."""

    def occasion(marked: Array, index: Array) -> tuple[Array, Array]:
        caught = bits.at(index).uniform(dtype) < chance(index, marked)
        return marked | caught, caught

    _, caught = scan(occasion, jnp.zeros(N, bool), jnp.arange(occasions))
    return caught.T


def as_histories(caught: Array, dtype: DType, population: Population | None = None) -> Histories:
    if not (population and population.covariates):
        return distinct(caught, dtype)
    seen = caught.any(1)
    return Histories(*cast((caught, seen), dtype), covariates=population.as_seen(seen))


class AnySize(Simulator):
    """The same animals as a design without covariates gives, but with N traced.

    The data have a row for each pattern, or if that is fewer, for each animal up to a power of two.
    """

    design: Simulator
    N: Numbers
    draw: Draw = static()
    occasions: int = static()
    rows: int = static()
    kind = "any size"

    @classmethod
    def of(cls, design: Simulator, draw: Draw, occasions: int) -> "AnySize":
        N = design.animals()
        rows = min(2 ** (N - 1).bit_length(), 2**occasions)
        return cls(design.replace(N=1), N, draw, occasions, rows)

    def animals(self) -> int:
        return self.rows

    def _parameters(self) -> dict[str, Numbers]:
        return parameters_of(self.design)

    def _at(self, values: dict[str, Numbers]) -> Simulator:
        others = {name: value for name, value in values.items() if name != "N"}
        return self.replace(design=design_at(self.design, others), N=values.get("N", self.N))

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        dtype = float_dtype(self.design)
        design, N = cast(self.design, dtype), jnp.asarray(self.N).astype(jnp.int32)

        def caught(first: Numbers, count: int) -> Array:
            numbers = first + jnp.arange(count, dtype=jnp.int32)
            return self.draw(design, stream(key).at(numbers), count) & (numbers < N)[:, None]

        def tallied(at_once: int) -> Array:
            def add(block: Array, frequencies: Array) -> Array:
                return frequencies.at[pattern_numbers(caught(block * at_once, at_once))].add(1)

            return repeat(-(-N // at_once), add, jnp.zeros(self.rows, dtype))

        if self.rows < 2**self.occasions:
            histories = as_histories(caught(0, self.rows), dtype)
        else:
            histories = with_every_pattern(by_form(lambda: tallied(32), lambda: tallied(256)))
        return Replicate(as_wanted(histories, animals), {"N": N.astype(dtype)})
