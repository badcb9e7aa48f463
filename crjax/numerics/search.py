"""One-dimensional searches with a bounded number of steps. Each traces its function once."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from crjax.numerics.loops import repeat, repeat_while
from crjax.types.pytree import choose

_GOLDEN = 0.3819660112501051


class _Bracket(NamedTuple):
    left: Array
    best: Array
    right: Array
    top: Array
    """The value at `best`."""


def golden_section(
    f: Callable[[Array], Array], low: Array, high: Array, grid: int, steps: int
) -> tuple[Array, Array]:
    """The best point in [low, high] and its value: an even grid, then golden sections.

    NaN counts as lower than any value.
    """
    spacing = (high - low) / (grid - 1)

    def probe(index: Array, bracket: _Bracket) -> _Bracket:
        left, best, right, top = bracket
        on_grid = index < grid
        far = jnp.where(right - best > best - left, right, left)
        grid_point = low + index.astype(low.dtype) * spacing
        x = jnp.clip(jnp.where(on_grid, grid_point, best + _GOLDEN * (far - best)), low, high)
        value = f(x)

        around = _Bracket(jnp.maximum(x - spacing, low), x, jnp.minimum(x + spacing, high), value)
        won = choose(x > best, _Bracket(best, x, right, value), _Bracket(left, x, best, value))
        lost = choose(x > best, bracket._replace(right=x), bracket._replace(left=x))
        return choose(value > top, choose(on_grid, around, won), choose(on_grid, bracket, lost))

    found = repeat(grid + steps, probe, _Bracket(low, low, high, jnp.full_like(low, -jnp.inf)))
    return found.best, found.top


def bisect(holds: Callable[[Array], Array], inside: Array, outside: Array, steps: int) -> Array:
    """Where `holds` turns false on the way from `inside` to `outside`; elementwise."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        inside, outside = ends
        middle = 0.5 * (inside + outside)
        return choose(holds(middle), (middle, outside), (inside, middle))

    inside, outside = repeat(steps, halve, (inside, outside))
    return 0.5 * (inside + outside)


class _Crossing(NamedTuple):
    low: Array
    above: Array
    high: Array
    below: Array


def crossing(f: Callable[[Array], Array], low: Array, high: Array, steps: int) -> Array:
    """Where a smooth f falls through 0, or `low` if it is not positive there.

    A last straight line between the ends does as well as twice the bisections.
    """

    def halve(index: Array, ends: _Crossing) -> _Crossing:
        x = jnp.where(index == 0, ends.low, 0.5 * (ends.low + ends.high))
        value = f(x)
        raised = ends._replace(low=x, above=value)
        return choose(value > 0, raised, ends._replace(high=x, below=value))

    low, above, high, below = repeat(steps + 1, halve, _Crossing(low, 0 * low, high, 0 * low))
    return low + (high - low) * jnp.nan_to_num(above / (above - below))


def split_point(low: Array, high: Array) -> Array:
    """A whole number in [low, high): halfway, on the log scale if the range is vast."""
    geometric = jnp.sqrt(low + 1) * jnp.sqrt(high)
    middle = jnp.floor(jnp.where(high > 8 * (low + 1), geometric, 0.5 * (low + high)))
    return jnp.where(middle < high, middle, low)


class _Range(NamedTuple):
    low: Array
    high: Array


def first_integer(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The least whole number in [low, high), low >= 0, at which `holds`; else `high`."""

    def halve(_: Array, ends: _Range) -> _Range:
        middle = split_point(*ends)
        # Past the last exact integer, middle + 1 is middle: then the search has ended.
        above = jnp.where(middle + 1 > ends.low, middle + 1, ends.high)
        return choose(holds(middle), _Range(ends.low, middle), _Range(above, ends.high))

    return repeat_while(lambda ends: ends.low < ends.high, halve, _Range(low, high), 80).high
