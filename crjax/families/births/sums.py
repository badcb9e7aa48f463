"""The marginals of ordered sizes, by forward and backward sums on a grid that finds its range.

With w_j(n) the likelihood of occasion j at the size n,

    forward_j(n) = w_j(n) sum_{m <= n} forward_(j-1)(m)
    later_j(n) = sum_{m >= n} w_(j+1)(m) later_(j+1)(m)

and the marginal of N_j is their product. All are held in logs. Under the prior on growth, the
weights include it, and have a first axis for its rates; under the flat prior that axis has one row.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from crjax.families.births import nodes
from crjax.families.births.growth import Factor
from crjax.families.births.likelihood import Samples
from crjax.inference.models.limits import Tail
from crjax.numerics import log_sums
from crjax.numerics.elementary import log, log_add
from crjax.numerics.log_sums import NOTHING
from crjax.numerics.loops import map_rows, repeat_while, scan
from crjax.numerics.search import golden_section

_FARTHEST = 1e15
_NEGLIGIBLE = 22.0
_MARGIN = 3
"""Grid points to spare on either side of those that matter."""
MOST_NODES = 20_000


class Grid(NamedTuple):
    """Marginals on one set of grid points. A shared logit p is summed over evenly spaced nodes."""

    grid_points: Array
    marginals: Array
    """Log weights, shape (occasions, grid points)."""
    nodes: Array
    """The first and the last node."""
    log_total: Array
    """Summed over the nodes, without their spacing."""
    error: Array
    """An estimate of the largest error in a probability."""


def log_weights(
    samples: Samples, factors: Factor | None, bound: Array, grid_points: Array
) -> Array:
    """Shape (rates, occasions, grid points)."""

    def occasion(sample: Samples) -> Array:
        weight = sample.log_weight(jnp.maximum(grid_points, sample.seen))
        return jnp.where((grid_points >= sample.seen) & (grid_points <= bound), weight, NOTHING)

    weights = map_rows(occasion, samples.rows())[None]
    if factors is None:
        return weights
    return weights + jax.vmap(jax.vmap(lambda factor: factor.log_weight(grid_points)))(factors)


def at_node(samples: Samples, grid_points: Array, weights: Array, node: Array) -> Array:
    """The log weights given a shared p, its own density included."""
    if not samples.shares_p:
        return weights
    log_q, log_density = nodes.at(samples, node)
    misses = jnp.maximum(grid_points[None] - samples.spared[:, None], 0)
    return weights + misses[None] * log_q + log_density / len(misses)


def forward(grid_points: Array, weights: Array) -> tuple[Array, Array]:
    """At each rate: the log total, and each size's log weight with the earlier ones summed out."""
    return jax.lax.map(partial(_forward, grid_points), weights)


def _forward(grid_points: Array, weights: Array) -> tuple[Array, Array]:
    def occasion(earlier: Array, weight: Array) -> tuple[Array, Array]:
        heights = jnp.maximum(earlier + weight, NOTHING)
        return log_sums.log_sums(grid_points, heights), heights

    sums, heights = scan(occasion, jnp.zeros_like(grid_points), weights)
    return sums[-1], heights


def _marginals(grid_points: Array, weights: Array, endless: Array) -> tuple[Array, Array]:
    totals, marginals = jax.lax.map(partial(_marginals_at_rate, grid_points, endless), weights)
    return logsumexp(totals), reduce(log_add, marginals)


def _marginals_at_rate(grid_points: Array, endless: Array, weights: Array) -> tuple[Array, Array]:
    def occasion(later: Array, weight: Array) -> tuple[Array, Array]:
        heights = jnp.maximum(later + weight, NOTHING)
        beyond = jnp.where(endless, log_sums.log_sum_beyond(grid_points, heights), NOTHING)
        return log_sums.log_sums(-grid_points[::-1], heights[::-1], beyond)[::-1], later

    total, heights = _forward(grid_points, weights)
    _, later = scan(occasion, jnp.zeros_like(grid_points), weights, reverse=True)
    return total, jnp.maximum(heights + later, NOTHING)


class _NodeWalk(NamedTuple):
    grid: Grid
    node: Array
    downward: Array
    ended: Array


def _over_nodes(
    samples: Samples, grid_points: Array, weights: Array, endless: Array, moments: Array
) -> Grid:
    """Walk down from the peak of logit p, then up, until the terms fade."""

    def log_total(node: Array) -> Array:
        totals, _ = forward(grid_points, at_node(samples, grid_points, weights, node))
        return logsumexp(totals)

    spacing = nodes.spacing(samples)
    zero = jnp.zeros_like(grid_points[0])
    highest = log(samples.law.a[0] + samples.caught.sum() + 1) - log(samples.law.b[0])
    lowest = jnp.minimum(highest, 0) - 3 - log(grid_points[-1])
    peak, _ = golden_section(log_total, lowest, jnp.minimum(highest, 2) + 1, grid=4, steps=6)

    def add(_: Array, walk: _NodeWalk) -> _NodeWalk:
        grid, node, downward, _ = walk
        total, marginals = _marginals(
            grid_points, at_node(samples, grid_points, weights, node), endless
        )
        # Small p means large N, so the moments need more of that side.
        tilt = jnp.where(downward, moments * (peak - node), 0)
        faded = total + tilt < grid.log_total - _NEGLIGIBLE
        first, last = grid.nodes
        grid = grid._replace(
            marginals=log_add(grid.marginals, marginals),
            nodes=jnp.stack([jnp.minimum(first, node), jnp.maximum(last, node)]),
            log_total=log_add(grid.log_total, total),
        )
        upward = jnp.where(downward, peak, node) + spacing
        following = jnp.where(downward & ~faded, node - spacing, upward)
        return _NodeWalk(grid, following, downward & ~faded, faded & ~downward)

    def unfinished(walk: _NodeWalk) -> Array:
        return ~walk.ended & (walk.grid.log_total > -jnp.inf)

    empty = Grid(
        grid_points, jnp.full_like(weights[0], NOTHING), jnp.full(2, peak), zero + NOTHING, zero
    )
    start = _NodeWalk(empty, peak, downward=jnp.asarray(True), ended=jnp.asarray(False))
    walk = repeat_while(unfinished, add, start, MOST_NODES)
    return walk.grid._replace(error=jnp.where(walk.ended, zero, 1))


def _snapped(grid_points: Array, points: Array) -> Array:
    """The grid points, with the first one past each point moved onto it: a weight starts there."""
    before = jnp.append(grid_points[0], grid_points[:-1])

    def snap(grid_points: Array, point: Array) -> tuple[Array, None]:
        first_past = (before < point) & (point < grid_points) & (grid_points < grid_points[-1])
        return jnp.where(first_past, point, grid_points), None

    grid_points, _ = scan(snap, grid_points, points)
    return grid_points


def is_endless(grid_points: Array, bound: Array) -> Array:
    """Whether the grid stopped at its farthest point, so that a power tail goes on beyond it."""
    return (grid_points[-1] > 0.99 * _FARTHEST) & (bound > grid_points[-1])


class _Span(NamedTuple):
    low: Array
    high: Array

    @property
    def log_width(self) -> Array:
        return log((self.high + 1) / (self.low + 1))


def _survey(
    samples: Samples, factors: Factor | None, bound: Array, moments: Array, grid_points: Array
) -> tuple[Grid, _Span, Array]:
    """The marginals on this grid, the span that they need, and the error in each two stretches."""
    weights = log_weights(samples, factors, bound, grid_points)
    endless = is_endless(grid_points, bound)
    zero = jnp.zeros_like(bound)
    if samples.shares_p:
        grid = _over_nodes(samples, grid_points, weights, endless, moments[-1])
    else:
        total, marginals = _marginals(grid_points, weights, endless)
        grid = Grid(grid_points, marginals, jnp.stack([zero, zero]), total, zero)

    def every_other(values: Array) -> Array:
        return jnp.append(values[:-1:2], values[-1])

    def measure(heights: Array, moments: Array) -> tuple[Array, ...]:
        masses = log_sums.log_masses(grid_points, heights)
        total = logsumexp(masses)
        tilted = masses + moments * log(grid_points + 1)
        matters = (masses > masses.max() - _NEGLIGIBLE) | (tilted > tilted.max() - _NEGLIGIBLE)
        # The same total from every other grid point differs by some fifteen times the error.
        coarse = log_sums.log_masses(every_other(grid_points), every_other(heights))
        in_pairs = jnp.append(jnp.exp(masses[1:] - total), 0).reshape(-1, 2).sum(1)
        by_pair = abs(jnp.exp(coarse[1:] - total) - in_pairs)
        after_gap = jnp.diff(grid_points, prepend=grid_points[0]) > 1
        interpolated = jnp.where(after_gap, jnp.exp(masses - total), 0).sum()
        beyond = jnp.where(endless, log_sums.log_sum_beyond(grid_points, heights), NOTHING)
        error = jnp.minimum(abs(logsumexp(coarse) - total) / 15, interpolated)
        return matters, log_add(total, beyond), error, by_pair

    matters, totals, errors, by_pair = map_rows(measure, grid.marginals, moments)
    # Every marginal has the same total, so their spread measures the error too.
    error = grid.error + jnp.maximum(jnp.ptp(totals), errors.max())
    return grid._replace(error=error), _span_needed(grid_points, matters, bound), by_pair.max(0)


def _span_needed(grid_points: Array, matters: Array, bound: Array) -> _Span:
    count = len(grid_points)
    places = jnp.arange(count, dtype=jnp.int32)
    first = jnp.where(matters.any(0), places, count).min()
    last = jnp.where(matters.any(0), places, 0).max()
    low = grid_points[jnp.maximum(first - _MARGIN, 0)]
    return _Span(low, jnp.minimum(grid_points[jnp.minimum(last + _MARGIN, count - 1)], bound))


def _gathered_at_errors(grid_points: Array, errors: Array) -> Array:
    """An error falls as the fifth power of a stretch's width. Some points stay where they were."""
    near = jax.lax.reduce_window(errors, -jnp.inf, jax.lax.max, (2 * _MARGIN + 1,), (1,), "SAME")
    wanted = jnp.repeat(jnp.minimum(near, 1) ** 0.2, 2)[:-1]
    return log_sums.gathered(grid_points, wanted + wanted.mean() / 2 + 1e-30)


class _Narrowing(NamedTuple):
    grid: Grid
    errors: Array
    span: _Span
    gathers: Array
    ended: Array


def find_marginals(
    samples: Samples,
    factors: Factor | None,
    bound: Array,
    count: int,
    tolerance: float,
    skip: Array,
    is_last_resort: bool,
) -> Grid:
    """Narrow the grid until its error is within `tolerance` or it narrows no more.

    Large samples give sharp peaks and corners far apart. As a last resort, points gather at those.
    """
    exponents = samples.at_rate(factors, -1).tail_exponents()
    moments = Tail(exponents, bound).moments

    def narrow(_: Array, state: _Narrowing) -> _Narrowing:
        grid_points = log_sums.lay_grid(*state.span, count, state.span.high >= bound)
        if is_last_resort:
            gathered = _gathered_at_errors(state.grid.grid_points, state.errors)
            grid_points = jnp.where(state.gathers, gathered, grid_points)
        grid_points = _snapped(grid_points, samples.seen)
        grid, needed, errors = _survey(samples, factors, bound, moments, grid_points)
        narrows = (needed.log_width < 0.8 * state.span.log_width) & ~state.gathers
        # At a corner the error falls slowly with the spacing, so its estimate is too low.
        gathers = ~narrows & (15 * grid.error > tolerance) & is_last_resort
        ended = (grid.error < 0.01 * tolerance) | ~(narrows | gathers)
        return _Narrowing(grid, errors, needed, gathers, ended)

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, bound.dtype)

    empty = Grid(zeros(count), zeros(len(moments), count), zeros(2), zeros(), zeros())
    span = _Span(samples.seen[0], jnp.minimum(bound, _FARTHEST))
    start = _Narrowing(empty, zeros(count // 2), span, jnp.asarray(False), skip)
    return repeat_while(lambda state: ~state.ended, narrow, start, 9 if is_last_resort else 6).grid
