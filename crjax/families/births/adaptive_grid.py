"""A shortcut to the summary of a births-only posterior of any size, for studies. It needs float64.

The posterior is a mixture over the rates of growth and the nodes of a shared p. Its parts are
summed by `passes`, all on the grid points of `grid_points`. Arrays end in an axis of lanes.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.families.births import nodes, passes
from crjax.families.births.grid_points import Terrain, lay_grid
from crjax.families.births.growth import Factor
from crjax.families.births.likelihood import Samples
from crjax.families.births.passes import Mixture
from crjax.inference.models.limits import Tail
from crjax.inference.summary import Moments
from crjax.numerics.cubic import Curve
from crjax.numerics.lanes import batch_last, lane_count
from crjax.numerics.log_sums import NOTHING
from crjax.numerics.loops import Rows, repeat_until, row_of, scan

_FEWEST_STEPS = 128
_TOLERANCE = 1e-4
_FADED = 11.0
"""How far, in logs, the nodes at either end lie below the highest."""


def step_counts(occasions: int, grows: bool) -> list[int]:
    """Those to try in turn. Each occasion needs steps of its own, and all are held in memory."""
    first = 2 * _FEWEST_STEPS if grows else _FEWEST_STEPS
    return [count for count in (first, 4 * first) if 10 * occasions <= count < 2**13 / occasions]


def summary(
    samples: Samples,
    growth: Factor | None,
    bound: Array,
    exponents: Array,
    wanted: Array,
    levels: Array,
    steps: int,
) -> tuple[Array, Moments]:
    """Whether it counts, and each size's moments and quantiles. `exponents` are of their tails."""
    moments = Tail(exponents, bound).moments
    ends = log_q = jnp.zeros(2, bound.dtype)
    if samples.shares_p:
        ends = nodes.plausible(samples, bound, exponents[-1] - 1 - moments[-1], _FADED + 2)
        log_q = nodes.at(samples, ends[::-1]).log_q
    terrain = Terrain(samples, growth, log_q, moments, jnp.floor(bound))
    counts, (mean, sd, quantiles) = batch_last(partial(_summary, steps=steps))(
        terrain, ends[0], wanted, levels
    )
    mean, sd = jnp.where(moments < 1, jnp.inf, mean), jnp.where(moments < 2, jnp.inf, sd)
    return counts, Moments(mean, sd, quantiles)


def _summary(*inputs: Rows, steps: int) -> tuple[Array, Moments]:
    lanes = lane_count(inputs)
    terrain, first_node, wanted, levels = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (*x.shape[:-1], lanes)), inputs
    )
    samples, growth, *_ = terrain
    own_points, enough = lay_grid(terrain, steps, wanted)
    grid_points = passes.lagged(own_points, len(samples.new))

    def of_step(_: None, grid_points: Array) -> tuple[None, Curve]:
        size = jnp.clip(grid_points, samples.seen, own_points[-1:])
        value = jnp.where(grid_points == size, samples.rows().log_weight(size), NOTHING)
        return None, Curve(value, samples.rows().slope(size))

    _, logs = scan(of_step, None, grid_points)

    def at_rate(mixture: Mixture, factor: Factor | None) -> tuple[Mixture, None]:
        own = logs if factor is None else _with_growth(logs, factor, own_points)
        if samples.shares_p:
            at_this_rate = samples._replace(growth=factor)
            return _with_nodes(mixture, at_this_rate, grid_points, own, first_node, enough), None
        return passes.with_part(mixture, grid_points, partial(row_of, own), 0 * first_node)[0], None

    # The many nodes are summed in float32 first; what passes its range is left to the next try.
    in_float32 = samples.shares_p and steps == _FEWEST_STEPS
    empty = Mixture.empty(grid_points, jnp.float32 if in_float32 else grid_points.dtype)
    mixture, _ = scan(at_rate, empty, growth) if growth else at_rate(empty, None)
    found, error = passes.summarised(mixture, grid_points, levels)
    # The errors of the nodes are added without their signs, which overstates them.
    return enough & (error < (3 if samples.shares_p else 1) * _TOLERANCE), found


def _with_growth(logs: Curve, factor: Factor, grid_points: Array) -> Curve:
    """The dear terms are the same for every occasion, so they are found before the lag."""
    shared = factor._replace(rate=factor.rate[:1], unit=factor.unit[:1])
    lagged = partial(passes.lagged, occasions=len(factor.rate))
    value, slope = (
        factor.power[None] * lagged(of_size) + jnp.where(factor.follows[None], lagged(of_stop), 0)
        for of_size, of_stop in (shared.log_terms(grid_points), shared.slopes(grid_points))
    )
    return Curve(logs.value + value, logs.slope + slope)


class _Walk(NamedTuple):
    mixture: Mixture
    at_first: Array
    top: Array
    ended: Array


def _with_nodes(
    mixture: Mixture, samples: Samples, grid_points: Array, logs: Curve, first: Array, wanted: Array
) -> Mixture:
    """Up from the first node until the parts fade. The first must prove to have had no weight."""
    # Nodes 1.5 SDs apart leave a ripple of 5e-5 in a cdf. With few captures they must lie closer.
    sd = jax.vmap(nodes.spacing, -1)(samples)
    spacing = sd * jnp.maximum(1.5 - 1.5 * sd, 0.7)

    def add(index: Array, walk: _Walk) -> _Walk:
        node = jax.vmap(nodes.at, -1)(samples, first + index.astype(first.dtype) * spacing)

        def logs_at(step: Array) -> Curve:
            value, slope = row_of(logs, step)
            misses = row_of(grid_points, step) - samples.spared
            return Curve(value + misses * node.log_q[None], slope + node.log_q[None])

        log_factor = jnp.where(walk.ended, -jnp.inf, node.log_density)
        mixture, log_total = passes.with_part(walk.mixture, grid_points, logs_at, log_factor)
        top = jnp.maximum(walk.top, log_total)
        at_first = jnp.where(index == 0, log_total, walk.at_first)
        if samples.growth is None:
            # A flat prior can raise one peak at the bound, and the order another far above it.
            log_total = jax.vmap(nodes.log_total_in_any_order, -1)(samples, node)
        return _Walk(mixture, at_first, top, walk.ended | ~(log_total > top - _FADED))

    start = _Walk(mixture, first, jnp.full_like(first, NOTHING), ~wanted)
    mixture, at_first, top, ended = repeat_until(
        lambda walk: walk.ended, add, start, len(grid_points)
    )
    left_out = jnp.exp(jnp.where(ended, at_first, top) - mixture.log_unit)
    return mixture._replace(error=mixture.error + 10 * left_out)
