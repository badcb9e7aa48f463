"""The likelihood of the histories given that they were seen, with its score and information.

    logit p_ij = time_j + slopes . z_i + behaviour (once caught)
    log L = sum_i log P(history i) - log(1 - Q_i),    Q_i = prod_j (1 - p_ij) before any capture

The second term acts as if each animal brought o_i = Q_i / (1 - Q_i) more, who were never caught.
A point holds the coefficients of the occasions, then those of the animals, then any behaviour.
Arrays have the shape (occasions, histories), so that a CPU vectorises over the histories.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.numerics.elementary import log, softplus
from crjax.numerics.form import dot
from crjax.numerics.scoring import Local
from crjax.types.data import Histories, sum_before
from crjax.types.pytree import cast


class Trials(NamedTuple):
    """The animals at risk, up to their first capture and after it."""

    unmarked: Array
    marked: Array


class Problem(NamedTuple):
    of_occasions: Array
    """The design, shape (coefficients, occasions)."""
    z: Array
    """That of the animals, shape (slopes, histories)."""
    frequencies: Array
    trials: Trials
    hits: Array
    """The design summed over all captures."""

    @property
    def has_behaviour(self) -> bool:
        return len(self.hits) > len(self.of_occasions) + len(self.z)

    def logits(self, x: Array) -> Array:
        """Before any capture."""
        times, slopes, _ = self.split(x)
        return dot(times, self.of_occasions)[:, None] + dot(slopes, self.z)[None]

    def split(self, x: Array) -> list[Array]:
        return jnp.split(x, [len(self.of_occasions), len(self.of_occasions) + len(self.z)])

    def total(self, unmarked: Array, marked: Array, has_behaviour: bool) -> Array:
        """The design summed with these weights."""
        both = unmarked + marked
        parts = [dot(self.of_occasions, both.sum(1)), dot(self.z, both.sum(0))]
        return jnp.concatenate(parts + [marked.sum()[None]] * has_behaviour)


def problem_of(data: Histories, of_occasions: Array, z: Array, has_behaviour: bool) -> Problem:
    patterns, frequencies = data.weighted()
    marked = jnp.minimum(sum_before(patterns), 1)
    at_large = frequencies[:, None] * marked
    if data.lost is not None:
        gone = sum_before(patterns) == patterns.sum(1, keepdims=True)
        at_large -= jnp.where(gone, cast(data.lost, frequencies.dtype)[:, None], 0)
    trials = Trials((frequencies[:, None] * (1 - marked)).T, at_large.T)
    problem = Problem(of_occasions, z, frequencies, trials, hits=frequencies)
    hits = problem.total(trials.unmarked * patterns.T, trials.marked * patterns.T, has_behaviour)
    return problem._replace(hits=hits)


def odds_missed(problem: Problem, x: Array) -> Array:
    return _odds(-softplus(problem.logits(x)).sum(0))


def _odds(log_missed: Array) -> Array:
    return jnp.exp(log_missed) / -jnp.expm1(log_missed)


def local(problem: Problem, x: Array, trials: Trials | None = None) -> Local:
    """With the observed information; or given the expected `trials`, with the expected one."""
    unmarked, marked = trials or problem.trials
    logits = problem.logits(x)
    again = logits + x[-1] if problem.has_behaviour else logits
    p, recapture, escapes = jax.nn.sigmoid(logits), jax.nn.sigmoid(again), softplus(logits)
    odds = _odds(-escapes.sum(0))
    unseen = problem.frequencies * odds

    value = dot(problem.hits, x) - (unmarked * escapes + marked * softplus(again)).sum()
    value += dot(problem.frequencies, log(1 + odds))
    first_hits, later_hits = (unmarked + unseen[None]) * p, marked * recapture
    score = problem.hits - problem.total(first_hits, later_hits, problem.has_behaviour)

    information = _squares(problem, first_hits * (1 - p), later_hits * (1 - recapture))
    # Not knowing how many are unseen costs this much: the gradient of log Q, squared.
    parts = [dot(problem.of_occasions, p), problem.z * p.sum(0, keepdims=True)]
    slopes = jnp.concatenate(parts + [0 * p[:1]] * problem.has_behaviour)
    return Local(value, score, information - dot(slopes * (unseen * (1 + odds))[None], slopes.T))


def _squares(problem: Problem, unmarked: Array, marked: Array) -> Array:
    """The outer products of the design, summed with these weights."""
    of_occasions, z, both = problem.of_occasions, problem.z, unmarked + marked
    across = dot(of_occasions, dot(both, z.T))
    squares = jnp.block(
        [
            [dot(of_occasions * both.sum(1)[None], of_occasions.T), across],
            [across.T, dot(z * both.sum(0)[None], z.T)],
        ]
    )
    if not problem.has_behaviour:
        return squares
    last = problem.total(0 * marked, marked, True)
    return jnp.block([[squares, last[:-1, None]], [last[None]]])


def expected_trials(problem: Problem, x: Array) -> Trials:
    """Given that an animal was seen, it is marked by occasion j with the chance
    (1 - prod_{k < j} (1 - p_k)) / (1 - Q).
    """
    escapes = softplus(problem.logits(x))
    share = jnp.expm1(-sum_before(escapes.T).T) / jnp.expm1(-escapes.sum(0, keepdims=True))
    return Trials(problem.frequencies[None] * (1 - share), problem.frequencies[None] * share)
