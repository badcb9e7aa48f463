"""Sums over whole numbers of a weight that is known, with its slope, at some grid points.

Between them the weight is taken to be a cubic. Over the h - 1 numbers inside a stretch it sums to

    (h - 1) (f_0 + f_1) / 2  +  (h^2 - 1) (f'_0 - f'_1) / 12

Grid points may be consecutive, or even repeat. Tables have the grid points along their first axis.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from crjax.numerics.loops import repeat_briefly

_HALVINGS = 24


class Curve(NamedTuple):
    value: Array
    slope: Array

    def times(self, other: "Curve") -> "Curve":
        slope = self.slope * other.value + self.value * other.slope
        return Curve(self.value * other.value, slope)

    def mirrored(self) -> "Curve":
        return self._replace(slope=-self.slope)

    def running(self, total: Array) -> "Curve":
        """The sum of this weight up to here, given its value."""
        return Curve(total, self.value + self.slope / 2)


def stretch_sum(width: Array, start: Curve, end: Curve) -> Array:
    """Over the numbers after one knot, up to the next."""
    bulge = (width + 1) * (start.slope - end.slope) * (1 / 6)
    return 0.5 * (width - 1) * (start.value + end.value + bulge) + end.value


def error_of_sum(width: Array, start: Curve, end: Curve) -> Array:
    """That of a running sum near this stretch: h^4 / 720 times the weight's third derivative."""
    defect = end.value - start.value - 0.5 * width * (start.slope + end.slope)
    return abs(defect) * jnp.maximum(width - 1, 0) * (1 / 60)


def first_to_reach(grid_points: Array, weight: Curve, sums: Array, wanted: Array) -> Array:
    """The least numbers at which the running `sums`, which start at 0, reach each of `wanted`."""
    rounds = len(grid_points).bit_length()

    def at(table: Array, place: Array) -> Array:
        return jnp.take_along_axis(table, place, 0, mode="clip")

    def further(index: Array, place: Array) -> Array:
        tried = place + (jnp.int32(2 ** (rounds - 1)) >> index)
        return jnp.where(at(sums, tried) < wanted, tried, place)

    place = repeat_briefly(rounds, further, jnp.zeros(wanted.shape, jnp.int32))
    left, missing = at(grid_points, place), wanted - at(sums, place)
    start, end = (Curve(at(weight.value, i), at(weight.slope, i)) for i in (place, place + 1))
    width = jnp.maximum(at(grid_points, place + 1) - left, 1)
    chord = (end.value - start.value) / width
    square, cube = 3 * chord - 2 * start.slope - end.slope, start.slope + end.slope - 2 * chord

    def halve(index: Array, share: Array) -> Array:
        taken = share * width
        there = Curve(
            start.value + taken * (start.slope + share * (square + share * cube)),
            start.slope + share * (2 * square + 3 * share * cube),
        )
        step = 0.5 ** (2 + index.astype(share.dtype))
        return share + jnp.where(stretch_sum(taken, start, there) >= missing, -step, step)

    return left + jnp.ceil(width * repeat_briefly(_HALVINGS, halve, jnp.full_like(wanted, 0.5)))
