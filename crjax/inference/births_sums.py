"""The marginals of ordered sizes, by forward and backward sums on a grid that finds its range."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from crjax.models.ordered import Rungs
from crjax.numerics import ladder
from crjax.numerics.elementary import log, softplus
from crjax.numerics.ladder import NOTHING
from crjax.numerics.loops import over_rows, repeat_while, scan
from crjax.numerics.search import maximise

_FARTHEST = 1e15
_NEGLIGIBLE = 22.0
MOST_NODES = 20_000


class Grid(NamedTuple):
    """Marginals on one set of knots. A shared logit p is summed over evenly spaced nodes."""

    knots: Array
    marginals: Array
    """Log weights, shape (occasions, knots)."""
    nodes: Array
    """The first and the last node."""
    log_total: Array
    """Summed over the nodes, without their spacing."""
    error: Array
    """An estimate of the largest error in a probability."""


def node_spacing(rungs: Rungs) -> Array:
    """Given the sizes, logit p has an SD above this; the trapezoid rule is then good to 1e-8."""
    return jax.lax.rsqrt(rungs.law.a.sum() + rungs.caught.sum() + 1)


def log_weights(rungs: Rungs, bound: Array, knots: Array) -> Array:
    def row(rung: Rungs) -> tuple[None, Array]:
        weight = rung.log_weight(jnp.maximum(knots, rung.seen))
        return None, jnp.where((knots >= rung.seen) & (knots <= bound), weight, NOTHING)

    return over_rows(row, rungs.rows())[1]


def at_node(rungs: Rungs, knots: Array, weights: Array, node: Array) -> Array:
    """The log weights given a shared p, its own density included.

    A node is logit p while p is small. Towards p = 1 the conditional widens, and so do the steps.
    """
    if not rungs.shares_p:
        return weights
    gain = jnp.maximum(0.6 / node_spacing(rungs) - 1, 0.01)
    past = node - 0.5 - jnp.log(gain)
    logit, log_slope = node + gain * softplus(past), jnp.log1p(gain * jax.nn.sigmoid(past))
    density = -(rungs.law.a[0] + rungs.caught.sum()) * softplus(-logit) - rungs.law.b[0] * softplus(
        logit
    )
    misses = jnp.maximum(knots[None] - rungs.spared[:, None], 0)
    return weights - misses * softplus(logit) + (density + log_slope) / len(weights)


def forward(knots: Array, weights: Array) -> tuple[Array, Array]:
    """The log total, and each size's log weight with all the earlier ones summed out."""

    def rung(earlier: Array, weight: Array) -> tuple[Array, Array]:
        heights = jnp.maximum(earlier + weight, NOTHING)
        return ladder.log_sums(knots, heights), heights

    sums, heights = scan(rung, jnp.zeros_like(knots), weights)
    return sums[-1], heights


def _marginals(knots: Array, weights: Array, endless: Array) -> tuple[Array, Array]:
    def rung(later: Array, weight: Array) -> tuple[Array, Array]:
        heights = jnp.maximum(later + weight, NOTHING)
        beyond = jnp.where(endless, ladder.log_sum_beyond(knots, heights), NOTHING)
        return ladder.log_sums(-knots[::-1], heights[::-1], beyond)[::-1], later

    total, heights = forward(knots, weights)
    return total, jnp.maximum(
        heights + scan(rung, jnp.zeros_like(knots), weights, reverse=True)[1], NOTHING
    )


def _over_nodes(rungs: Rungs, knots: Array, weights: Array, endless: Array, moments: Array) -> Grid:
    """Walk down from the peak of logit p, then up, until the terms fade."""
    spacing, zero = node_spacing(rungs), jnp.zeros_like(knots[0])
    highest = log(rungs.law.a[0] + rungs.caught.sum() + 1) - log(rungs.law.b[0])
    lowest = jnp.minimum(highest, 0) - 3 - log(knots[-1])
    peak, _ = maximise(
        lambda x: forward(knots, at_node(rungs, knots, weights, x))[0],
        lowest,
        jnp.minimum(highest, 2) + 1,
        4,
        6,
    )

    def add(_: Array, state: tuple[Grid, Array, Array, Array]) -> tuple[Any, ...]:
        grid, logit, downward, _ = state
        total, marginals = _marginals(knots, at_node(rungs, knots, weights, logit), endless)
        # Small p means large N, so the moments need more of that side.
        tilt = jnp.where(downward, moments * (peak - logit), 0)
        faded = total + tilt < grid.log_total - _NEGLIGIBLE
        nodes = jnp.stack([jnp.minimum(grid.nodes[0], logit), jnp.maximum(grid.nodes[1], logit)])
        grid = Grid(
            knots, _log_add(grid.marginals, marginals), nodes, _log_add(grid.log_total, total), zero
        )
        following = jnp.where(
            downward & ~faded, logit - spacing, jnp.where(downward, peak, logit) + spacing
        )
        return grid, following, downward & ~faded, faded & ~downward

    empty = Grid(
        knots, jnp.full_like(weights, NOTHING), jnp.stack([peak, peak]), zero + NOTHING, zero
    )
    start = empty, peak, jnp.asarray(True), jnp.asarray(False)
    grid, _, _, ended = repeat_while(
        lambda state: ~state[3] & (state[0].log_total > -jnp.inf), add, start, MOST_NODES
    )
    return grid._replace(error=jnp.where(ended, zero, 1))


def _log_add(a: Array, b: Array) -> Array:
    return jnp.maximum(a, b) + softplus(-abs(a - b))


def _snapped(knots: Array, points: Array) -> Array:
    """The knots, with the first one past each point moved onto it: a weight starts there."""
    before = jnp.append(knots[0], knots[:-1])

    def snap(knots: Array, point: Array) -> tuple[Array, None]:
        return jnp.where(
            (before < point) & (point < knots) & (knots < knots[-1]), point, knots
        ), None

    return scan(snap, knots, points)[0]


def is_endless(knots: Array, bound: Array) -> Array:
    """Whether the grid stopped at its farthest point, so that a power tail goes on beyond it."""
    return (knots[-1] > 0.99 * _FARTHEST) & (bound > knots[-1])


def _survey(
    rungs: Rungs, bound: Array, moments: Array, ends: Array, count: int
) -> tuple[Grid, Array]:
    """The marginals on a grid between `ends`, and the ends that they turn out to need."""
    knots = _snapped(ladder.lay_knots(ends[0], ends[1], count, ends[1] >= bound), rungs.seen)
    weights, endless, zero = (
        log_weights(rungs, bound, knots),
        is_endless(knots, bound),
        jnp.zeros_like(bound),
    )
    if rungs.shares_p:
        grid = _over_nodes(rungs, knots, weights, endless, moments[-1])
    else:
        total, marginals = _marginals(knots, weights, endless)
        grid = Grid(knots, marginals, jnp.stack([zero, zero]), total, zero)

    def measure(row: tuple[Array, Array]) -> tuple[None, Any]:
        heights, moments = row
        masses = ladder.log_masses(knots, heights)
        tilted = masses + moments * log(knots + 1)
        matters = (masses > masses.max() - _NEGLIGIBLE) | (tilted > tilted.max() - _NEGLIGIBLE)
        # The same total from every other knot differs by some fifteen times the error.
        coarse = logsumexp(
            ladder.log_masses(*(jnp.append(x[:-1:2], x[-1]) for x in (knots, heights)))
        )
        spaced = jnp.where(
            jnp.diff(knots, prepend=knots[0]) > 1, jnp.exp(masses - logsumexp(masses)), 0
        ).sum()
        beyond = jnp.where(endless, ladder.log_sum_beyond(knots, heights), NOTHING)
        return None, (
            matters,
            _log_add(logsumexp(masses), beyond),
            jnp.minimum(abs(coarse - logsumexp(masses)) / 15, spaced),
        )

    matters, totals, errors = over_rows(measure, (grid.marginals, moments))[1]
    places = jnp.arange(count, dtype=jnp.int32)
    first = jnp.where(matters.any(0), places, count).min()
    last = jnp.where(matters.any(0), places, 0).max()
    needed = jnp.stack(
        [
            knots[jnp.maximum(first - 3, 0)],
            jnp.minimum(knots[jnp.minimum(last + 3, count - 1)], bound),
        ]
    )
    # Every marginal has the same total, so their spread measures the error too.
    return grid._replace(error=grid.error + jnp.maximum(jnp.ptp(totals), errors.max())), needed


def find_marginals(
    rungs: Rungs, bound: Array, exponents: Array, count: int, tolerance: float, skip: Array
) -> Grid:
    """Narrow the grid until its error is within `tolerance` or it narrows no more."""
    moments = jnp.where(bound < jnp.inf, 2, jnp.clip(jnp.ceil(exponents) - 2, 0, 2))

    def narrow(_: Array, state: tuple[Grid, Array, Array]) -> tuple[Grid, Array, Array]:
        grid, needed = _survey(rungs, bound, moments, state[1], count)
        width, next_width = (log((ends[1] + 1) / (ends[0] + 1)) for ends in (state[1], needed))
        return grid, needed, (grid.error < 0.01 * tolerance) | ~(next_width < 0.8 * width)

    ends = jnp.stack([rungs.seen[0], jnp.minimum(bound, _FARTHEST)])
    zero = jnp.zeros_like(bound)
    empty = Grid(
        jnp.zeros(count, bound.dtype),
        jnp.zeros((len(moments), count), bound.dtype),
        0 * ends,
        zero,
        zero,
    )
    return repeat_while(lambda state: ~state[2], narrow, (empty, ends, skip), 6)[0]
