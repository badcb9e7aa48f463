"""The sampler of ordered sizes: each in turn, and then the moves of `runs`."""

import jax
import jax.numpy as jnp
from jax import Array

from crjax.families.births import runs
from crjax.families.births.growth import Factor
from crjax.families.births.likelihood import Samples, Truncated
from crjax.numerics.elementary import log, softplus
from crjax.numerics.loops import Rows, between_neighbours, map_rows, repeat
from crjax.types.status import Status, flag
from crjax.updates.bits import Stream
from crjax.updates.conditionals import truncated_negative_binomial
from crjax.updates.draw import Draw, largest
from crjax.updates.jump import Jump, accepts, fit_jump
from crjax.updates.variates import draw_beta


def start(bits: Stream, samples: Samples, ceiling: Array) -> tuple[Array, Array, Jump | None]:
    """Dispersed sizes, their logits, and for separate probabilities a proposal for each size."""

    def fitted(sample: Samples) -> Jump:
        return fit_jump(
            lambda unseen: sample.log_weight(sample.seen + unseen), ceiling - sample.seen
        )

    u = bits.branch(0).spread(samples.new.shape).uniform(ceiling.dtype)
    jumps = None
    if samples.shares_p:
        (a,), (b,) = samples.law.a, samples.law.b
        marked = jnp.where(
            (samples.spared == samples.caught).all(), (samples.seen - samples.new).sum(), 0
        )
        p = (a + (samples.caught - samples.new).sum() + 0.5) / (a + b + marked + 1)
        unseen = jnp.floor((samples.new + 1) * (1 / p - 1) * jnp.exp(u.mean() + 0.3 * u - 0.65))
    else:
        jumps = map_rows(fitted, samples)
        unseen = jumps.scatter(u, ceiling)
    sizes = samples.seen + jnp.minimum(unseen, 1000 * samples.seen[-1] ** 2)
    sizes = jax.lax.cummin(jnp.minimum(sizes, ceiling), reverse=True)
    given = samples.conditional(sizes)
    return sizes, log(given.a / given.b), jumps


def draw_rate(bits: Stream, factors: Factor, sizes: Array) -> Array:
    """Which rate of growth, given the sizes."""
    log_weights = jax.vmap(lambda factor: factor.log_weight(sizes).sum())(factors)
    return (bits.uniform(sizes.dtype) > jnp.cumsum(jax.nn.softmax(log_weights))[:-1]).sum()


def sweep(
    bits: Stream, samples: Samples, ceiling: Array, sizes: Array, logit: Array, jumps: Jump | None
) -> tuple[Array, Array, Array, Array]:
    """Returns the sizes, the logits, whether a joint move changed the last size, and a status.

    1. Each N_j given its neighbours: given a shared p, or with its own p summed out.
    2. Metropolis moves of runs of sizes, and of all of them, with p summed out.
    3. Each p_j | N, from `Samples.conditional`.
    """
    log_q = -softplus(logit)
    sizes, status = _each_size(bits.branch(0), samples, ceiling, sizes, log_q, jumps)

    moves = 6 if samples.shares_p else 2 if samples.growth else 1

    def move(index: Array, sizes: Array) -> Array:
        # Runs come first, while a shared p is still fresh; then the whole.
        if samples.shares_p:
            kind = jnp.where(index > runs.SCALE_ALL, runs.SHIFT_ALL + index % 2, index)
        else:
            place = index.astype(sizes.dtype) + bits.branch(3).at(index).uniform(sizes.dtype)
            kind = jnp.floor(place * (len(runs.KINDS) / moves))
        return runs.move(bits.branch(1).at(index), kind, samples, ceiling, sizes, log_q)

    before = sizes[-1]
    sizes = repeat(moves, move, sizes)

    # p was summed out, so it is stale: only a true variate may replace it.
    def redraw(index: Array, a: Array, b: Array) -> Draw:
        return draw_beta(bits.branch(2).at(index), a, b)

    given = samples.conditional(sizes)
    logit, statuses = map_rows(redraw, jnp.arange(len(logit), dtype=jnp.uint32), given.a, given.b)
    # Nothing else reads separate probabilities, so a program that drops them never draws them.
    in_range = (
        statuses.max() == Status.OK if samples.shares_p else sizes[-1] <= largest(sizes.dtype)
    )
    failed = flag((status != Status.OK) | ~in_range, Status.OUT_OF_RANGE)
    return sizes, logit, (sizes[-1] != before).astype(sizes.dtype), failed


def _each_size(
    bits: Stream, samples: Samples, ceiling: Array, sizes: Array, log_q: Array, jumps: Jump | None
) -> Draw:
    def update(below: Array, row: Rows, size: Array, above: Array) -> tuple[Array, Array]:
        index, sample, jump = row
        given = sample.size_conditional(log_q[0], below, above)
        if jump is None:
            return _given_p(bits.at(index), sample, given, size)
        return _without_p(bits.at(index), sample, _within(jump, sample, given), given, size)

    rows = jnp.arange(len(sizes), dtype=jnp.uint32), samples.rows(), jumps
    sizes, statuses = between_neighbours(update, rows, sizes, (jnp.zeros_like(ceiling), ceiling))
    return Draw(sizes, statuses.max())


def _given_p(bits: Stream, sample: Samples, given: Truncated, size: Array) -> Draw:
    """The paper's update. It is reversible under the flat prior, so it can serve as a proposal."""
    unseen, status = truncated_negative_binomial(bits.branch(0), size - sample.seen, *given)
    if sample.growth is None:
        return Draw(sample.seen + unseen, status)
    change = sample.growth.log_weight(sample.seen + unseen) - sample.growth.log_weight(size)
    accepted = accepts(bits.branch(2).uniform(size.dtype), change)
    return Draw(jnp.where(accepted, sample.seen + unseen, size), status)


def _without_p(bits: Stream, sample: Samples, jump: Jump, given: Truncated, size: Array) -> Draw:
    """Given its own p a size could barely move, so that is summed out."""
    u, v, w = bits.uniforms(3, size.dtype)
    unseen, log_ratio = jump.oppose(u, v, size - sample.seen, given.low, given.high)
    log_ratio += sample.log_ratio(sample.seen + unseen, size)
    size = jnp.where(accepts(w, log_ratio), sample.seen + unseen, size)
    return Draw(size, jnp.int32(Status.OK))


def _within(jump: Jump, sample: Samples, given: Truncated) -> Jump:
    """The proposal of a size on its own, tilted by growth and pressed against its neighbours."""
    centre, decay = jump.centre, sample.growth.decay if sample.growth else 0
    if sample.growth:
        tilt = -decay * (centre + 1) / (sample.seen + centre + 1) * jump.left * jump.right
        centre = (centre + 1) * jnp.exp(jnp.clip(tilt, -20, 20)) - 1
    centre = jnp.clip(centre, given.low, given.high + 1)
    size = sample.seen + centre
    steepness = abs((centre + 1) * (sample.slope(size) - decay / (size + 1)) + 1)
    left, right = (scale / jnp.maximum(1, 0.6 * steepness * scale + 0.5) for scale in jump[1:])
    least = 0.3 / (centre + 1)
    return Jump(centre, jnp.maximum(left, least), jnp.maximum(right, least))
