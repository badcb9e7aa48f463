"""The likelihood of ordered sizes, and a sampler for them."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.numerics.elementary import log, softplus
from crjax.numerics.loops import over_rows, repeat, scan
from crjax.numerics.special import log_rising, log_rising_ratio
from crjax.types.priors import Beta
from crjax.types.status import Status, flag
from crjax.updates.bits import Stream
from crjax.updates.conditionals import truncated_negative_binomial
from crjax.updates.jump import accepts, fit_jump
from crjax.updates.variates import draw_beta

_SHIFT_BLOCKS, _SCALE_BLOCKS, _SHIFT_ALL, _SCALE_ALL = range(4)


class Rungs(NamedTuple):
    """The occasions, each of shape (occasions,); or the scalars of one occasion.

    The likelihood of one is choose(N - seen + new, new) p^caught (1 - p)^(N - spared).
    """

    new: Array
    seen: Array
    """Up to and including this occasion: the least that its size can be."""
    caught: Array
    spared: Array
    law: Any
    """A Beta for each occasion, or one of shape (1,) that they share."""

    @property
    def shares_p(self) -> bool:
        return len(self.law.a) < len(self.new)

    def rows(self) -> "Rungs":
        return self._replace(law=None) if self.shares_p else self

    def conditional(self, sizes: Array) -> tuple[Array, Array]:
        """The parameters of p's Beta distribution given all the sizes."""
        caught, missed = self.caught, sizes - self.spared
        if self.shares_p:
            caught, missed = caught.sum(keepdims=True), missed.sum(keepdims=True)
        return self.law.a + caught, self.law.b + missed

    def log_weight(self, size: Array) -> Array:
        """Of one occasion, less a constant: with its own p summed out, or without a shared p."""
        scale = size + 1
        ways = log_rising(size - self.seen + 1, self.new, scale)
        if self.law is None:
            return ways + self.new * log(scale)
        shape = self.law.a + self.caught
        return (
            ways
            - log_rising(self.law.b + size - self.spared, shape, scale)
            - (shape - self.new) * log(scale)
        )

    def log_ratio(self, to: Array, start: Array) -> Array:
        """The change in `log_weight`, accurate for any counts."""
        ways = log_rising_ratio(to - self.seen + 1, start - self.seen + 1, self.new)
        if self.law is None:
            return ways
        b = self.law.b - self.spared
        return ways - log_rising_ratio(b + to, b + start, self.law.a + self.caught)


def start(bits: Stream, rungs: Rungs, ceiling: Array) -> tuple[Array, Array, Any]:
    """Dispersed sizes, their logits, and for separate probabilities a proposal for each size."""
    (u,) = bits.branch(0).spread(rungs.new.shape).uniforms(1, ceiling.dtype)
    if rungs.shares_p:
        law: Beta = rungs.law
        trials = jnp.where((rungs.spared == rungs.caught).all(), (rungs.seen - rungs.new).sum(), 0)
        p = (law.a[0] + (rungs.caught - rungs.new).sum() + 0.5) / (law.a[0] + law.b[0] + trials + 1)
        jumps, unseen = (
            None,
            jnp.floor((rungs.new + 1) * (1 / p - 1) * jnp.exp(u.mean() + 0.3 * u - 0.65)),
        )
    else:

        def fitted(rung: Rungs) -> tuple[None, Any]:
            return None, fit_jump(
                lambda unseen: rung.log_weight(rung.seen + unseen), ceiling - rung.seen
            )

        jumps = over_rows(fitted, rungs)[1]
        unseen = jumps.scatter(u, ceiling)
    sizes = rungs.seen + jnp.minimum(unseen, 1000 * rungs.seen[-1] ** 2)
    sizes = jax.lax.cummin(jnp.minimum(sizes, ceiling), reverse=True)
    a, b = rungs.conditional(sizes)
    return sizes, log(a / b), jumps


def _one_by_one(
    bits: Stream, rungs: Rungs, ceiling: Array, sizes: Array, log_q: Array, jumps: Any
) -> Any:
    """The paper's update of each size given p; then, if p is its own, one with p summed out."""

    def update(below: Array, row: Any) -> tuple[Array, tuple[Array, Array]]:
        index, rung, size, above, log_q, jump = row
        low, high = jnp.maximum(below - rung.seen, 0), above - rung.seen
        own = bits.at(index)
        unseen, status = truncated_negative_binomial(
            own.branch(0), size - rung.seen, rung.new + 1, log_q, low, high
        )
        if jump is not None:
            u, v, w = own.branch(1).uniforms(3, size.dtype)
            proposal, log_ratio = jump.oppose(u, v, unseen, low, high)
            log_ratio += rung.log_ratio(rung.seen + proposal, rung.seen + unseen)
            unseen = jnp.where(accepts(w, log_ratio), proposal, unseen)
        return rung.seen + unseen, (rung.seen + unseen, status)

    index, above = jnp.arange(len(sizes), dtype=jnp.uint32), jnp.append(sizes[1:], ceiling)
    rows = index, rungs.rows(), sizes, above, jnp.broadcast_to(log_q, sizes.shape), jumps
    sizes, statuses = scan(update, jnp.zeros_like(ceiling), rows)[1]
    return sizes, statuses.max()


def _together(
    bits: Stream, kind: Array, rungs: Rungs, ceiling: Array, sizes: Array, log_q: Array
) -> Array:
    """Shift or stretch runs of neighbours as one, which works however close their sizes are.

    A run's last size takes a step on the log scale. The others take the same step on that scale,
    or the same step in animals. A shared p is held for runs, and summed out for the whole.
    """
    count, dtype = len(sizes), sizes.dtype
    whole, stretch = kind >= _SHIFT_ALL, kind % 2 == 1
    u, v = bits.branch(0).uniforms(2, dtype)
    length = jnp.where(whole, count, jnp.floor(1.5 * jnp.exp(u * math.log(count))))
    offset = jnp.where(whole, 0, jnp.floor(v * length))
    firmness = (rungs.caught - rungs.new).mean() + rungs.law.a.sum() / count
    if rungs.shares_p:
        firmness = jnp.where(whole, firmness, rungs.new.mean() + 1)
    reach = 1.8 * jax.lax.rsqrt(1 + jnp.minimum(length, count) * firmness)

    def propose(later: tuple[Array, ...], row: Any) -> tuple[tuple[Array, ...], Any]:
        index, rung, size, above = row
        u, v, w = bits.branch(1).at(index).uniforms(3, dtype)
        place = index.astype(dtype) + offset + 1
        last = (place == length * jnp.round(place / length)) | (index == count - 1)
        step, shift, ceiling, total = later
        step = jnp.where(last, reach * 2 * (u - 0.5) * jax.lax.rsqrt(u * (1 - u) * 4), step)
        stretched = jnp.floor(v + (size - rung.seen + 1 + v) * jnp.expm1(step))
        shift = jnp.where(last | stretch, stretched, shift)
        moved = size + shift
        fits = (moved >= rung.seen) & (moved <= jnp.where(last, above, ceiling))
        change = rung.log_ratio(jnp.maximum(moved, rung.seen), size) + jnp.where(
            last | stretch, step, 0
        )
        if rungs.shares_p:
            change += jnp.where(whole, 0, shift * log_q[0])
        total = jnp.where(last, -log(w), total) + jnp.where(fits, change, -jnp.inf)
        return (step, shift, moved, total), (moved, total, last)

    index, zero = jnp.arange(count, dtype=jnp.int32), jnp.zeros_like(ceiling)
    rows = index, rungs.rows(), sizes, jnp.append(sizes[1:], ceiling)
    moved, totals, lasts = scan(propose, (zero,) * 4, rows, reverse=True)[1]
    if rungs.shares_p:
        (a, b), (_, new_b) = (
            rungs.conditional(sizes),
            rungs.conditional(jnp.maximum(moved, rungs.seen)),
        )
        totals -= jnp.where(whole, log_rising_ratio(new_b, b, a)[0], 0)

    def decide(earlier: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[Any, Array]:
        (below, first, accepted), (size, moved, total, last) = earlier, row
        accepted = jnp.where(first, (total > 0) & (moved >= below), accepted)
        size = jnp.where(accepted, moved, size)
        return (size, last, accepted), size

    return scan(
        decide, (zero, jnp.asarray(True), jnp.asarray(False)), (sizes, moved, totals, lasts)
    )[1]


def sweep(
    bits: Stream, rungs: Rungs, ceiling: Array, sizes: Array, logit: Array, jumps: Any
) -> tuple[Array, Array, Array, Array]:
    """Returns the sizes, the logits, whether a joint move changed the last size, and a status."""
    log_q = -softplus(logit)
    sizes, status = _one_by_one(bits.branch(0), rungs, ceiling, sizes, log_q, jumps)
    before = sizes[-1]

    def move(index: Array, sizes: Array) -> Array:
        # Runs come first, while a shared p is still fresh; then the whole.
        if rungs.shares_p:
            kind = jnp.where(index > _SCALE_ALL, _SHIFT_ALL + index % 2, index)
        else:
            (u,) = bits.branch(3).at(index).uniforms(1, sizes.dtype)
            kind = 2 * index + (u < 0.5).astype(index.dtype)
        return _together(bits.branch(1).at(index), kind, rungs, ceiling, sizes, log_q)

    sizes = repeat(6 if rungs.shares_p else 2, move, sizes)

    # p was summed out, so it is stale: only a true variate may replace it.
    def redraw(row: tuple[Array, ...]) -> tuple[None, Any]:
        return None, draw_beta(bits.branch(2).at(row[0]), *row[1:])

    index = jnp.arange(len(logit), dtype=jnp.uint32)
    logit, statuses = over_rows(redraw, (index, *rungs.conditional(sizes)))[1]
    failed = flag((status != 0) | (statuses.max() != 0), Status.OUT_OF_RANGE)
    return sizes, logit, (sizes[-1] != before).astype(sizes.dtype), failed
