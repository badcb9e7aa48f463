"""Sums of a smooth weight over all whole numbers, at a cost that does not grow with their range.

The numbers are cut into panels. A Gauss rule for the discrete uniform measure sums each from five
evaluations: exactly if it holds at most five numbers, and to degree nine otherwise. Panels are laid
outward from the peak, as wide as the weight's slope and curvature allow.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.numerics.elementary import log, log1p
from crjax.numerics.loops import repeat_while
from crjax.numerics.tracing import traced_once
from crjax.types.pytree import choose
from crjax.types.status import by_precision

NODES = 5
MOST_PANELS = 56
_SMOOTH = 2048
"""From here up a sum equals its integral, so wide panels may be spaced in log(count + 1)."""
_NEGLIGIBLE = 27.0
"""How far, in logs, a term may fall below its sum before the rest is dropped."""


@traced_once
def rule(low: Array, high: Array) -> tuple[Array, Array]:
    """Nodes and weights, shape (5, ...), for a sum over low <= count < high."""
    width = high - low
    on_log_scale = (low >= _SMOOTH) & (width > low + 2)
    # Recurrence coefficients of the discrete Chebyshev polynomials, in units of the width.
    grain = jnp.where(on_log_scale, 0, 1 / jnp.maximum(width, NODES)) ** 2
    b1, b2, b3, b4 = (k * k * (1 - k * k * grain) / (16 * k * k - 4) for k in range(1, NODES))
    half = 0.5 * (b1 + b2 + b3 + b4)
    root = jnp.sqrt(half * half - (b1 * b3 + b1 * b4 + b2 * b4))
    inner, outer = half - root, half + root
    inner_weight = b1 * (outer - b1 - b2) / (4 * inner * root)
    outer_weight = b1 * (b1 + b2 - inner) / (4 * outer * root)

    index = jnp.arange(NODES, dtype=low.dtype).reshape((NODES,) + (1,) * width.ndim)
    ring = abs(index - 2)

    def by_ring(centre: Array, near: Array, far: Array) -> Array:
        return jnp.where(ring == 0, centre[None], jnp.where(ring == 1, near[None], far[None]))

    place = 0.5 + jnp.sign(index - 2) * jnp.sqrt(by_ring(0 * inner, inner, outer))
    share = by_ring(1 - 2 * (inner_weight + outer_weight), inner_weight, outer_weight)

    low, width, on_log_scale = low[None], width[None], on_log_scale[None]
    span = log1p(width / (low + 0.5))
    stretched = (low + 0.5) * jnp.exp(place * span)
    few = width <= NODES
    nodes = jnp.where(few, low + index, low - 0.5 + place * width)
    weights = jnp.where(few, (index < width).astype(low.dtype), share * width)
    return choose(on_log_scale, (stretched - 1, share * span * stretched), (nodes, weights))


class Panels(NamedTuple):
    """The result of `lay_panels`. Unused panels are empty."""

    low: Array
    high: Array
    mass: Array
    sums: Array
    """Of weight times (count - peak)^m for m = 0, 1, 2."""
    last: Array
    """log(count + 1) and the log weight at the last node to the right."""
    complete: Array


class _Paving(NamedTuple):
    panels: Panels
    used: Array
    edge: Array
    step: Array
    leftward: Array


def farthest(like: Array) -> float:
    """Panels end here; every weight in use is a pure power of the count by then."""
    return by_precision(like.dtype, 1e13, 1e22)


def lay_panels(
    log_weight: Callable[[Array], Array],
    peak: Array,
    reach: tuple[Array, Array],
    end: Array,
    moments: Array,
    skip: Array,
) -> Panels:
    """Cover 0 <= count < end: first leftward from the whole number `peak`, then rightward.

    `log_weight` should be about 0 at the peak. A side ends once the sums up to the power
    `moments` have converged, but not within `reach`.
    """
    reach_left, reach_right = reach
    powers = jnp.arange(3, dtype=peak.dtype)
    first_step = jnp.minimum(2 / jnp.sqrt(peak + 1), 0.7)
    slots = jnp.arange(MOST_PANELS, dtype=np.int32)

    def advance(_: Array, state: _Paving) -> _Paving:
        panels, used, edge, step, leftward = state
        low, high = _next_panel(edge, step, leftward, peak, end)
        nodes, weights = rule(low, high)
        values = log_weight(nodes)
        x = log1p(nodes)

        # The square root keeps far terms of the second moment from underflowing.
        root = jnp.sqrt(weights) * jnp.exp(0.5 * values)
        moved = root * (nodes - peak)
        terms = jnp.stack([root * root, root * moved, moved * moved]).sum(1)

        # How far each sum's terms here lie below that sum, and so how rough they may be.
        total, _, second = panels.sums
        scales = jnp.stack([total, jnp.sqrt(total * second), second])
        tilt = jnp.where(leftward, 0, powers)
        heights = values[None] + x[None] + tilt[:, None] * log1p(abs(nodes - peak))[None]
        depth = log(jnp.where(leftward, scales[0], scales)) - heights.max(1)
        matters = (powers <= moments) & ~(depth > _NEGLIGIBLE)
        allowed = jnp.minimum(2.2 * jnp.exp(0.1 * jnp.fmax(depth, 0)), 12)
        span = log1p((high - low) / (low + 1))
        slope, curvature = _slope_and_curvature(x, values + x)
        slope = jnp.where(leftward, -1, 1) * slope + tilt
        roughness = jnp.maximum(abs(slope), 2 * jnp.sqrt(abs(curvature)))
        ahead = jnp.maximum(roughness, abs(slope + curvature * span))
        accepted = (high - low <= NODES) | ~jnp.any(matters & (roughness * span > 1.4 * allowed))
        step = jnp.where(matters, allowed / jnp.where(accepted, ahead, roughness), jnp.inf).min()
        step = jnp.fmin(step, 8 * span)

        here = accepted & (slots == used)
        faded = ~jnp.any(matters) & jnp.where(leftward, low <= reach_left, high > reach_right)
        side_done = accepted & (faded | jnp.where(leftward, low <= 0, high >= end))
        placed = choose(here, (low, high, terms[0]), (panels.low, panels.high, panels.mass))
        panels = Panels(
            *placed,
            panels.sums + jnp.where(accepted, terms, 0),
            jnp.where(accepted, jnp.stack([x[-1], values[-1]]), panels.last),
            side_done & ~leftward,
        )
        edge = jnp.where(accepted, jnp.where(leftward, low, high), edge)
        edge, step = choose(side_done, (peak, first_step), (edge, step))
        return _Paving(panels, used + accepted.astype(np.int32), edge, step, leftward & ~side_done)

    def unfinished(state: _Paving) -> Array:
        return ~state.panels.complete & (state.used < MOST_PANELS)

    empty = jnp.zeros(MOST_PANELS, peak.dtype)
    panels = Panels(empty, empty, empty, sums=empty[:3], last=empty[:2], complete=skip)
    start = _Paving(panels, used=jnp.int32(0), edge=peak, step=first_step, leftward=peak > 0)
    return repeat_while(unfinished, advance, start, 3 * MOST_PANELS).panels


def _next_panel(
    edge: Array, step: Array, leftward: Array, peak: Array, end: Array
) -> tuple[Array, Array]:
    """The panel beside `edge` that spans about `step` in log(count + 1)."""
    base = edge + 1
    longest = jnp.maximum(1.2, 0.35 * abs(log(base / (peak + 1))))
    longest = jnp.where(leftward, jnp.minimum(longest, log(base / (_SMOOTH + 2))), longest)
    longest = jnp.where(edge >= _SMOOTH, jnp.maximum(longest, 0.69), 0.69)
    step = jnp.where(leftward, -1, 1) * jnp.minimum(step, longest)
    width = jnp.maximum(jnp.floor(base * abs(jnp.exp(step) - 1)), NODES)
    left = (jnp.maximum(edge - width, 0), edge)
    return choose(leftward, left, (edge, jnp.minimum(edge + width, end)))


def _slope_and_curvature(x: Array, y: Array) -> tuple[Array, Array]:
    """Of the parabola through the first, middle and last node."""
    before, after = (y[2] - y[0]) / (x[2] - x[0]), (y[4] - y[2]) / (x[4] - x[2])
    return 0.5 * (before + after), 2 * (after - before) / (x[4] - x[0])
