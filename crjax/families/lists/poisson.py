"""The Poisson fit of a log-linear model, and the profile likelihood of N (Cormack 1992).

    log mean[cell] = sum of the terms that the cell has;  the number unseen is exp(intercept)

A term whose lists never overlap lies at minus infinity, and its cells drop out. The estimate exists
if the rest stay finite, and is identified if their information has full rank (Chan, Silverman and
Vincent 2021). Every array ends in an axis of lanes, each with its own counts and its own terms.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.families.lists.table import members
from crjax.families.lists.terms import Term
from crjax.inference.sizes.profile import farthest
from crjax.numerics.elementary import log, log1p
from crjax.numerics.form import dot
from crjax.numerics.loops import map_rows, repeat, repeat_until
from crjax.numerics.special import log_rising, log_rising_slope
from crjax.types.pytree import DType, Tree
from crjax.types.status import by_precision

_MOST_STEPS = 100


@functools.cache
def _products(terms: tuple[Term, ...]) -> tuple[tuple[Term, ...], np.ndarray]:
    """The distinct products of two terms, and which one each pair has. There are few."""
    places: dict[Term, int] = {}
    index = [[places.setdefault(a.times(b), len(places)) for b in terms] for a in terms]
    return tuple(places), np.array(index)


def columns(terms: tuple[Term, ...], dtype: DType) -> Array:
    """Shape (terms, cells)."""
    lists = len(terms[0].weights) - 1
    cells = jnp.asarray([term.cell for term in terms], jnp.int32)[:, None]
    weights = jnp.asarray([term.weights for term in terms], dtype)[:, members(lists).sum(1)]
    return jnp.where(jnp.arange(2**lists, dtype=jnp.int32)[None] & cells == cells, weights, 0)


def solved(matrix: Array, sides: Array, free: Array | None = None) -> tuple[Array, Array]:
    """Gauss-Jordan elimination; and the least pivot, as a share of its element of the diagonal.

    Rows that are not `free` in any lane are those of the identity, and are passed over.
    """
    rows = jnp.arange(len(matrix)) if free is None else jnp.argsort(~free.any(1))
    count = len(matrix) if free is None else free.any(1).sum(dtype=jnp.int32)
    places = jnp.arange(len(matrix), dtype=jnp.int32)[:, None, None]

    def eliminate(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (both, least), index = state, rows[turn].astype(jnp.int32)
        pivot = both[index, index]
        row = (both[index] / jnp.maximum(pivot, 1e-30)[None])[None]
        both = jnp.where(places == index, row, both - both[:, index, None] * row)
        return both, jnp.minimum(least, pivot / matrix[index, index])

    start = jnp.concatenate([matrix, sides], 1), jnp.ones_like(matrix[0, 0])
    both, least = repeat(count, eliminate, start)
    return both[:, len(matrix) :], least


class Problem(NamedTuple):
    terms: tuple[Term, ...]
    counts: Array
    free: Array
    """Which terms are fitted: those of the lane's model, less those at minus infinity."""
    alive: Array
    """Which cells are left."""
    penalty: np.ndarray | None = None
    """The P by which beta' P beta / 2 is taken from the log likelihood, if any."""

    @classmethod
    def of(
        cls, terms: tuple[Term, ...], counts: Array, on: Array, penalty: np.ndarray | None = None
    ) -> "Problem":
        design = columns(terms, counts.dtype)
        can_vanish = np.array([term.is_interaction for term in terms])
        if penalty is not None:
            can_vanish &= penalty.diagonal() == 0
        endless = on & can_vanish[:, None] & (dot(design, counts) == 0)
        alive = dot(design.T, endless.astype(counts.dtype)) == 0
        return cls(terms, counts, on & ~endless, alive, penalty)

    def logs(self, beta: Array) -> Array:
        return dot(columns(self.terms, beta.dtype).T, beta)

    def score(self, residuals: Array) -> Array:
        return jnp.where(self.free, dot(columns(self.terms, residuals.dtype), residuals), 0)

    def information(self, means: Array) -> Array:
        """A term that is not fitted has a row and a column of the identity."""
        products, index = _products(self.terms)
        sums = dot(columns(products, means.dtype), means)[index]
        if self.penalty is not None:
            sums += jnp.asarray(self.penalty, means.dtype)[..., None]
        identity = jnp.eye(len(index), dtype=means.dtype)[..., None]
        return jnp.where(self.free[None] & self.free[:, None], sums, identity)

    @property
    def observed(self) -> Array:
        return self.alive & (np.arange(len(self.counts)) > 0)[:, None]


class Fit(NamedTuple):
    beta: Array
    """0 for a term that is not fitted."""
    log_likelihood: Array
    """Without the factorials of the counts."""
    exists: Array
    identified: Array


class _Step(NamedTuple):
    fit: Fit
    logs: Array
    ended: Array


def fit(problem: Problem, tolerance: float, sparse: bool = False) -> Fit:
    """Newton's method, from the counts themselves, until it has less than `tolerance` to gain.

    If `sparse`, the lanes leave out many of the terms, and mostly the same ones.
    """
    counts, observed = problem.counts, problem.observed
    rounding = by_precision(counts.dtype, 1e-5, 1e-11)

    def advance(index: Array, state: _Step) -> _Step:
        means = jnp.where(observed, jnp.exp(state.logs), 0)
        # At first the logs are not those of any beta, and this is a weighted regression on them.
        score = problem.score(counts - means + jnp.where(index == 0, means * state.logs, 0))
        if problem.penalty is not None:
            score -= dot(jnp.asarray(problem.penalty, score.dtype), state.fit.beta)
        steps, least = solved(
            problem.information(means), score[:, None], problem.free if sparse else None
        )
        step, is_singular = steps[:, 0], ~(least > rounding)
        gain, longest = (score * step).sum(0), abs(step).max(0)
        beta = state.fit.beta + step * jnp.where(index == 0, 1, jnp.minimum(2 / longest, 1))[None]
        value = (counts * state.logs - means).sum(0) + gain / 2
        ended = is_singular | ((index > 0) & (gain < tolerance + 1e-3 * rounding * counts.sum(0)))
        # On the way to infinity the steps stay long, though they gain nothing.
        found = Fit(beta, value, ended & ~is_singular & (longest < 0.2), ~is_singular | (index > 0))
        return _unless(state.ended, state, _Step(found, problem.logs(beta), ended))

    no = jnp.zeros(problem.free.shape[1], bool)
    first = Fit(jnp.zeros(problem.free.shape, counts.dtype), no.astype(counts.dtype), no, no)
    start = _Step(first, jnp.broadcast_to(log(counts + 0.1), observed.shape), no)
    return repeat_until(lambda state: state.ended, advance, start, _MOST_STEPS).fit


def _unless(ended: Array, old: Tree, new: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(ended, a.shape), a, b), old, new)


def variances(problem: Problem, beta: Array, count: int) -> Array:
    """Of the first `count` coefficients."""
    information = problem.information(jnp.where(problem.observed, jnp.exp(problem.logs(beta)), 0))
    identity = jnp.eye(len(beta), count, dtype=beta.dtype)[..., None] + 0 * beta[:, None]
    inverse, _ = solved(information, identity)
    return jnp.diagonal(inverse).T


def variance_of_unseen(problem: Problem, beta: Array) -> Array:
    """Apart from the others, which a study does not need."""
    unseen = jnp.exp(beta[0])
    return unseen + unseen**2 * variances(problem, beta, 1)[0]


class _Walk(NamedTuple):
    beta: Array
    place: Array
    """log(unseen + 1)."""
    value: Array
    ended: Array


def _highest(seen: Array) -> Array:
    return jnp.maximum(15 + log(seen), farthest(seen, least=0) - 6)


def _walk(problem: Problem, start: _Walk, floor: Array | None, side: Array) -> _Walk:
    """Newton's steps in beta and the place together: to the peak, or on a side to the floor."""
    seen = problem.counts.sum(0)
    is_unseen = (np.arange(len(problem.counts)) == 0)[:, None]
    intercept = (jnp.arange(len(start.beta)) == 0).astype(seen.dtype)[:, None] + 0 * start.beta

    def advance(_: Array, walk: _Walk) -> _Walk:
        unseen, logs = jnp.expm1(walk.place), problem.logs(walk.beta)
        counts, N = jnp.where(is_unseen, unseen[None], problem.counts), seen + unseen
        means = jnp.where(problem.alive, jnp.exp(logs), 0)
        score = problem.score(counts - means)
        steps, _ = solved(problem.information(means), jnp.stack([score, intercept], 1))
        step, follows = steps[:, 0], steps[:, 1]
        gain = (score * step).sum(0)

        # The profile, and its slope and curvature in the place, as they will be after the step.
        log_shares = logs - log(N)[None]
        value = (
            log_rising(unseen + 1, seen) + (counts * log_shares + counts - means).sum(0) + gain / 2
        )
        slope = (log_rising_slope(unseen + 1, seen) + log_shares[0] + step[0]) * (unseen + 1)
        bend = (follows[0] - 1 / N + 1 / (N + 0.5) - 1 / (unseen + 0.55)) * (
            unseen + 1
        ) ** 2 + slope
        if floor is None:
            move = slope / jnp.maximum(abs(bend), 1e-9)
        else:
            move = side * (value - floor) / jnp.maximum(-side * slope, 1e-9)
        move = jnp.where(gain < 1, jnp.clip(move, -1, 1), 0)
        place = jnp.clip(walk.place + move, 0, _highest(seen))

        step += follows * ((place - walk.place) * (unseen + 1))[None]
        beta = walk.beta + step * jnp.minimum(2 / abs(step).max(0), 1)[None]
        is_still = (gain < 1e-2) & (abs(place - walk.place) * jnp.sqrt(abs(bend) + 1) < 2e-2)
        new = _Walk(
            beta, place, value + slope * (place - walk.place) / 2, is_still | ~(gain < jnp.inf)
        )
        return _unless(walk.ended, walk, new)

    return repeat_until(lambda walk: walk.ended, advance, start, _MOST_STEPS)


def profile_interval(problem: Problem, found: Fit, sd: Array, z: Array) -> Array:
    """The numbers unseen at its ends, shape (2, lanes); NaN if the search did not end."""
    unseen = jnp.exp(found.beta[0])
    peak = _walk(problem, _Walk(found.beta, log1p(unseen), 0 * unseen, ~found.exists), None, unseen)
    step_size = jnp.minimum(z * sd / (unseen + 1), 1)

    def end(side: Array) -> Array:
        start = peak._replace(
            place=jnp.maximum(peak.place + side * step_size, 0), ended=~found.exists
        )
        walk = _walk(problem, start, peak.value - z * z / 2, side)
        is_endless = walk.place >= _highest(problem.counts.sum(0)) - 1e-6
        return jnp.where(walk.ended, jnp.where(is_endless, jnp.inf, jnp.expm1(walk.place)), jnp.nan)

    return map_rows(end, jnp.array([-1, 1], unseen.dtype))
