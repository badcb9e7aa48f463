"""An adaptive grid over the sizes: dense where some occasion's weight bends or is steep.

An occasion counts less the further it is from its own peak. Arrays end in an axis of lanes.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from crjax.families.births.growth import Factor
from crjax.families.births.likelihood import Samples
from crjax.numerics.form import dot
from crjax.numerics.loops import repeat, repeat_until, with_row

_NEAR = 4.0
"""Within so many SDs of its peak, an occasion counts in full."""
_SPENT = 13.0
"""How far, in logs, the tail falls before the grid points end."""
_TRIAL_PACE = 3.0
_FARTHEST = 1e12

# Along the first axis. Written out, these vectorise over the lanes.
_least, _most, _total = (partial(reduce, op) for op in (jnp.minimum, jnp.maximum, jnp.add))


class Terrain(NamedTuple):
    samples: Samples
    growth: Factor | None
    log_q: Array
    """The least and the greatest that a shared p makes plausible; otherwise zeros."""
    moments: Array
    """How many each size has, of the first two."""
    bound: Array


class _March(NamedTuple):
    size: Array
    fallen: Array
    """How far each occasion's weight has fallen from its peak, in logs."""
    runs_fallen: Array
    """The same for each final run of occasions, at each rate of growth."""
    ended: Array
    steps: Array


def lay_grid(terrain: Terrain, steps: int, wanted: Array) -> tuple[Array, Array]:
    """The ends and the midpoints of so many steps; and whether they were enough."""
    samples, growth, *_ = terrain
    first = samples.seen[0]
    runs = jnp.zeros_like(growth.rate if growth else samples.seen[None])
    start = _March(first, 0 * samples.seen, runs, ~wanted | (first >= terrain.bound), 0 * first)

    def march(_: Array, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """A trial finds the pace at which the steps are nearly used up."""
        pace, grid_points, _ = last

        def advance(index: Array, state: tuple[_March, Array]) -> tuple[_March, Array]:
            before, grid_points = state
            further = _next_point(terrain, pace, before)
            return further, with_row(grid_points, further.size, index + 1)

        empty = jnp.full_like(grid_points, -1).at[0].set(first)
        end, grid_points = repeat_until(
            lambda state: state[0].ended, advance, (start, empty), steps
        )
        grid_points = jnp.where(grid_points < first[None], end.size[None], grid_points)
        return pace * end.steps / steps, grid_points, end.ended & (pace <= _TRIAL_PACE)

    trial = jnp.full_like(first, _TRIAL_PACE), jnp.tile(first, (steps + 1, 1)), start.ended
    _, grid_points, enough = repeat(2, march, trial)
    middles = jnp.floor((grid_points[:-1] + grid_points[1:]) / 2)
    pairs = jnp.stack([grid_points[:-1], middles], 1).reshape(2 * steps, -1)
    return jnp.concatenate([pairs, grid_points[-1:]]), wanted & enough


def _next_point(terrain: Terrain, pace: Array, march: _March) -> _March:
    samples, growth, (least_log_q, most_log_q), moments, bound = terrain
    here = march.size[None]
    size = jnp.maximum(here, samples.seen)
    started = here >= samples.seen
    of_growth = -growth.decay / (size + 1)[None] if growth else 0 * size[None]
    slopes = samples.rows().slope(size)[None] + of_growth
    rise = jnp.maximum(_least(slopes) + least_log_q[None], 0)
    fall = -_most(slopes) - most_log_q[None]
    # Every weight has a corner where it starts.
    corner = 1 / (size - samples.seen + 1)
    bend = abs(samples.rows().curvature(size)) + corner**2

    # A steep rate of growth matters only where all the sizes can lie close together.
    steepness = rise + jnp.maximum(fall, 0)
    steepness += _most(abs(of_growth)) * np.append([0.2] * (len(size) - 1), 1)[:, None]
    fallen = march.fallen.at[-1].set(_least(_least(march.runs_fallen)))
    spacings = pace[None] * lax.rsqrt(bend + steepness**2 / 4)
    spacings *= jnp.exp(jnp.maximum(fallen - _NEAR**2 / 2, 0) / 5)
    # Far below a peak, go half the way to it, or to where the weight piles up at the bound.
    ratio = jnp.exp(jnp.minimum(rise, 30))
    to_peak = (ratio - 1) / bend - _NEAR * jnp.sqrt(ratio / bend)
    to_bound = jnp.minimum(bound[None], _FARTHEST) - here - _SPENT / rise
    spacings += jnp.maximum(jnp.minimum(to_peak, to_bound), 0) / 2
    spacing = lax.rsqrt(_total(jnp.where(started, 1 / spacings**2, 0)))

    # Grid points lie on both sides of each start.
    starts = _least(jnp.where(started, jnp.inf, jnp.maximum(samples.seen - 1, here + 1)))
    reached = march.size + jnp.clip(jnp.round(spacing), 1, march.size + 1)
    reached = jnp.where(march.ended, march.size, jnp.minimum(reached, jnp.minimum(starts, bound)))

    # A tail must fall even when it is weighted by the moments, as a density of log unseen.
    stretch = (reached - march.size) / (reached + 1)
    powers = (slopes + (most_log_q[None] + corner)[None]) * (size + 1)[None]
    own = stretch[None] * (_most(powers) + moments)
    of_runs = stretch[None, None] * (dot(np.tri(len(size)).T, powers) + moments[None])
    runs_fallen = jnp.where(started[None, -1:], jnp.maximum(march.runs_fallen - of_runs, 0), 0)
    spent = (_least(_least(runs_fallen)) > _SPENT) & (reached < _FARTHEST)
    return _March(
        size=reached,
        fallen=jnp.where(started, jnp.maximum(march.fallen - own, 0), 0),
        runs_fallen=runs_fallen,
        ended=spent | (reached >= bound),
        steps=jnp.where(march.ended, march.steps, march.steps + 1),
    )
