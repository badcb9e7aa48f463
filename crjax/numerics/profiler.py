"""One end of a profile likelihood interval, for any smooth function g of the coordinates.

The x that maximises l(x) - K (g(x) - c)^2 / 2 also maximises l among those with its value of g. So
each aim c gives an exact point of the profile, and its slope there, K (g - c). Newton's method then
moves the aim until sqrt(2 (max l - l)) is z, within a bracket.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.numerics.loops import repeat_while
from crjax.numerics.maximiser import Optimum, differentiated, maximise
from crjax.types.pytree import choose
from crjax.types.status import by_precision

_STIFFNESS = 25
"""K, in units of the information about g."""
_MOST_AIMS = 40


class Profiled(NamedTuple):
    """The problem, with g signed so that the end that is wanted lies above the estimate."""

    log_likelihood: Callable[[Array], Array]
    function: Callable[[Array], Array]
    scale: Array
    """About the standard error of g."""
    farthest: Array
    """The last aim to try."""
    restart: Callable[[Array], Array]
    """It takes coordinates back from a boundary, where Newton's method would not move them."""
    other_starts: Array
    """Shape (starts, coordinates). Along a profile another maximum may become the highest."""
    tries_others: Array


class End(NamedTuple):
    value: Array
    """Of g."""
    is_open: Array
    """Whether the likelihood had not dropped enough when g could go no further."""
    found: Array
    highest: Array
    """The highest likelihood on the way. If it passes the maximum, that was only a local one."""


class _Search(NamedTuple):
    end: End
    aim: Array
    start: Array
    inside: Array
    outside: Array


def profile_end(problem: Profiled, optimum: Optimum, z: Array, cases: Array) -> End:
    log_likelihood, function, scale, farthest, restart, other_starts, tries_others = problem
    stiffness = _STIFFNESS / scale**2
    estimate, slope = jax.value_and_grad(function)(optimum.x)
    near_enough = by_precision(z.dtype, 1e-2, 2e-3)

    def moved(x: Array, step: Array) -> Array:
        step = jnp.nan_to_num(step)
        return x + step * jnp.minimum(3 / abs(step).max(), 1)

    def try_aim(_: Array, search: _Search) -> _Search:
        aim = search.aim

        def penalised(x: Array) -> Array:
            return log_likelihood(x) - stiffness / 2 * (function(x) - aim) ** 2

        def from_start(start: Array, is_tried: Array) -> Optimum:
            own_cases = jnp.where(is_tried, cases, 0)
            return maximise(differentiated(penalised), start, own_cases, enough=1e-3)

        starts = jnp.vstack([restart(search.start), other_starts])
        each = jax.vmap(from_start)(starts, (jnp.arange(len(starts)) == 0) | tries_others)
        # Of those that tie, the one that continues the path.
        place = (each.value >= each.value.max() - 2e-3).argmax()
        best = jax.tree.map(lambda leaf: leaf[place], each)
        reached, slope = jax.value_and_grad(function)(best.x)
        height = log_likelihood(best.x)
        root = jnp.sqrt(2 * jnp.maximum(optimum.value - height, 0))
        is_inside = root < z
        inside = jnp.where(is_inside, aim, search.inside)
        outside = jnp.where(is_inside, search.outside, aim)

        lag = aim - reached
        value = reached + (z - root) * root / (stiffness * lag)
        newton = value + lag * z / root
        longest = jnp.minimum(estimate + 3 * (aim - estimate), farthest)
        trusted = (lag > 0) & (newton > inside) & (newton < jnp.minimum(outside, longest))
        safe = jnp.where(outside < jnp.inf, (inside + outside) / 2, longest)
        next_aim = jnp.where(trusted, newton, safe)

        # A function with a limit of its own stops following the aim.
        is_stuck = (abs(reached - search.end.value) < 1e-3 * scale) & (lag > 3 * scale)
        is_open = is_inside & ((aim >= farthest) | is_stuck)
        is_near = (abs(root - z) < near_enough) & (lag > 0)
        # The likelihood may fall off an edge, past which it is not finite.
        is_cornered = outside - inside < 1e-5 * scale
        value = jnp.where(is_near, value, jnp.where(is_inside, reached, search.end.value))
        highest = jnp.fmax(search.end.highest, height)
        end = End(value, is_open & ~is_near, is_open | is_near | is_cornered, highest)
        start = moved(best.x, best.covariances(slope) * stiffness * (next_aim - aim))
        start = choose(jnp.isfinite(height), start, (optimum.x + search.start) / 2)
        return _Search(end, next_aim, start, inside, outside)

    aim = jnp.minimum(estimate + z * scale * (1 + 1 / _STIFFNESS), farthest)
    along = optimum.covariances(slope)
    start = moved(optimum.x, along / (along * slope).sum() * jnp.minimum(z * scale, aim - estimate))
    at_the_limit = estimate >= farthest
    end = End(estimate, at_the_limit, at_the_limit | ~optimum.converged, optimum.value)
    first = _Search(end, aim, start, estimate, jnp.full_like(aim, jnp.inf))
    return repeat_while(lambda search: ~search.end.found, try_aim, first, _MOST_AIMS).end
