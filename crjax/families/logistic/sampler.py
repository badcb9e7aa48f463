"""The sampler of one logistic model: Hamiltonian Monte Carlo (Neal 2011) with N summed out.

Under the prior 1/N, summing N out leaves the likelihood of the histories given that they were
seen, and the number unseen is negative binomial given the rest. Each proposal gets such a draw of
N, and the two are accepted together under the real prior on N.

The posterior has a lane for each half of the prior on the times. A point is held as standard scores
of its half's peak, so it can change halves with the same scores.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.families.logistic.posterior import Posterior
from crjax.inference import size
from crjax.numerics.elementary import log
from crjax.numerics.form import dot
from crjax.numerics.loops import repeat
from crjax.numerics.newton import climb
from crjax.types.pytree import choose
from crjax.updates.bits import Stream
from crjax.updates.jump import accepts
from crjax.updates.variates import draw_negative_binomial

_LEAPS = 8
_ACCEPTANCE = 0.85


class Point(NamedTuple):
    scores: Array
    half: Array
    peaks: Array
    roots: Array
    """For each half, the W for which W'W is the covariance at its peak."""
    step: Array
    chance: Array
    rounds: Array

    @property
    def x(self) -> Array:
        return self.peaks[self.half] + dot(self.scores, self.roots[self.half])


def in_half(posterior: Posterior, half: Array) -> Posterior:
    return posterior.replace(on=jax.tree.map(lambda on: on[half][None], posterior.on))


def _summed(posterior: Posterior, x: Array) -> tuple[Array, Array]:
    """log(prior times likelihood / (1 - missed)^seen), and the log chance of being missed."""
    log_seen, log_missed = posterior.log_density(x)
    return log_seen - posterior.table.seen * log(-jnp.expm1(log_missed)), log_missed


def _density(posterior: Posterior, point: Point) -> tuple[Array, Array]:
    """`_summed`, as a density of the scores."""
    value, log_missed = _summed(in_half(posterior, point.half), point.x[:, None, None])
    log_volume = log(jnp.diagonal(point.roots[point.half])).sum()
    return value.reshape(()) + log_volume, log_missed.reshape(())


def start(bits: Stream, posterior: Posterior) -> tuple[Array, Point]:
    seen = posterior.table.seen
    shape = bits.branch(0).normal(seen.dtype) + 0 * posterior.on.time
    peak = climb(lambda x: _summed(posterior, x), posterior.start(shape), 10, least_curvature=0.5)
    scores = bits.branch(1).spread((len(peak.x),)).normal(seen.dtype)
    unseen = jnp.floor(seen / jnp.expm1(-peak.other[0]))
    unseen = jnp.minimum(unseen, size.room(posterior.size_prior, seen))
    zero, roots = 0 * seen, jnp.moveaxis(peak.root, -1, 0)
    return unseen, Point(scores, jnp.int32(0), peak.x.T, roots, zero + 0.2, zero, zero)


class _Flight(NamedTuple):
    scores: Array
    momentum: Array
    value: Array
    log_missed: Array
    first: Array
    """The value at the start."""


def sweep(bits: Stream, posterior: Posterior, unseen: Array, point: Point) -> tuple[Array, Point]:
    zero = 0 * unseen
    stride = point.step * (0.2 + 1.3 * bits.branch(0).uniform(unseen.dtype))
    with_slope = jax.value_and_grad(
        lambda scores: _density(posterior, point._replace(scores=scores)), has_aux=True
    )

    # The first round does not drift before it pushes, so only one gradient is compiled.
    def leap(index: Array, flight: _Flight) -> _Flight:
        scores = flight.scores + jnp.where(index == 0, 0, stride) * flight.momentum
        (value, log_missed), slope = with_slope(scores)
        push = jnp.where((index == 0) | (index == _LEAPS), stride / 2, stride)
        first = jnp.where(index == 0, value, flight.first)
        return _Flight(scores, flight.momentum + push * slope, value, log_missed, first)

    momentum = bits.branch(1).spread(point.scores.shape).normal(unseen.dtype)
    end = repeat(_LEAPS + 1, leap, _Flight(point.scores, momentum, zero, zero, zero))
    log_ratio = end.value - end.first + (momentum**2 - end.momentum**2).sum() / 2
    moves, unseen = _with_size(bits.branch(2), posterior, unseen, log_ratio, end.log_missed)
    scores, value = choose(moves, (end.scores, end.value), (point.scores, end.first))
    chance = jnp.exp(jnp.minimum(jnp.nan_to_num(log_ratio, nan=-jnp.inf), 0))
    point = point._replace(scores=scores, chance=chance)
    if len(point.peaks) == 1:
        return unseen, point

    other, log_missed = _density(posterior, point._replace(half=1 - point.half))
    moves, unseen = _with_size(bits.branch(3), posterior, unseen, other - value, log_missed)
    return unseen, point._replace(half=jnp.where(moves, 1 - point.half, point.half))


def _with_size(
    bits: Stream, posterior: Posterior, unseen: Array, log_ratio: Array, log_missed: Array
) -> tuple[Array, Array]:
    """Whether a proposal is accepted together with a new number unseen, and that number."""
    seen, prior = posterior.table.seen, posterior.size_prior
    proposal = draw_negative_binomial(bits.branch(0), seen, log_missed).value
    log_ratio += (1 - size.exponent(prior)) * log((seen + proposal) / (seen + unseen))
    accepted = accepts(bits.branch(1).uniform(seen.dtype), log_ratio)
    accepted &= proposal <= size.room(prior, seen)
    return accepted, jnp.where(accepted, proposal, unseen)


def adapt(point: Point) -> Point:
    step = point.step * jnp.exp((point.chance - _ACCEPTANCE) / (1 + point.rounds / 20))
    return point._replace(step=jnp.minimum(step, 0.5), rounds=point.rounds + 1)
