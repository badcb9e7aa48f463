"""The designs of closed populations, and those that a fit implies."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.inference.checks.captures import Captures
from crjax.inference.designs.each_animal import AnySize, as_histories, captures_of_each
from crjax.inference.designs.simulation import (
    Replicate,
    Simulator,
    as_wanted,
    by_occasion,
    capture_parameters,
    capture_rules,
    concrete_size,
    draw_captures,
    size_rules,
)
from crjax.numerics.loops import scan
from crjax.types.data import Counts
from crjax.types.pytree import Numbers, Rules, cast, float_dtype, is_finite, static
from crjax.types.status import Error
from crjax.updates.bits import Stream, stream
from crjax.updates.variates import draw_binomial


class Design(Simulator):
    """A closed population whose animals are all alike.

    Attributes:
        N: the size, a scalar.
        p: the probability of first capture, shape (occasions,), or a scalar with `occasions`.
        recapture_ratio: a marked animal is caught with probability p times this; scalar or as `p`.
        occasions: needed only if `p` is a scalar.
    """

    N: Numbers
    p: Numbers
    recapture_ratio: Numbers = 1.0
    occasions: int | None = static(default=None)
    kind = "closed"

    def rules(self) -> Rules:
        return size_rules(self.N) | capture_rules(self.p, self.recapture_ratio)

    def animals(self) -> int:
        return concrete_size(self.N)

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        self = cast(self, float_dtype(self))
        if self.N.ndim:
            raise Error("a closed design has one N; list several in a grid")
        p = by_occasion(self.p, self.occasions, "p")
        return Replicate(
            draw_captures(key, self.N, p, self.recapture_ratio, animals), {"N": self.N}
        )

    def _parameters(self) -> dict[str, Numbers]:
        return capture_parameters(self.p, self.p * self.recapture_ratio)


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
        caught = cast(self, dtype).captures(stream(key).spread((self.animals(),)), self.N)
        histories = as_histories(caught, dtype)
        return Replicate(as_wanted(histories, animals), {"N": jnp.asarray(self.N, dtype)})

    def captures(self, bits: Stream, count: int) -> Array:
        dtype = self.first.dtype
        u = bits.branch(0).uniform(dtype)
        member = (u[:, None] > jnp.cumsum(self.weights)[None, :-1]).sum(1)

        def chance(occasion: Array, marked: Array) -> Array:
            return jnp.where(marked, self.again[member, occasion], self.first[member, occasion])

        return captures_of_each(bits.branch(1), chance, count, self.first.shape[1], dtype)

    def _for_a_grid(self) -> Simulator:
        return AnySize.of(self, ClassesDesign.captures, np.shape(self.first)[1])


class EffortDesign(Simulator):
    """Removals from a closed population. An animal escapes with the chance exp(-q effort)."""

    N: Numbers
    q: Numbers
    effort: Numbers
    kind = "effort"

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        self = cast(self, float_dtype(self))
        counts, truth = Design(self.N, -jnp.expm1(-self.q * self.effort)).replicate(key)
        return Replicate(Counts(counts.counts().new, effort=self.effort), truth)


class _Marks(NamedTuple):
    alive: Array
    counted: Array
    """As the observer has it, who knows of no deaths."""


class SequentialDesign(Simulator):
    """Samples of fixed size, with replacement, all marked and returned. The truth is the first N.

    Attributes:
        N: the size at the start, a scalar.
        caught: the size of each sample, shape (occasions,), or a scalar with `occasions`.
        marked: animals marked before the first sample, a scalar.
        growth: the change before each sample, such as 0.05. New animals are unmarked; deaths take
            marked and unmarked alike, without the observer knowing.
        occasions: needed only if `caught` is a scalar.
    """

    N: Numbers
    caught: Numbers
    marked: Numbers = 0.0
    growth: Numbers = 0.0
    occasions: int | None = static(default=None)
    kind = "sequential"

    def rules(self) -> Rules:
        def fits(counts: Numbers) -> Numbers:
            return ((counts >= 0) & (counts % 1 == 0) & (counts <= self.N)).all()

        both_fit = fits(self.caught) & fits(self.marked)
        return size_rules(self.N) | {
            "caught and marked must be whole numbers from 0 to N": both_fit,
            "growth must be finite and above -1": (self.growth > -1) & is_finite(self.growth),
        }

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        self = cast(self, float_dtype(self))
        bits = stream(key)
        caught = by_occasion(self.caught, self.occasions, "caught")

        def sample(marks: _Marks, row: tuple[Array, Array]) -> tuple[_Marks, Counts]:
            index, caught = row
            grown = self.N * (1 + self.growth) ** (index.astype(caught.dtype) + 1)
            size = jnp.maximum(jnp.round(grown), 1)
            alive = jnp.minimum(marks.alive * jnp.minimum(1 + self.growth, 1), size)
            again = draw_binomial(bits.at(index), caught, alive / size).value
            new = jnp.minimum(caught - again, jnp.ceil(size - alive))
            counts = Counts(caught - again, again, at_large=marks.counted)
            return _Marks(alive + new, marks.counted + new), counts

        rows = jnp.arange(len(caught), dtype=jnp.int32), caught
        _, counts = scan(sample, _Marks(self.marked, self.marked), rows)
        return Replicate(counts, {"N": self.N})


def p_and_ratio(captures: Captures) -> tuple[np.ndarray, np.ndarray]:
    """A design's `p` and `recapture_ratio`, from the captures of one class."""
    (first,), (again,) = np.asarray(captures.first), np.asarray(captures.again)
    first = np.maximum(first, 1e-300)
    return first, np.minimum(again, 1 - 1e-12) / first


def implied_by_captures(N: Numbers, captures: Captures) -> Simulator:
    if len(captures.weights) > 1:
        return ClassesDesign(round(float(N)), *captures)
    return Design(np.round(N), *p_and_ratio(captures))


def implied_by_samples(N: Numbers, counts: Counts, replaced: bool = False) -> Simulator:
    """Samples of the sizes observed. Without replacement or earlier marks, only on average."""
    N, counts = np.round(N), cast(counts, float)
    caught, marked = np.asarray(counts.caught), np.asarray(counts.at_large)[0]
    if replaced or marked > 0:
        return SequentialDesign(N, caught, marked)
    return Design(N, caught / N)
