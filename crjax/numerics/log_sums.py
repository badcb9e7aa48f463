"""Log cumulative sums of a weight on the whole numbers that is known only on a grid.

Between grid points the log weight is taken to be a parabola, so the error falls as the fourth power
of the spacing. Where the points are consecutive there is none.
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


def lay_grid(low: Array, high: Array, count: int, walled: Array) -> Array:
    """Whole numbers from `low` to `high`: dense at first, and again at the end if it is `walled`.

    If there are too few numbers, the grid points go on past `high`.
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


def gathered(grid_points: Array, wanted: Array) -> Array:
    """As many whole numbers between the same ends; each stretch gets its `wanted` share of them."""
    steps = jnp.arange(len(grid_points), dtype=grid_points.dtype)
    sums = jnp.append(0, jnp.cumsum(wanted))
    spare = jnp.round(jnp.interp(steps / steps[-1] * sums[-1], sums, grid_points)) - steps
    most = grid_points[-1] - steps[-1]
    return steps + jnp.minimum(jax.lax.cummax(spare), most).at[-1].set(most)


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
def _bends(grid_points: Array, heights: Array) -> Array:
    """The second derivative within each stretch, from its neighbours."""
    widths = jnp.diff(grid_points)
    known = (heights[1:] > NOTHING / 2) & (heights[:-1] > NOTHING / 2)
    inner = known[1:] & known[:-1]
    at_points = jnp.where(
        inner, 2 * jnp.diff(jnp.diff(heights) / widths) / (widths[1:] + widths[:-1]), 0
    )
    padded, counted = jnp.pad(at_points, 1), jnp.pad(inner.astype(grid_points.dtype), 1)
    return (padded[1:] + padded[:-1]) / jnp.maximum(counted[1:] + counted[:-1], 1)


@traced_once
def log_masses(grid_points: Array, heights: Array) -> Array:
    """The log sum over the numbers after each grid point's predecessor, up to that grid point."""
    inner = _log_stretch(
        heights[:-1], heights[1:], jnp.diff(grid_points), _bends(grid_points, heights)
    )
    return jnp.maximum(jnp.concatenate([heights[:1], inner]), NOTHING)


@traced_once
def log_sums(grid_points: Array, heights: Array, before: Array | float = NOTHING) -> Array:
    """The log sum of the weight up to each point, plus e^before. No range is too wide for it."""

    def add(state: tuple[Array, Array], term: Array) -> tuple[Carry, Carry]:
        top, total = state
        ratio = jnp.exp(-abs(term - top))
        total = jnp.where(term > top, total * ratio + 1, total + ratio)
        state = jnp.maximum(top, term), total
        return state, state

    def in_turn() -> Array:
        _, (top, total) = scan(add, (zero + before, zero + 1), masses)
        return top + log(total)

    zero, masses = jnp.zeros_like(grid_points[0]), log_masses(grid_points, heights)
    return by_form(
        in_turn, lambda: varying(jnp.logaddexp(zero + before, jax.lax.cumlogsumexp(masses)))
    )


def log_sum_beyond(grid_points: Array, heights: Array, power: int = 0) -> Array:
    """The log sum of weight times n^power past the grid, if it goes on as a power of n."""
    exponent = (heights[-2] - heights[-1]) / log(grid_points[-1] / grid_points[-2]) - power - 1
    rest = heights[-1] + (power + 1) * log(grid_points[-1]) - log(jnp.maximum(exponent, 1e-3))
    return jnp.maximum(rest, NOTHING)


class Summed(NamedTuple):
    """The log weight of one whole number, and the log sum up to it."""

    height: Array
    sum: Array


class LogCumulative(NamedTuple):
    """A weight with its running sums; each has shape (grid points,). Methods take one number."""

    grid_points: Array
    heights: Array
    bends: Array
    sums: Array

    @classmethod
    def of(cls, grid_points: Array, heights: Array) -> "LogCumulative":
        return cls(
            grid_points, heights, _bends(grid_points, heights), log_sums(grid_points, heights)
        )

    def _within(self, index: Array, number: Array) -> Summed:
        """For a number in the stretch that ends at the grid point `index`."""
        index = jnp.clip(index, 1, len(self.grid_points) - 1)
        left, right = self.grid_points[index - 1], self.grid_points[index]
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
        first = jnp.where(number == self.grid_points[0], self.heights[0], NOTHING)
        return choose(number > self.grid_points[0], Summed(height, total), Summed(first, first))

    def at(self, number: Array) -> Summed:
        height, total = self._within(jnp.searchsorted(self.grid_points, number), number)
        return Summed(jnp.where(number > self.grid_points[-1], NOTHING, height), total)

    def first_to_reach(self, level: Array) -> Array:
        """The least number at which the log sum reaches `level`."""
        index = jnp.minimum(jnp.searchsorted(self.sums, level - 1e-13), len(self.grid_points) - 1)
        high = self.grid_points[index]
        low = jnp.where(index > 0, self.grid_points[index - 1] + 1, high)
        return first_integer(lambda number: self._within(index, number).sum >= level, low, high)
