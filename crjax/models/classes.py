"""The density of a finite mixture on the unit cube, where its sampler moves.

A coordinate x stands for the logit alpha log x - beta log(1 - x). With powers near 2 the
likelihood curves about equally everywhere, and no tail is long. Classes are found by sorting, and
their weights from their shares of the animals seen, which straightens the ridge towards large N.

Every array here ends in an axis of lanes. Each block of coordinates is an array of its own,
because XLA does not vectorise the gradient of a slice.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.numerics.elementary import log, log1p, softplus
from crjax.numerics.tracing import traced_once


class Blocks(NamedTuple):
    """Lists of arrays of shape (probabilities,)."""

    first: list[Any]
    """For each class."""
    again: list[Any]
    """For each class, if recapture has its own probability."""
    shares: list[Any]
    """For each class but the last."""
    effect: list[Any]
    """One, if an effect is added after the first capture."""


class Table(NamedTuple):
    """Rows of like animals, with the hits and the misses under each probability."""

    trials: list[Array]
    """Hits and misses up to the first capture, and perhaps after it; each (rows, probabilities)."""
    totals: list[Array]
    """Of the trials over all animals; each (probabilities,)."""
    frequencies: Array
    seen: Array
    repeats: Array
    """Trials of an animal that is never caught, under each probability of first capture."""


class Parameters(NamedTuple):
    first: list[Array]
    again: list[Array]
    log_weights: list[Array]
    effect: list[Array]


@jax.custom_vjp
def _product(matrix: Array, columns: Array) -> Array:
    if matrix.shape[1] == 1:
        return matrix[:, 0] * columns
    if matrix.shape[0] == 1:
        return (matrix[0] * columns).sum(0, keepdims=True)
    if matrix.shape[2] == 1:
        return matrix[..., 0] @ columns
    return jnp.einsum("rpl,pl->rl", matrix, columns)


def _product_backward(matrix: Array, cotangent: Array) -> tuple[None, Array]:
    # Left alone, XLA folds the transpose into the product, which then runs five times slower.
    return None, _product(jax.lax.optimization_barrier(matrix.swapaxes(0, 1)), cotangent)


_product.defvjp(lambda matrix, columns: (_product(matrix, columns), matrix), _product_backward)


def _log_add(terms: list[Array]) -> Array:
    return functools.reduce(lambda a, b: b + softplus(a - b), terms)


def _sorted(columns: list[Array]) -> list[Array]:
    columns = list(columns)
    for end in range(len(columns) - 1, 0, -1):
        for i in range(end):
            low, high = columns[i : i + 2]
            columns[i : i + 2] = jnp.where(low < high, low, high), jnp.where(low < high, high, low)
    return columns


def _added(first: list[Array], place: Array) -> tuple[list[tuple[Array, Array]], Array]:
    """The log chances of recapture and of escape, and the effect at this place in its range."""
    later = (jnp.arange(len(first[0])) > 0)[:, None]
    chances = [jax.nn.sigmoid(logit) for logit in first]
    least = jnp.where(later, chances[0], 1).min(0, keepdims=True)
    most = jnp.where(later, chances[-1], 0).max(0, keepdims=True)
    below, above = (jax.nn.sigmoid(side) * (1 - most + least) + 1e-30 for side in (place, -place))
    logged = lambda chance: log(jnp.where(later, chance, 1))
    return [(logged(p - least + below), logged(most - p + above)) for p in chances], below - least


@traced_once
def log_density(priors: Blocks, table: Table, x: Blocks) -> tuple[Array, Array, Parameters]:
    """The log of prior times likelihood of the animals seen; the log chance of never being caught.

    `priors` holds a Beta for each block.
    """
    terms = []

    def to_logit(x: Array, prior: Any) -> Array:
        alpha, beta = jnp.maximum(2, 1 / prior.a), jnp.maximum(2, 1 / prior.b)
        terms.append(log(alpha / x + beta / (1 - x)))
        return alpha * log(x) - beta * log(1 - x)

    logits = jax.tree.map(to_logit, x, priors)
    for field in ("first", "again", "effect"):
        for logit, prior in zip(getattr(logits, field), getattr(priors, field), strict=True):
            terms.append(prior.a * logit - (prior.a + prior.b) * softplus(logit))

    first, again, effect = _sorted(logits.first), _sorted(logits.again), []
    outcomes = [[(-softplus(-logit), -softplus(logit)) for logit in own] for own in (first, again)]
    if logits.effect:
        outcomes[1], added = _added(first, logits.effect[0])
        effect = [added]

    never = [(table.repeats * miss).sum(0, keepdims=True) for _, miss in outcomes[0]]
    ever = [-jnp.expm1(log_never) for log_never in never]
    raw = [share - log(chance) for share, chance in zip([*logits.shares, 0.0], ever, strict=True)]
    log_weights = [weight - _log_add(raw) for weight in raw]
    if priors.shares:
        shapes = [prior.a for prior in priors.shares] + [priors.shares[-1].b]
        terms += [shape * weight for shape, weight in zip(shapes, log_weights, strict=True)]

    # Rows are worked out against the last class, whose own part needs only the totals.
    chances = [
        [part for phase in outcomes if phase for part in phase[k]] for k in range(len(first))
    ]
    terms += [total * chance for total, chance in zip(table.totals, chances[-1], strict=True)]
    terms.append(table.seen[None] * log_weights[-1])
    odds = [
        sum(
            (
                _product(t, x - last)
                for t, x, last in zip(table.trials, own, chances[-1], strict=True)
            ),
            weight - log_weights[-1],
        )
        for weight, own in zip(log_weights[:-1], chances[:-1], strict=True)
    ]
    if odds:
        terms.append(table.frequencies * softplus(_log_add(odds)))

    caught: Any = sum(
        jnp.exp(weight) * chance for weight, chance in zip(log_weights, ever, strict=True)
    )
    mostly_caught = _log_add(
        [weight + log_never for weight, log_never in zip(log_weights, never, strict=True)]
    )
    log_missed = jnp.where(caught < 0.5, log1p(-jnp.minimum(caught, 0.5)), mostly_caught)
    total: Any = sum(term.sum(0) for term in terms)
    return total, log_missed[0], Parameters(first, again, log_weights, effect)
