"""The density of a finite mixture (Gosky 2004, ch. 2) on the unit cube, where its sampler moves.

With class weights w_k, and f_h animals of history h,

    L = N! / (N - seen)!  (sum_k w_k P(never | k))^(N - seen)  prod_h (sum_k w_k P(h | k))^f_h

A coordinate x stands for the logit alpha log x - beta log(1 - x). With powers near 2 the
likelihood curves about equally everywhere, and no tail is long. Classes are found by sorting, and
their weights from their shares of the animals seen, which straightens the ridge towards large N.

Every array here ends in an axis of lanes. Each block of coordinates is an array of its own,
because XLA does not vectorise the gradient of a slice.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.families.mixtures.table import Table
from crjax.numerics.elementary import log, log1p, softplus
from crjax.numerics.form import dot
from crjax.numerics.tracing import traced_once
from crjax.types.priors import Beta
from crjax.types.pytree import Numbers


class Blocks(NamedTuple):
    """Lists of arrays of shape (probabilities,), or of their Beta priors."""

    first: list[Numbers]
    """For each class."""
    again: list[Numbers]
    """For each class, if recapture has its own probability."""
    shares: list[Numbers]
    """For each class but the last."""
    effect: list[Numbers]
    """One, if an effect is added after the first capture."""


def coordinate_count(priors: Blocks) -> int:
    return sum(len(prior.a) for field in priors for prior in field)


class Parameters(NamedTuple):
    first: list[Array]
    again: list[Array]
    log_weights: list[Array]
    effect: list[Array]


class Density(NamedTuple):
    log_seen: Array
    """The log of the prior times the likelihood of the animals seen."""
    log_missed: Array
    """The log of the chance of never being caught."""
    parameters: Parameters


class _Chances(NamedTuple):
    """The logs of p and of 1 - p."""

    hit: Array
    miss: Array


@traced_once
def log_density(priors: Blocks, table: Table, x: Blocks) -> Density:
    logits, terms = _logits_and_priors(priors, x)
    first_logits, again_logits = _sorted(logits.first), _sorted(logits.again)
    first = [_chances(logit) for logit in first_logits]
    again = [_chances(logit) for logit in again_logits]
    effect = []
    for place in logits.effect:
        again, added = _added(first_logits, place)
        effect.append(added)

    log_never = [(table.repeats * own.miss).sum(0, keepdims=True) for own in first]
    ever = [-jnp.expm1(own) for own in log_never]
    log_weights = _log_weights(logits.shares, ever)
    if priors.shares:
        dirichlet = [prior.a for prior in priors.shares] + [priors.shares[-1].b]
        terms += map(operator.mul, dirichlet, log_weights)

    chances = [[*own, *again[k]] if again else [*own] for k, own in enumerate(first)]
    terms += _histories(table, chances, log_weights)
    log_missed = _log_missed(log_weights, ever, log_never)
    total = functools.reduce(operator.add, (term.sum(0) for term in terms))
    return Density(total, log_missed, Parameters(first_logits, again_logits, log_weights, effect))


def _logits_and_priors(priors: Blocks, x: Blocks) -> tuple[Blocks, list[Array]]:
    """The logits at a point of the cube, and the log terms of the Jacobian and the Beta priors."""
    terms = []

    def to_logit(x: Array, prior: Beta) -> Array:
        alpha = jnp.maximum(2, 1 / prior.a)
        beta = jnp.maximum(2, 1 / prior.b)
        terms.append(log(alpha / x + beta / (1 - x)))
        return alpha * log(x) - beta * log(1 - x)

    logits = jax.tree.map(to_logit, x, priors)
    for logit, prior in zip(
        logits.first + logits.again + logits.effect,
        priors.first + priors.again + priors.effect,
        strict=True,
    ):
        terms.append(prior.a * logit - (prior.a + prior.b) * softplus(logit))
    return logits, terms


def _chances(logit: Array) -> _Chances:
    return _Chances(-softplus(-logit), -softplus(logit))


def _sorted(columns: list[Array]) -> list[Array]:
    columns = list(columns)
    for end in range(len(columns) - 1, 0, -1):
        for i in range(end):
            low, high = columns[i : i + 2]
            columns[i] = jnp.where(low < high, low, high)
            columns[i + 1] = jnp.where(low < high, high, low)
    return columns


def _added(first: list[Array], place: Array) -> tuple[list[_Chances], Array]:
    """Recapture has the chance p + effect. The effect lies at logit `place` of its range, which
    is from -min p to 1 - max p over the later occasions. Returns the chances and the effect.
    """
    later = (jnp.arange(len(first[0])) > 0)[:, None]
    chances = [jax.nn.sigmoid(logit) for logit in first]
    least = jnp.where(later, chances[0], 1).min(0, keepdims=True)
    most = jnp.where(later, chances[-1], 0).max(0, keepdims=True)
    below = jax.nn.sigmoid(place) * (1 - most + least) + 1e-30
    above = jax.nn.sigmoid(-place) * (1 - most + least) + 1e-30

    def logged(chance: Array) -> Array:
        return log(jnp.where(later, chance, 1))

    again = [_Chances(logged(p - least + below), logged(most - p + above)) for p in chances]
    return again, below - least


def _log_sum(terms: list[Array]) -> Array:
    return functools.reduce(lambda a, b: b + softplus(a - b), terms)


def _log_weights(shares: list[Array], ever: list[Array]) -> list[Array]:
    """w_k is proportional to the class's share of the animals seen, over its chance of capture."""
    every: list[Numbers] = [*shares, 0.0]
    raw = [share - log(chance) for share, chance in zip(every, ever, strict=True)]
    return [weight - _log_sum(raw) for weight in raw]


def _histories(table: Table, chances: list[list[Array]], log_weights: list[Array]) -> list[Array]:
    """The terms of sum_h f_h log sum_k w_k P(h | k).

    Rows are worked out against the last class, whose own part needs only the totals.
    """
    *others, last = chances
    *other_weights, last_weight = log_weights
    terms = list(map(operator.mul, table.totals, last))
    terms.append(table.seen[None] * last_weight)
    odds = []
    for own, weight in zip(others, other_weights, strict=True):
        gaps = map(operator.sub, own, last)
        odds.append(sum(map(_product, table.trials, gaps), start=weight - last_weight))
    if odds:
        terms.append(table.frequencies * softplus(_log_sum(odds)))
    return terms


def _log_missed(log_weights: list[Array], ever: list[Array], log_never: list[Array]) -> Array:
    """log sum_k w_k P(never | k), from whichever of it and its complement is the smaller."""
    caught = functools.reduce(operator.add, map(operator.mul, map(jnp.exp, log_weights), ever))
    directly = _log_sum(list(map(operator.add, log_weights, log_never)))
    (log_missed,) = jnp.where(caught < 0.5, log1p(-jnp.minimum(caught, 0.5)), directly)
    return log_missed


@jax.custom_vjp
def _product(matrix: Array, columns: Array) -> Array:
    rows, probabilities, lanes = matrix.shape
    if probabilities == 1:
        return matrix[:, 0] * columns
    if rows == 1:
        return (matrix[0] * columns).sum(0, keepdims=True)
    if lanes == 1:
        return dot(matrix[..., 0], columns)
    return jnp.einsum("rpl,pl->rl", matrix, columns, precision="highest")


def _product_backward(matrix: Array, cotangent: Array) -> tuple[None, Array]:
    # Left alone, XLA folds the transpose into the product, which then runs five times slower.
    return None, _product(jax.lax.optimization_barrier(matrix.swapaxes(0, 1)), cotangent)


_product.defvjp(lambda matrix, columns: (_product(matrix, columns), matrix), _product_backward)
