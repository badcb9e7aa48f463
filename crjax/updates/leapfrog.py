"""Plain leapfrog steps (Neal 2011), for posteriors that are far from normal.

A point is any pytree whose arrays end in an axis of lanes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.numerics.loops import repeat, repeat_while
from crjax.types.pytree import Tree, choose

MOST_LEAPS = 80


class _Trajectory(NamedTuple):
    x: Any
    momentum: Any
    leaps_left: Array


def leapfrog(
    gradient: Callable[[Tree], Tree], x: Tree, momentum: Tree, step_sizes: Tree, leaps: Array | int
) -> tuple[Tree, Tree]:
    """The point and the momentum at the end. `leaps` is one number, or one for each lane."""

    def moved(start: Tree, share: float, rate: Tree) -> Tree:
        return jax.tree.map(
            lambda value, h, rate: value + share * h * rate, start, step_sizes, rate
        )

    # The drift comes first, or XLA would work out the gradient for both of the carried values.
    def leap(_: Array, state: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        x, momentum = state
        ahead = moved(x, 1, momentum)
        return ahead, moved(momentum, 1, gradient(ahead))

    def leap_if_due(index: Array, trajectory: _Trajectory) -> _Trajectory:
        x, momentum, left = trajectory
        x, momentum = choose(left[None] > 0, leap(index, (x, momentum)), (x, momentum))
        return _Trajectory(x, momentum, left - 1)

    def unfinished(trajectory: _Trajectory) -> Array:
        return jnp.any(trajectory.leaps_left > 0)

    x = moved(x, -0.5, momentum)
    if isinstance(leaps, int):
        x, momentum = repeat(leaps, leap, (x, momentum))
    else:
        first = _Trajectory(x, momentum, leaps)
        x, momentum, _ = repeat_while(unfinished, leap_if_due, first, MOST_LEAPS)
    return moved(x, 0.5, momentum), momentum
