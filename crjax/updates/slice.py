"""Slice sampling (Neal 2003) without stepping out, in a fixed number of tries.

The update works on asinh((x - centre) / scale), where heavy tails become light and one interval of
fixed width reaches far. It shrinks that interval, and keeps the value if the tries run out. The
path back takes as many tries as the path there, so the limit leaves it exactly invariant.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.numerics.elementary import log, log1p
from crjax.numerics.form import by_form
from crjax.numerics.loops import repeat
from crjax.numerics.unstable import varying
from crjax.types.pytree import Numbers, choose, floats
from crjax.types.status import Status, flag
from crjax.updates.bits import Key, stream

_WIDTH = 5.0


class Slice(NamedTuple):
    """A value and its tuning; all fields have one shape, and elements are independent."""

    value: Array
    centre: Array
    scale: Array
    moved: Array
    """The length of the last move: 0 if it stayed, and infinite if it is outside the support."""
    rounds: Array


class _Search(NamedTuple):
    left: Array
    right: Array
    level: Array
    value: Array
    log_density: Array
    found: Array


def slice_start(value: Numbers, scale: Numbers = 1.0) -> Slice:
    """The state for a chain that starts at `value`. Warm-up replaces the guess at `scale`."""
    value, scale = floats(value, scale)
    return Slice(value, value, scale, jnp.zeros_like(value), jnp.zeros_like(value))


def _asinh(x: Array) -> Array:
    size = jnp.minimum(abs(x), 1e18)
    return jnp.sign(x) * log1p(size + size * size / (1 + jnp.sqrt(1 + size * size)))


def slice_update(
    key: Key,
    state: Slice,
    log_density: Callable[[Array], Array],
    low: Numbers = -jnp.inf,
    high: Numbers = jnp.inf,
    tries: int = 4,
) -> tuple[Slice, Array]:
    """Update `state.value` under an elementwise log density on [low, high].

    It evaluates the density `tries` + 1 times, in every lane alike. NaN and infinities count as
    outside the support. Returns the state and a status, which is not OK while it lies outside.
    """
    state, _ = slice_onward(key, state, log_density, None, tries, low, high, can_vmap=False)
    return state, flag(state.moved == jnp.inf, Status.INVALID_DATA)


def slice_onward(
    key: Key,
    state: Slice,
    log_density: Callable[[Array], Array],
    at_start: Array | None,
    tries: int,
    low: Numbers = -jnp.inf,
    high: Numbers = jnp.inf,
    can_vmap: bool = True,
) -> tuple[Slice, Array]:
    """As `slice_update`, but it returns the log density where it ends. Given that where it starts,
    it saves an evaluation.
    """
    start, centre, scale = state.value, state.centre, state.scale
    dtype = start.dtype
    bits = stream(key).spread(start.shape)
    u, v = bits.branch(0).uniforms(2, dtype)
    lowest, highest = (jnp.asarray(end).astype(dtype) + 0 * start for end in (low, high))

    def place(x: Array) -> Array:
        return _asinh((x - centre) / scale)

    here = place(jnp.clip(start, lowest, highest))
    left = here - _WIDTH * u
    right = here + _WIDTH * (1 - u)
    if not (isinstance(low, float) and low == -jnp.inf):
        left = jnp.maximum(left, place(lowest))
    if not (isinstance(high, float) and high == jnp.inf):
        right = jnp.minimum(right, place(highest))

    def candidate(index: Array, left: Array, right: Array) -> tuple[Array, Array]:
        """Its place and its value. Number 0 is the start, so that the density is compiled once."""
        y = left + (right - left) * bits.branch(1).at(index).uniform(dtype)
        x = centre + scale * 0.5 * (jnp.expm1(y) - jnp.expm1(-y))
        return y, jnp.where(index == 0, start, x)

    def shrunk(y: Array, left: Array, right: Array) -> tuple[Array, Array]:
        return choose(y < here, (y, right), (left, y))

    def height_at(x: Array, density: Array) -> Array:
        standard = (x - centre) / scale
        height = density + 0.5 * log(1 + standard * standard)
        return jnp.where((x >= lowest) & (x <= highest) & (height < jnp.inf), height, -jnp.inf)

    def begun(density: Array) -> _Search:
        level = height_at(start, density) + log(v)
        return _Search(left, right, level, start, density, found=start != start)

    def taken(search: _Search, x: Array, density: Array) -> _Search:
        inside = ~search.found & (height_at(x, density) > search.level)
        return choose(inside, search._replace(value=x, log_density=density, found=inside), search)

    def attempt(index: Array, search: _Search) -> _Search:
        y, x = candidate(index, search.left, search.right)
        density = log_density(x).astype(dtype)
        ends = search.left, search.right
        left, right = choose(search.level > -jnp.inf, shrunk(y, *ends), ends)
        search = taken(search, x, density)._replace(left=left, right=right)
        return search if at_start is not None else choose(index == 0, begun(density), search)

    def in_turn() -> _Search:
        if at_start is None:
            return repeat(tries + 1, attempt, begun(start))
        return repeat(tries, lambda index, search: attempt(index + 1, search), begun(at_start))

    def at_once() -> _Search:
        """How the interval shrinks does not depend on the density, so all tries are known."""
        values, ends = [start] if at_start is None else [], (left, right)
        for index in range(1, tries + 1):
            y, x = candidate(jnp.int32(index), *ends)
            values.append(x)
            ends = shrunk(y, *ends)
        each = jax.vmap(log_density)(jnp.stack(values)) if can_vmap else map(log_density, values)
        densities = [density.astype(dtype) for density in each]
        search = begun(densities[0] if at_start is None else at_start)
        for index in range(-tries, 0):
            search = taken(search, values[index], densities[index])
        return varying(search)

    search = by_form(in_turn, at_once)
    lost = ~search.found & (search.level == -jnp.inf)
    moved = jnp.where(lost, jnp.inf, abs(search.value - start))
    return state._replace(value=search.value, moved=moved), search.log_density


def slice_adapt(state: Slice) -> Slice:
    """Tune the state after an update. Call it in warm-up only: tuning is not invariant."""
    # Both steps are clipped, so that one visit to a heavy tail cannot carry the tuning away.
    rate = 1 / (1.5 + state.rounds / 10)
    gap = (state.value - state.centre) / state.scale
    change = jnp.clip(log(abs(gap)) + jnp.where(state.moved > 0, 1, -1).astype(gap.dtype), -3, 3)
    change = jnp.where(state.moved == jnp.inf, 3, change)
    floor = 4 * float(jnp.finfo(state.value.dtype).eps) * abs(state.value) + 1e-30
    return state._replace(
        centre=state.centre + rate * state.scale * jnp.clip(gap, -1.5, 1.5),
        scale=jnp.clip(state.scale * jnp.exp(rate * change), floor, 1e18),
        rounds=state.rounds + 1,
    )
