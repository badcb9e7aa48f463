"""The sampler of ordered sizes: the paper's conditionals, and the moves of `runs`."""

import jax
import jax.numpy as jnp
from jax import Array

from crjax.families.births import runs
from crjax.families.births.growth import Factor
from crjax.families.births.likelihood import Rungs
from crjax.numerics.elementary import log, softplus
from crjax.numerics.loops import Rows, between_neighbours, map_rows, repeat
from crjax.types.status import Status, flag
from crjax.updates.bits import Stream
from crjax.updates.conditionals import truncated_negative_binomial
from crjax.updates.draw import Draw
from crjax.updates.jump import Jump, accepts, fit_jump
from crjax.updates.variates import draw_beta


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
            kind = jnp.where(index > runs.SCALE_ALL, runs.SHIFT_ALL + index % 2, index)
        else:
            stretches = bits.branch(3).at(index).uniform(sizes.dtype) < 0.5
            kind = 2 * index + stretches.astype(index.dtype)
        return runs.move(bits.branch(1).at(index), kind, rungs, ceiling, sizes, log_q)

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

    def update(below: Array, row: Rows, size: Array, above: Array) -> tuple[Array, Array]:
        index, rung, log_q, jump = row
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
        return rung.seen + unseen, status

    index = jnp.arange(len(sizes), dtype=jnp.uint32)
    rows = index, rungs.rows(), jnp.broadcast_to(log_q, sizes.shape), jumps
    sizes, statuses = between_neighbours(update, rows, sizes, (jnp.zeros_like(ceiling), ceiling))
    return Draw(sizes, statuses.max())
