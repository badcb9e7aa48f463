"""The sampler of ordered sizes: the paper's conditionals, and moves of several sizes as one."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.families.births.growth import Factor
from crjax.families.births.likelihood import Rungs
from crjax.numerics.elementary import log, softplus
from crjax.numerics.loops import Rows, map_rows, repeat, scan
from crjax.numerics.special import log_rising_ratio
from crjax.types.status import Status, flag
from crjax.updates.bits import Stream
from crjax.updates.conditionals import truncated_negative_binomial
from crjax.updates.draw import Draw
from crjax.updates.jump import Jump, accepts, fit_jump
from crjax.updates.variates import draw_beta

_SHIFT_RUNS, _SCALE_RUNS, _SHIFT_ALL, _SCALE_ALL = range(4)


def start(bits: Stream, rungs: Rungs, ceiling: Array) -> tuple[Array, Array, Jump | None]:
    """Dispersed sizes, their logits, and for separate probabilities a proposal for each size."""

    def fitted(rung: Rungs) -> Jump:
        return fit_jump(lambda unseen: rung.log_weight(rung.seen + unseen), ceiling - rung.seen)

    u = bits.branch(0).spread(rungs.new.shape).uniform(ceiling.dtype)
    jumps = None
    if rungs.shares_p:
        (a,), (b,) = rungs.law.a, rungs.law.b
        marked = jnp.where((rungs.spared == rungs.caught).all(), (rungs.seen - rungs.new).sum(), 0)
        p = (a + (rungs.caught - rungs.new).sum() + 0.5) / (a + b + marked + 1)
        unseen = jnp.floor((rungs.new + 1) * (1 / p - 1) * jnp.exp(u.mean() + 0.3 * u - 0.65))
    else:
        jumps = map_rows(fitted, rungs)
        unseen = jumps.scatter(u, ceiling)
    sizes = rungs.seen + jnp.minimum(unseen, 1000 * rungs.seen[-1] ** 2)
    sizes = jax.lax.cummin(jnp.minimum(sizes, ceiling), reverse=True)
    given = rungs.conditional(sizes)
    return sizes, log(given.a / given.b), jumps


def draw_rate(bits: Stream, factors: Factor, sizes: Array) -> Array:
    """Which rate of growth, given the sizes."""
    log_weights = jax.vmap(lambda factor: factor.log_weight(sizes).sum())(factors)
    return (bits.uniform(sizes.dtype) > jnp.cumsum(jax.nn.softmax(log_weights))[:-1]).sum()


def sweep(
    bits: Stream, rungs: Rungs, ceiling: Array, sizes: Array, logit: Array, jumps: Jump | None
) -> tuple[Array, Array, Array, Array]:
    """Returns the sizes, the logits, whether a joint move changed the last size, and a status.

    1. Each N_j | p_j and its neighbours, from `Rungs.size_conditional`.
    2. Metropolis moves of runs of sizes, and of all of them, with p summed out.
    3. Each p_j | N, from `Rungs.conditional`.
    """
    log_q = -softplus(logit)
    sizes, status = _each_size(bits.branch(0), rungs, ceiling, sizes, log_q, jumps)

    def move(index: Array, sizes: Array) -> Array:
        # Runs come first, while a shared p is still fresh; then the whole.
        if rungs.shares_p:
            kind = jnp.where(index > _SCALE_ALL, _SHIFT_ALL + index % 2, index)
        else:
            stretches = bits.branch(3).at(index).uniform(sizes.dtype) < 0.5
            kind = 2 * index + stretches.astype(index.dtype)
        return _together(bits.branch(1).at(index), kind, rungs, ceiling, sizes, log_q)

    before = sizes[-1]
    sizes = repeat(6 if rungs.shares_p else 2, move, sizes)

    # p was summed out, so it is stale: only a true variate may replace it.
    def redraw(index: Array, a: Array, b: Array) -> Draw:
        return draw_beta(bits.branch(2).at(index), a, b)

    given = rungs.conditional(sizes)
    logit, statuses = map_rows(redraw, jnp.arange(len(logit), dtype=jnp.uint32), given.a, given.b)
    failed = flag((status != Status.OK) | (statuses.max() != Status.OK), Status.OUT_OF_RANGE)
    return sizes, logit, (sizes[-1] != before).astype(sizes.dtype), failed


def _each_size(
    bits: Stream, rungs: Rungs, ceiling: Array, sizes: Array, log_q: Array, jumps: Jump | None
) -> Draw:
    """The paper's update of each size given p; then, if p is its own, one with p summed out."""

    def update(below: Array, row: Rows) -> tuple[Array, Draw]:
        index, rung, size, above, log_q, jump = row
        own = bits.at(index)
        given = rung.size_conditional(log_q, below, above)
        unseen, status = truncated_negative_binomial(own.branch(0), size - rung.seen, *given)
        if rung.growth:
            # That update is reversible under the flat prior, so it can serve as a proposal.
            change = rung.growth.log_weight(rung.seen + unseen) - rung.growth.log_weight(size)
            u = own.branch(2).uniform(size.dtype)
            unseen = jnp.where(accepts(u, change), unseen, size - rung.seen)
        if jump is not None:
            u, v, w = own.branch(1).uniforms(3, size.dtype)
            proposal, log_ratio = jump.oppose(u, v, unseen, given.low, given.high)
            log_ratio += rung.log_ratio(rung.seen + proposal, rung.seen + unseen)
            unseen = jnp.where(accepts(w, log_ratio), proposal, unseen)
        return rung.seen + unseen, Draw(rung.seen + unseen, status)

    index = jnp.arange(len(sizes), dtype=jnp.uint32)
    above = jnp.append(sizes[1:], ceiling)
    rows = index, rungs.rows(), sizes, above, jnp.broadcast_to(log_q, sizes.shape), jumps
    _, (sizes, statuses) = scan(update, jnp.zeros_like(ceiling), rows)
    return Draw(sizes, statuses.max())


class _Run(NamedTuple):
    """A run of neighbours, as far as it has been proposed, from its last size downward."""

    step: Array
    shift: Array
    lowest: Array
    margin: Array
    """The log acceptance ratio so far, less the log of a uniform variate."""


class _Proposal(NamedTuple):
    size: Array
    margin: Array
    ends_run: Array


def _together(
    bits: Stream, kind: Array, rungs: Rungs, ceiling: Array, sizes: Array, log_q: Array
) -> Array:
    """Shift or stretch runs of neighbours as one, which works however close their sizes are.

    A run's last size takes a step in log(unseen + 1). The others take the same step on that scale,
    or the same step in animals. A shared p is held for runs, and summed out for the whole.
    """
    count, dtype = len(sizes), sizes.dtype
    whole = kind >= _SHIFT_ALL
    stretch = (kind == _SCALE_RUNS) | (kind == _SCALE_ALL)
    u, v = bits.branch(0).uniforms(2, dtype)
    length = jnp.where(whole, count, jnp.floor(1.5 * jnp.exp(u * math.log(count))))
    offset = jnp.where(whole, 0, jnp.floor(v * length))
    firmness = (rungs.caught - rungs.new).mean() + rungs.law.a.sum() / count
    if rungs.shares_p:
        firmness = jnp.where(whole, firmness, rungs.new.mean() + 1)
    reach = 1.8 * jax.lax.rsqrt(1 + jnp.minimum(length, count) * firmness)

    def propose(run: _Run, row: Rows) -> tuple[_Run, _Proposal]:
        index, rung, size, above = row
        u, v, w = bits.branch(1).at(index).uniforms(3, dtype)
        place = index.astype(dtype) + offset + 1
        last = (place == length * jnp.round(place / length)) | (index == count - 1)
        step = jnp.where(last, reach * 2 * (u - 0.5) * jax.lax.rsqrt(u * (1 - u) * 4), run.step)
        stretched = jnp.floor(v + (size - rung.seen + 1 + v) * jnp.expm1(step))
        shift = jnp.where(last | stretch, stretched, run.shift)
        moved = size + shift

        fits = (moved >= rung.seen) & (moved <= jnp.where(last, above, run.lowest))
        log_jacobian = jnp.where(last | stretch, step, 0)
        change = rung.log_ratio(jnp.maximum(moved, rung.seen), size) + log_jacobian
        if rungs.shares_p:
            change += jnp.where(whole, 0, shift * log_q[0])
        margin = jnp.where(last, -log(w), run.margin) + jnp.where(fits, change, -jnp.inf)
        return _Run(step, shift, moved, margin), _Proposal(moved, margin, last)

    zero = jnp.zeros_like(ceiling)
    rows = jnp.arange(count, dtype=jnp.int32), rungs.rows(), sizes, jnp.append(sizes[1:], ceiling)
    _, proposals = scan(propose, _Run(zero, zero, zero, zero), rows, reverse=True)
    if rungs.shares_p:
        before = rungs.conditional(sizes)
        after = rungs.conditional(jnp.maximum(proposals.size, rungs.seen))
        (of_p,) = log_rising_ratio(after.b, before.b, before.a)
        proposals = proposals._replace(margin=proposals.margin - jnp.where(whole, of_p, 0))
    return _decided(sizes, proposals)


def _decided(sizes: Array, proposals: _Proposal) -> Array:
    """Upward: each run's first size, which holds the whole margin, decides for the run."""
    Earlier = tuple[Array, Array, Array]

    def decide(earlier: Earlier, row: tuple[Array, _Proposal]) -> tuple[Earlier, Array]:
        below, starts_run, accepted = earlier
        size, proposal = row
        accepted = jnp.where(starts_run, (proposal.margin > 0) & (proposal.size >= below), accepted)
        size = jnp.where(accepted, proposal.size, size)
        return (size, proposal.ends_run, accepted), size

    start = jnp.zeros((), sizes.dtype), jnp.asarray(True), jnp.asarray(False)
    _, decided = scan(decide, start, (sizes, proposals))
    return decided
