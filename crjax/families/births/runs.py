"""Shift or stretch runs of neighbouring sizes as one, which works however close they are.

A run's last size takes a step in log(unseen + 1). The others take the same step on that scale, or
the same step in animals. A shared p is held for runs, and summed out for the whole.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.families.births.likelihood import Samples
from crjax.numerics.elementary import log
from crjax.numerics.form import by_form
from crjax.numerics.loops import Rows, scan
from crjax.numerics.special import log_rising_ratio
from crjax.numerics.unstable import varying
from crjax.updates.bits import Stream

KINDS = SHIFT_RUNS, SCALE_RUNS, SHIFT_ALL, SCALE_ALL = range(4)


class _Step(NamedTuple):
    """What a size proposes."""

    length: Array
    """In log(unseen + 1)."""
    shift: Array


class _Move(NamedTuple):
    """One cut of the occasions into runs, and what those share."""

    bits: Stream
    samples: Samples
    log_q: Array
    whole: Array
    stretches: Array
    length: Array
    offset: Array
    reach: Array

    def run_of(self, index: Array) -> Array:
        """The number of the run that holds this occasion."""
        return jnp.floor((index.astype(self.length.dtype) + self.offset + 0.5) / self.length)

    def ends_run(self, index: Array) -> Array:
        return (self.run_of(index + 1) > self.run_of(index)) | (index == len(self.samples.new) - 1)

    def uniforms(self, index: Array) -> list[Array]:
        return self.bits.at(index).uniforms(3, self.length.dtype)

    def step(self, index: Array, unseen: Array, of_run: _Step) -> _Step:
        """Of one size, given that of the last size of its run, unless it is that one."""
        u, v, _ = self.uniforms(index)
        last = self.ends_run(index)
        own = self.reach * 2 * (u - 0.5) * jax.lax.rsqrt(u * (1 - u) * 4)
        length = jnp.where(last, own, of_run.length)
        stretched = jnp.floor(v + (unseen + 1 + v) * jnp.expm1(length))
        return _Step(length, jnp.where(last | self.stretches, stretched, of_run.shift))

    def gain(self, index: Array, sample: Samples, size: Array, step: _Step) -> Array:
        """One size's part of the log acceptance ratio. The last adds the test's uniform."""
        last, moved = self.ends_run(index), size + step.shift
        log_jacobian = jnp.where(last | self.stretches, step.length, 0)
        change = sample.log_ratio(jnp.maximum(moved, sample.seen), size) + log_jacobian
        if self.samples.shares_p:
            change += jnp.where(self.whole, 0, step.shift * self.log_q[0])
        *_, w = self.uniforms(index)
        return jnp.where(moved >= sample.seen, change - jnp.where(last, log(w), 0), -jnp.inf)

    def gain_of_p(self, sizes: Array, moved: Array) -> Array | float:
        """That of a shared p that is summed out."""
        if not self.samples.shares_p:
            return 0.0
        before = self.samples.conditional(sizes)
        after = self.samples.conditional(jnp.maximum(moved, self.samples.seen))
        (change,) = log_rising_ratio(after.b, before.b, before.a)
        return jnp.where(self.whole, -change, 0)


def move(
    bits: Stream, kind: Array, samples: Samples, ceiling: Array, sizes: Array, log_q: Array
) -> Array:
    """The sizes after a Metropolis move of each run."""
    count = len(sizes)
    whole = kind >= SHIFT_ALL
    stretches = (kind == SCALE_RUNS) | (kind == SCALE_ALL)
    u, v = bits.branch(0).uniforms(2, sizes.dtype)
    length = jnp.where(whole, count, jnp.floor(1.5 * jnp.exp(u * math.log(count))))
    offset = jnp.where(whole, 0, jnp.floor(v * length))
    firmness = (samples.caught - samples.new).mean() + samples.law.a.sum() / count
    if samples.shares_p:
        firmness = jnp.where(whole, firmness, samples.new.mean() + 1)
    reach = 1.8 * jax.lax.rsqrt(1 + jnp.minimum(length, count) * firmness)
    cut = _Move(bits.branch(1), samples, log_q, whole, stretches, length, offset, reach)
    return by_form(lambda: _in_turn(cut, sizes, ceiling), lambda: _at_once(cut, sizes, ceiling))


class _Proposal(NamedTuple):
    size: Array
    margin: Array
    """The gain from this size to the end of its run."""
    ends_run: Array


def _in_turn(cut: _Move, sizes: Array, ceiling: Array) -> Array:
    """Propose downward. Then upward, each run's first size decides for the run."""
    Later = tuple[_Step, Array, Array]
    Earlier = tuple[Array, Array, Array]

    def propose(later: Later, row: Rows) -> tuple[Later, _Proposal]:
        step, next_size, margin = later
        index, sample, size, above = row
        last = cut.ends_run(index)
        step = cut.step(index, size - sample.seen, step)
        moved = size + step.shift
        fits = moved <= jnp.where(last, above, next_size)
        gain = jnp.where(fits, cut.gain(index, sample, size, step), -jnp.inf)
        margin = jnp.where(last, 0, margin) + gain
        return (step, moved, margin), _Proposal(moved, margin, last)

    def decide(earlier: Earlier, row: tuple[Array, _Proposal]) -> tuple[Earlier, Array]:
        below, starts_run, accepted = earlier
        size, proposal = row
        accepted = jnp.where(starts_run, (proposal.margin > 0) & (proposal.size >= below), accepted)
        size = jnp.where(accepted, proposal.size, size)
        return (size, proposal.ends_run, accepted), size

    zero = jnp.zeros_like(ceiling)
    indices = jnp.arange(len(sizes), dtype=jnp.int32)
    rows = indices, cut.samples.rows(), sizes, jnp.append(sizes[1:], ceiling)
    _, proposals = scan(propose, (_Step(zero, zero), zero, zero), rows, reverse=True)
    proposals = proposals._replace(margin=proposals.margin + cut.gain_of_p(sizes, proposals.size))
    _, decided = scan(decide, (zero, jnp.asarray(True), jnp.asarray(False)), (sizes, proposals))
    return decided


def _at_once(cut: _Move, sizes: Array, ceiling: Array) -> Array:
    """All runs are proposed together. The even ones are decided first, and then the odd."""
    indices, zero = jnp.arange(len(sizes), dtype=jnp.int32), jnp.zeros_like(ceiling)
    run, unseen = cut.run_of(indices), sizes - cut.samples.seen
    last = jnp.minimum((run + 1) * cut.length - cut.offset, len(sizes)).astype(jnp.int32) - 1
    of_run = jax.vmap(cut.step, (0, 0, None))(last, unseen[last], _Step(zero, zero))
    steps = jax.vmap(cut.step)(indices, unseen, of_run)
    moved = sizes + steps.shift
    gains = jax.vmap(cut.gain)(indices, cut.samples.rows(), sizes, steps)
    of_p = cut.gain_of_p(sizes, moved)

    for parity in range(2):
        tried = jnp.where(run % 2 == parity, moved, sizes)
        ordered = (jnp.append(zero, tried[:-1]) <= tried) & (
            tried <= jnp.append(tried[1:], ceiling)
        )
        terms = jnp.where(ordered, gains, -jnp.inf)
        margin = jnp.where(run[:, None] == run[None], terms[None], 0).sum(1) + of_p
        sizes = jnp.where(margin > 0, tried, sizes)
    return varying(sizes)
