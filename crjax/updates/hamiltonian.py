"""A Hamiltonian proposal (Neal 2011) for scores that are about standard normal, and its tuning."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.numerics.loops import repeat
from crjax.updates.bits import Stream

_LEAPS = 8
_ACCEPTANCE = 0.85


class Tuning(NamedTuple):
    step: Array
    chance: Array
    """That of the last proposal."""
    rounds: Array

    @classmethod
    def first(cls, like: Array) -> "Tuning":
        zero = 0 * like
        return cls(zero + 0.2, zero, zero)

    def adapted(self) -> "Tuning":
        step = self.step * jnp.exp((self.chance - _ACCEPTANCE) / (1 + self.rounds / 20))
        return self._replace(step=jnp.minimum(step, 0.5), rounds=self.rounds + 1)


class Flight(NamedTuple):
    scores: Array
    momentum: Array
    value: Array
    other: Array
    first: Array
    """The value at the start."""
    log_ratio: Array


def fly(
    bits: Stream, density: Callable[[Array], tuple[Array, Array]], scores: Array, tuning: Tuning
) -> tuple[Flight, Tuning]:
    """`density` gives the log density, and one more scalar. It uses the branches 0 and 1."""
    zero = 0 * tuning.step
    stride = tuning.step * (0.2 + 1.3 * bits.branch(0).uniform(zero.dtype))
    with_slope = jax.value_and_grad(density, has_aux=True)

    # The first round does not drift before it pushes, so only one gradient is compiled.
    def leap(index: Array, flight: Flight) -> Flight:
        scores = flight.scores + jnp.where(index == 0, 0, stride) * flight.momentum
        (value, other), slope = with_slope(scores)
        push = jnp.where((index == 0) | (index == _LEAPS), stride / 2, stride)
        first = jnp.where(index == 0, value, flight.first)
        return Flight(scores, flight.momentum + push * slope, value, other, first, flight.log_ratio)

    momentum = bits.branch(1).spread(scores.shape).normal(zero.dtype)
    end = repeat(_LEAPS + 1, leap, Flight(scores, momentum, zero, zero, zero, zero))
    log_ratio = end.value - end.first + (momentum**2 - end.momentum**2).sum() / 2
    chance = jnp.exp(jnp.minimum(jnp.nan_to_num(log_ratio, nan=-jnp.inf), 0))
    return end._replace(log_ratio=log_ratio), tuning._replace(chance=chance)
