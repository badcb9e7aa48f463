"""The sampler of any target: Hamiltonian steps in the standard scores of the mode.

The steps follow the posterior with N summed out, whose gradient is that at N's conditional mean. N
moves with the parameters by keeping its quantile, so the step is exact under any prior and bound.
Then N is drawn given the parameters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.inference.likelihood.mode import Mode, log_density, mode_of
from crjax.inference.likelihood.target import Target
from crjax.inference.sizes import size
from crjax.numerics.form import by_form
from crjax.numerics.loops import if_needed
from crjax.types.pytree import choose
from crjax.types.status import Status, first_failure, flag
from crjax.updates import hamiltonian
from crjax.updates.bits import Stream
from crjax.updates.jump import accepts


class Point(NamedTuple):
    scores: Array
    log_density: Array
    log_missed: Array


class ChainState(NamedTuple):
    N: Array
    """The number seen, if the model has no N."""
    point: Point
    mode: Mode
    tuning: hamiltonian.Tuning
    status: Array


def _point_at(target: Target, mode: Mode, scores: Array) -> Point:
    value, log_missed = log_density(target, mode.at(scores))
    return Point(scores, value, size.usable_log_missed(log_missed))


def start(bits: Stream, target: Target) -> ChainState:
    """Each chain searches from a start of its own, so that R-hat can show a second mode."""
    seen, shape = target.seen, (target.coordinates.count,)
    nudge, scores = (bits.branch(i).spread(shape).normal(seen.dtype) for i in range(2))
    mode = mode_of(target, 0.3 * nudge)
    both = jax.vmap(lambda scores: _point_at(target, mode, scores))(jnp.stack([scores, 0 * scores]))
    place = jnp.where(jnp.isfinite(both.log_density[0]), 0, 1)
    point = jax.tree.map(lambda leaf: leaf[place], both)
    unseen = jnp.zeros_like(seen)
    if target.has_size:
        unseen = jnp.floor(size.conditional(target.size_prior, seen, point.log_missed).mean)
        unseen = jnp.minimum(unseen, size.room(target.size_prior, seen))
    return ChainState(seen + unseen, point, mode, hamiltonian.Tuning.first(seen), mode.status)


def sweep(bits: Stream, target: Target, state: ChainState) -> ChainState:
    N, here, mode, tuning, status = state
    seen, prior = target.seen, target.size_prior

    def summed(scores: Array) -> Array:
        _, value, log_missed = _point_at(target, mode, scores)
        if not target.has_size:
            return value
        unseen = size.conditional(prior, seen, jax.lax.stop_gradient(log_missed)).mean
        return value + unseen * log_missed

    proposal = hamiltonian.propose(bits, jax.grad(summed), here.scores, tuning)
    there = _point_at(target, mode, proposal.scores)
    log_ratio = proposal.log_ratio + there.log_density - here.log_density
    u, v = bits.branch(2).uniforms(2, seen.dtype)
    unseen = carried = N - seen
    if target.has_size:
        carried, change = size.carried(v, prior, seen, unseen, here.log_missed, there.log_missed)
        log_ratio += change
    point, unseen = choose(accepts(u, log_ratio), (there, carried), (here, unseen))
    if target.has_size:
        unseen = _redrawn(bits.branch(3), target, unseen, point.log_missed)
        status = first_failure(status, flag(size.has_escaped(unseen), Status.OUT_OF_RANGE))
    return ChainState(seen + unseen, point, mode, tuning.after(log_ratio), status)


def _redrawn(bits: Stream, target: Target, unseen: Array, log_missed: Array) -> Array:
    seen, prior = target.seen, target.size_prior
    unseen = size.update(bits.branch(0), prior, seen, unseen, log_missed)

    # That update stalls where nearly all its draws pass the bound.
    def jumped() -> Array:
        return size.jump_update(
            bits.branch(1).uniforms(3, seen.dtype), prior, seen, unseen, log_missed
        )

    is_bounded = prior.room(seen) < jnp.inf
    return by_form(lambda: if_needed(is_bounded, jumped, unseen), jumped)
