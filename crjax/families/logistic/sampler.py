"""The sampler of one logistic model: Hamiltonian Monte Carlo (Neal 2011) with N summed out.

Under the prior 1/N, summing N out leaves the likelihood of the histories given that they were
seen, and the number unseen has a known law given the rest. Each proposal gets such a draw of
N, and the two are accepted together under the real prior on N.

The posterior has a lane for each half of the prior on the times. A point is held as standard scores
of its half's peak, so it can change halves with the same scores.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.families.logistic.posterior import Posterior
from crjax.inference.sizes import size
from crjax.numerics.elementary import log
from crjax.numerics.form import dot
from crjax.numerics.newton import newton_steps
from crjax.types.pytree import choose
from crjax.updates import hamiltonian
from crjax.updates.bits import Stream


class Point(NamedTuple):
    scores: Array
    half: Array
    peaks: Array
    inverse_cholesky: Array
    """For each half, the W for which W'W is the covariance at its peak."""
    tuning: hamiltonian.Tuning

    @property
    def x(self) -> Array:
        return self.peaks[self.half] + dot(self.scores, self.inverse_cholesky[self.half])


def in_half(posterior: Posterior, half: Array) -> Posterior:
    return posterior.replace(on=jax.tree.map(lambda on: on[half][None], posterior.on))


def _summed(posterior: Posterior, x: Array) -> tuple[Array, Array]:
    """log(prior times likelihood / (1 - missed)^seen), and the log chance of being missed."""
    log_seen, log_missed = posterior.log_density(x)
    return log_seen - posterior.table.seen * log(-jnp.expm1(log_missed)), log_missed


def _density(posterior: Posterior, point: Point) -> tuple[Array, Array]:
    """`_summed`, as a density of the scores."""
    value, log_missed = _summed(in_half(posterior, point.half), point.x[:, None, None])
    log_volume = log(jnp.diagonal(point.inverse_cholesky[point.half])).sum()
    return value.reshape(()) + log_volume, log_missed.reshape(())


def start(bits: Stream, posterior: Posterior) -> tuple[Array, Point]:
    seen = posterior.table.seen
    shape = bits.branch(0).normal(seen.dtype) + 0 * posterior.on.time
    peak = newton_steps(
        lambda x: _summed(posterior, x), posterior.start(shape), 10, least_curvature=0.5
    )
    scores = bits.branch(1).spread((len(peak.x),)).normal(seen.dtype)
    unseen = jnp.floor(seen / jnp.expm1(-peak.other[0]))
    unseen = jnp.minimum(unseen, size.room(posterior.size_prior, seen))
    inverse_cholesky = jnp.moveaxis(peak.inverse_cholesky, -1, 0)
    return unseen, Point(
        scores, jnp.int32(0), peak.x.T, inverse_cholesky, hamiltonian.Tuning.first(seen)
    )


def sweep(bits: Stream, posterior: Posterior, unseen: Array, point: Point) -> tuple[Array, Point]:
    def density(scores: Array) -> tuple[Array, Array]:
        return _density(posterior, point._replace(scores=scores))

    gradient = jax.grad(lambda scores: density(scores)[0])
    end = hamiltonian.propose(bits, gradient, point.scores, point.tuning)
    (first, last), (_, log_missed) = jax.lax.map(density, jnp.stack([point.scores, end.scores]))
    log_ratio = end.log_ratio + last - first
    there = point._replace(scores=end.scores)
    moves, unseen = _with_size(bits.branch(2), posterior, there, unseen, log_ratio, log_missed)
    scores, value = choose(moves, (end.scores, last), (point.scores, first))
    point = point._replace(scores=scores, tuning=point.tuning.after(log_ratio))
    if len(point.peaks) == 1:
        return unseen, point

    there = point._replace(half=1 - point.half)
    other, log_missed = _density(posterior, there)
    moves, unseen = _with_size(bits.branch(3), posterior, there, unseen, other - value, log_missed)
    return unseen, point._replace(half=jnp.where(moves, 1 - point.half, point.half))


def _with_size(
    bits: Stream,
    posterior: Posterior,
    there: Point,
    unseen: Array,
    log_ratio: Array,
    log_missed: Array,
) -> tuple[Array, Array]:
    """Whether a proposal is accepted together with a new number unseen, and that number."""
    seen, prior = posterior.table.seen, posterior.size_prior
    own = in_half(posterior, there.half)
    proposal = own.draw_unseen(bits.branch(0), there.x[:, None, None], log_missed)
    accepted = size.accepts_with(bits.branch(1), prior, seen, unseen, proposal, log_ratio)
    return accepted, jnp.where(accepted, proposal, unseen)
