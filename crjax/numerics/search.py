"""One-dimensional searches with a bounded number of steps. Each traces its function once."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from crjax.numerics.loops import repeat, repeat_while
from crjax.types.pytree import choose

_GOLDEN = 0.3819660112501051


def maximise(
    f: Callable[[Array], Array], low: Array, high: Array, grid: int, steps: int
) -> tuple[Array, Array]:
    """The best point in [low, high] and its value: an even grid, then golden sections.

    NaN counts as lower than any value.
    """
    spacing = (high - low) / (grid - 1)

    def probe(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        left, best, right, top = state
        on_grid = index < grid
        far = jnp.where(right - best > best - left, right, left)
        x = jnp.where(
            on_grid, low + index.astype(low.dtype) * spacing, best + _GOLDEN * (far - best)
        )
        x = jnp.clip(x, low, high)
        value, rightward = f(x), x > best
        around = (jnp.maximum(x - spacing, low), jnp.minimum(x + spacing, high))
        won = choose(on_grid, around, choose(rightward, (best, right), (left, best)))
        lost = choose(on_grid, (left, right), choose(rightward, (left, x), (x, right)))
        return choose(value > top, (won[0], x, won[1], value), (lost[0], best, lost[1], top))

    _, best, _, top = repeat(grid + steps, probe, (low, low, high, jnp.full_like(low, -jnp.inf)))
    return best, top


def bisect(holds: Callable[[Array], Array], inside: Array, outside: Array, steps: int) -> Array:
    """Where `holds` turns false on the way from `inside` to `outside`; elementwise."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = 0.5 * (ends[0] + ends[1])
        return choose(holds(middle), (middle, ends[1]), (ends[0], middle))

    inside, outside = repeat(steps, halve, (inside, outside))
    return 0.5 * (inside + outside)


def crossing(f: Callable[[Array], Array], low: Array, high: Array, steps: int) -> Array:
    """Where a smooth f falls through 0, or `low` if it is not positive there.

    A last straight line between the ends does as well as twice the bisections.
    """

    def halve(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, above, high, below = state
        x = jnp.where(index == 0, low, 0.5 * (low + high))
        value = f(x)
        return choose(value > 0, (x, value, high, below), (low, above, x, value))

    low, above, high, below = repeat(steps + 1, halve, (low, 0 * low, high, 0 * low))
    return low + (high - low) * jnp.nan_to_num(above / (above - below))


def split_point(low: Array, high: Array) -> Array:
    """A whole number in [low, high): halfway, on the log scale if the range is vast."""
    geometric = jnp.sqrt(low + 1) * jnp.sqrt(high)
    middle = jnp.floor(jnp.where(high > 8 * (low + 1), geometric, 0.5 * (low + high)))
    return jnp.where(middle < high, middle, low)


def first_integer(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The least whole number in [low, high), low >= 0, at which `holds`; else `high`."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = split_point(*ends)
        # Past the last exact integer, middle + 1 is middle: then the search has ended.
        above = jnp.where(middle + 1 > ends[0], middle + 1, ends[1])
        return choose(holds(middle), (ends[0], middle), (above, ends[1]))

    return repeat_while(lambda ends: ends[0] < ends[1], halve, (low, high), limit=80)[1]
