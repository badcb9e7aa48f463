"""Running sums, in logs, of a weight on the whole numbers that is known at some of them: the knots.

Between knots the log weight is taken to be a parabola, so the error falls as the fourth power of
the spacing. Where the knots are consecutive there is none.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.numerics.elementary import log
from crjax.numerics.form import by_form
from crjax.numerics.loops import Carry, scan
from crjax.numerics.search import bisect, first_integer
from crjax.numerics.tracing import traced_once
from crjax.numerics.unstable import varying
from crjax.types.pytree import choose

NOTHING = -1e30
"""The log of no weight. It is finite, so that differences of two are not NaN."""


def lay_knots(low: Array, high: Array, count: int, walled: Array) -> Array:
    """Whole numbers from `low` to `high`: dense at first, and again at the end if it is `walled`.

    If there are too few numbers, the knots go on past `high`.
    """
    span = jnp.maximum(high - low, count - 1)
    share = jnp.linspace(0, 1, count, dtype=low.dtype)
    first = jnp.clip(span / (count - 1), 1, jnp.maximum(2 * low / count, 1))

    def reach(rate: Array, share: Array) -> Array:
        # A logistic curve, with the slope `first` at its start; its lower half grows geometrically.
        turn = jnp.where(walled, 0.5, 1)
        start = jax.nn.sigmoid(rate * (0 - turn))
        rise = jax.nn.sigmoid(rate * (share - turn)) - start
        return first * (count - 1) * rise / (rate * start * (1 - start))

    rate = bisect(lambda rate: reach(rate, share[-1]) < span, 0 * low + 1e-3, 0 * low + 90, 30)
    stretch = reach(rate, share)
    steps = jnp.arange(count, dtype=low.dtype)
    spare = stretch - steps
    spare *= (span - steps[-1]) / jnp.maximum(spare[-1], 1e-30)
    return low + steps + jax.lax.cummax(jnp.round(jnp.maximum(spare, 0)))


def _log_series(slope: Array, terms: Array) -> Array:
    """The log of 1 + e^-slope + ... to this many terms, for a slope >= 0."""
    slope = jnp.maximum(slope, 1e-30)
    return log(jnp.expm1(-slope * terms) / jnp.expm1(-slope))


@traced_once
def _log_stretch(start: Array, end: Array, width: Array, bend: Array) -> Array:
    """The log sum over the `width` numbers after the one with log weight `start`, up to `end`."""
    slope = (end - start) / width
    # The mean of k (width - k) under the straight line's weights, to second order in its slope.
    bulge = (width * width - 1) / 6 / (1 + (end - start) ** 2 / 60)
    highest = jnp.where(slope > 0, end, start + slope)
    curved = jnp.clip(-0.5 * bend * bulge, -1, 1)
    return jnp.where(start > NOTHING / 2, highest + _log_series(abs(slope), width) + curved, end)


@traced_once
def _bends(knots: Array, heights: Array) -> Array:
    """The second derivative within each stretch, from its neighbours."""
    widths = jnp.diff(knots)
    known = (heights[1:] > NOTHING / 2) & (heights[:-1] > NOTHING / 2)
    inner = known[1:] & known[:-1]
    at_knots = jnp.where(
        inner, 2 * jnp.diff(jnp.diff(heights) / widths) / (widths[1:] + widths[:-1]), 0
    )
    padded, counted = jnp.pad(at_knots, 1), jnp.pad(inner.astype(knots.dtype), 1)
    return (padded[1:] + padded[:-1]) / jnp.maximum(counted[1:] + counted[:-1], 1)


@traced_once
def log_masses(knots: Array, heights: Array) -> Array:
    """The log sum over the numbers after each knot's predecessor, up to that knot."""
    inner = _log_stretch(heights[:-1], heights[1:], jnp.diff(knots), _bends(knots, heights))
    return jnp.maximum(jnp.concatenate([heights[:1], inner]), NOTHING)


@traced_once
def log_sums(knots: Array, heights: Array, before: Array | float = NOTHING) -> Array:
    """The log sum of the weight up to each knot, plus e^before. No range is too wide for it."""

    def add(state: tuple[Array, Array], term: Array) -> tuple[Carry, Carry]:
        top, total = state
        ratio = jnp.exp(-abs(term - top))
        total = jnp.where(term > top, total * ratio + 1, total + ratio)
        state = jnp.maximum(top, term), total
        return state, state

    def in_turn() -> Array:
        _, (top, total) = scan(add, (zero + before, zero + 1), masses)
        return top + log(total)

    zero, masses = jnp.zeros_like(knots[0]), log_masses(knots, heights)
    return by_form(
        in_turn, lambda: varying(jnp.logaddexp(zero + before, jax.lax.cumlogsumexp(masses)))
    )


def log_sum_beyond(knots: Array, heights: Array, power: int = 0) -> Array:
    """The log sum of weight times n^power past the last knot, if it goes on as a power of n."""
    exponent = (heights[-2] - heights[-1]) / log(knots[-1] / knots[-2]) - power - 1
    rest = heights[-1] + (power + 1) * log(knots[-1]) - log(jnp.maximum(exponent, 1e-3))
    return jnp.maximum(rest, NOTHING)


class Rung(NamedTuple):
    """The log weight of one whole number, and the log sum up to it."""

    height: Array
    sum: Array


class Ladder(NamedTuple):
    """A weight with its running sums; each has shape (knots,). Methods take one number."""

    knots: Array
    heights: Array
    bends: Array
    sums: Array

    @classmethod
    def of(cls, knots: Array, heights: Array) -> "Ladder":
        return cls(knots, heights, _bends(knots, heights), log_sums(knots, heights))

    def _within(self, index: Array, number: Array) -> Rung:
        """For a number in the stretch that ends at the knot `index`."""
        index = jnp.clip(index, 1, len(self.knots) - 1)
        left, right = self.knots[index - 1], self.knots[index]
        start, end = self.heights[index - 1], self.heights[index]
        bend = self.bends[index - 1]
        taken = jnp.clip(number - left, 1, right - left)
        share = taken / (right - left)
        height = jnp.where(
            share < 1,
            start + share * (end - start) - 0.5 * bend * taken * (right - left - taken),
            end,
        )
        total = jnp.logaddexp(self.sums[index - 1], _log_stretch(start, height, taken, bend))
        first = jnp.where(number == self.knots[0], self.heights[0], NOTHING)
        return choose(number > self.knots[0], Rung(height, total), Rung(first, first))

    def at(self, number: Array) -> Rung:
        height, total = self._within(jnp.searchsorted(self.knots, number), number)
        return Rung(jnp.where(number > self.knots[-1], NOTHING, height), total)

    def first_to_reach(self, level: Array) -> Array:
        """The least number at which the log sum reaches `level`."""
        index = jnp.minimum(jnp.searchsorted(self.sums, level - 1e-13), len(self.knots) - 1)
        high = self.knots[index]
        low = jnp.where(index > 0, self.knots[index - 1] + 1, high)
        return first_integer(lambda number: self._within(index, number).sum >= level, low, high)
