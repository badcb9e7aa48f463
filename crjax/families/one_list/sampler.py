"""The sampler of the truncated models: Hamiltonian steps with N summed out, in the peak's scores.

Each proposal gets a draw of N under the prior 1/N, and the two are accepted under the real prior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.families.one_list.likelihood import Problem
from crjax.families.one_list.posterior import in_likelihood, log_prior
from crjax.inference.covariates.horvitz_thompson import draw_weights
from crjax.inference.sizes import size
from crjax.numerics.form import dot
from crjax.numerics.maximiser import differentiated, maximise
from crjax.types.priors import SizePrior
from crjax.updates import hamiltonian
from crjax.updates.bits import Stream
from crjax.updates.variates import draw_poisson


class Target(NamedTuple):
    problem: Problem
    covariate_sd: Array
    size_prior: SizePrior

    def log_density(self, x: Array) -> Array:
        return self.problem.log_likelihood(in_likelihood(self.problem, x)) + log_prior(
            self.problem, self.covariate_sd, x
        )


class Point(NamedTuple):
    scores: Array
    peak: Array
    inverse_cholesky: Array
    """The W for which W'W is the covariance at the peak."""
    tuning: hamiltonian.Tuning

    @property
    def x(self) -> Array:
        return self.peak + dot(self.scores, self.inverse_cholesky)


def start(bits: Stream, target: Target) -> tuple[Array, Point]:
    problem, seen = target.problem, target.problem.seen
    first = problem.start()
    if problem.has_shape:
        first = first.at[problem.place_of_k :].set(0)
    optimum = maximise(differentiated(target.log_density), first, seen)
    scores = bits.spread(optimum.x.shape).normal(seen.dtype)
    unseen = jnp.floor(
        dot(problem.frequencies, problem.odds_missed(in_likelihood(problem, optimum.x)))
    )
    unseen = jnp.minimum(unseen, size.room(target.size_prior, seen))
    return unseen, Point(
        scores, optimum.x, optimum.inverse_cholesky, hamiltonian.Tuning.first(seen)
    )


def sweep(bits: Stream, target: Target, unseen: Array, point: Point) -> tuple[Array, Point]:
    problem = target.problem

    def density(scores: Array) -> Array:
        return target.log_density(point._replace(scores=scores).x)

    end = hamiltonian.propose(bits, jax.grad(density), point.scores, point.tuning)
    here, there = jax.vmap(density)(jnp.stack([point.scores, end.scores]))
    log_ratio = end.log_ratio + there - here
    odds = problem.odds_missed(in_likelihood(problem, point._replace(scores=end.scores).x))
    frequencies = problem.frequencies
    if not problem.terms.count:
        odds, frequencies = odds[:1], problem.seen[None]
    mean = dot(draw_weights(bits.branch(2), frequencies), odds)
    proposal = draw_poisson(bits.branch(3), mean).value
    moves = size.accepts_with(
        bits.branch(4), target.size_prior, problem.seen, unseen, proposal, log_ratio
    )
    scores = jnp.where(moves, end.scores, point.scores)
    point = point._replace(scores=scores, tuning=point.tuning.after(log_ratio))
    return jnp.where(moves, proposal, unseen), point
