"""The sampler of one logistic model: Hamiltonian Monte Carlo (Neal 2011) with N summed out.

Under the prior 1/N, summing N out leaves the likelihood of the histories given that they were
seen, and the number unseen is negative binomial given the rest. Each trajectory's end gets such a
draw of N, and the two are accepted together under the real prior on N.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.families.logistic.posterior import Posterior
from crjax.inference import size
from crjax.numerics.elementary import log
from crjax.numerics.loops import repeat
from crjax.numerics.newton import climb
from crjax.types.pytree import choose
from crjax.updates.bits import Stream
from crjax.updates.jump import accepts
from crjax.updates.variates import draw_negative_binomial

_LEAPS = 14
_ACCEPTANCE = 0.85


class Point(NamedTuple):
    x: Array
    root: Array
    """W, for which W'W is the covariance at the peak. Trajectories are scaled by it."""
    step: Array
    chance: Array
    rounds: Array


def _summed(posterior: Posterior, x: Array) -> tuple[Array, Array]:
    """log(prior times likelihood / (1 - missed)^seen), and the log chance of being missed."""
    log_seen, log_missed = posterior.log_density(x)
    return log_seen - posterior.table.seen * log(-jnp.expm1(log_missed)), log_missed


def start(bits: Stream, posterior: Posterior) -> tuple[Array, Point]:
    seen = posterior.table.seen
    shape = bits.branch(0).normal(seen.dtype)[None]
    peak = climb(lambda x: _summed(posterior, x), posterior.start(shape), 10, least_curvature=0.5)
    root = peak.root[..., 0]
    x = peak.x[:, 0] + bits.branch(1).spread((len(root),)).normal(seen.dtype) @ root
    unseen = jnp.floor(seen / jnp.expm1(-peak.other[0]))
    unseen = jnp.minimum(unseen, size.room(posterior.size_prior, seen))
    zero = 0 * seen
    return unseen, Point(x, root, step=zero + 0.2, chance=zero, rounds=zero)


def sweep(bits: Stream, posterior: Posterior, unseen: Array, point: Point) -> tuple[Array, Point]:
    seen, prior = posterior.table.seen, posterior.size_prior
    jitter, u = bits.branch(0).uniforms(2, seen.dtype)
    stride = point.step * (0.2 + 1.3 * jitter)

    def density(x: Array) -> tuple[Array, Array]:
        value, log_missed = _summed(posterior, x[:, None, None])
        return value.reshape(()), log_missed.reshape(())

    # The first and the last round do not drift before they push, so one gradient is compiled.
    def leap(index: Array, flight: _Flight) -> _Flight:
        x = flight.x + jnp.where(index == 0, 0, stride) * (flight.momentum @ point.root)
        (value, log_missed), slope = jax.value_and_grad(density, has_aux=True)(x)
        push = jnp.where((index == 0) | (index == _LEAPS), stride / 2, stride)
        momentum = flight.momentum + push * (point.root @ slope)
        return _Flight(x, momentum, value, log_missed, jnp.where(index == 0, value, flight.first))

    momentum = bits.branch(1).spread(point.x.shape).normal(seen.dtype)
    end = repeat(_LEAPS + 1, leap, _Flight(point.x, momentum, 0 * seen, 0 * seen, 0 * seen))
    log_ratio = end.value - end.first + (momentum**2 - end.momentum**2).sum() / 2
    chance = jnp.exp(jnp.minimum(jnp.nan_to_num(log_ratio, nan=-jnp.inf), 0))

    proposal = draw_negative_binomial(bits.branch(2), seen, end.log_missed).value
    log_ratio += (1 - size.exponent(prior)) * log((seen + proposal) / (seen + unseen))
    accepted = accepts(u, log_ratio) & (proposal <= size.room(prior, seen))
    unseen, x = choose(accepted, (proposal, end.x), (unseen, point.x))
    return unseen, point._replace(x=x, chance=chance)


class _Flight(NamedTuple):
    x: Array
    momentum: Array
    value: Array
    log_missed: Array
    first: Array
    """The value at the start."""


def adapt(point: Point) -> Point:
    step = point.step * jnp.exp((point.chance - _ACCEPTANCE) / (1 + point.rounds / 20))
    return point._replace(step=jnp.minimum(step, 0.5), rounds=point.rounds + 1)
