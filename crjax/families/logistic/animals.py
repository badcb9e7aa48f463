"""The likelihood of animals with covariates, one by one, given that they were seen.

    logit p = mu + time[j] + behaviour (once caught) + sigma z + slopes . covariates

Let v be the chance at a time of 0, and e_j the odds that occasion j adds. A history has the chance

    prod_{j caught} e_j  sum_z w prod_j (v if caught, else 1 - v) / (1 - v + v e_j)

The animals go in blocks, which a gradient computes again, so memory does not grow with the lanes.
Within a block, arrays have the shape (nodes, animals, lanes).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.families.logistic.likelihood import Likelihood, Parameters, Table
from crjax.inference.stand_ins import draw_weights
from crjax.numerics.elementary import log, log1p
from crjax.numerics.form import dot
from crjax.numerics.loops import scan
from crjax.types.data import Histories, sum_before
from crjax.types.pytree import Tree, cast
from crjax.updates.bits import Stream
from crjax.updates.variates import draw_poisson

_CELLS = 2**15
"""In one block, over its nodes, animals and lanes."""
_WRITTEN_OUT = 6
_LEAST_CHANCE = 1e-10


class Animals(NamedTuple):
    """Rows of like animals. The middle three have the shape (rows, occasions)."""

    z: Array
    """The standard covariates, shape (rows, slopes)."""
    caught: Array
    marked: Array
    gone: Array | None
    frequencies: Array


def animals_of(data: Histories, z: Array) -> Animals:
    patterns, frequencies = data.weighted()
    before = sum_before(patterns)
    animals = Animals(z.T, patterns > 0, before > 0, None, frequencies)
    if data.lost is None:
        return animals
    lost, gone = cast(data.lost, frequencies.dtype), before == patterns.sum(1, keepdims=True)
    released = animals._replace(gone=jnp.zeros_like(gone), frequencies=frequencies - lost)
    both = released, animals._replace(gone=gone, frequencies=lost)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *both)


def log_likelihood(animals: Animals, table: Table, parameters: Parameters) -> Likelihood:
    """Put as if all had one chance of being missed: that under which as many are unseen."""

    def of_block(_: Array, block: Animals, lanes: Parameters) -> Array:
        hit, miss = _at_nodes(block, lanes)
        chance, odds = _of_history(block, lanes, hit, miss), _odds_missed(lanes, hit, miss)
        tiny = float(jnp.finfo(odds.dtype).tiny) ** 0.4
        terms = jnp.stack([log(chance * (1 + odds) + tiny), odds])
        return (block.frequencies[None, :, None] * terms).sum(1)

    given_seen, unseen = _over_blocks(of_block, animals, parameters)
    given_seen += (table.caught[:, None, None] * parameters.time).sum(0)
    given_seen += table.recaptures * parameters.behaviour
    unseen += _LEAST_CHANCE
    log_seen = given_seen - table.seen * log1p(unseen / table.seen)
    return Likelihood(log_seen, -log1p(table.seen / unseen))


def draw_unseen(bits: Stream, animals: Animals, parameters: Parameters) -> Array:
    """By the Bayesian bootstrap, under the prior 1/N. The lanes of a copy share its weights."""
    copies, _ = parameters.mu.shape

    def of_block(index: Array, block: Animals, lanes: Parameters) -> Array:
        odds = _odds_missed(lanes, *_at_nodes(block, lanes)).reshape(len(block.z), copies, -1)
        frequencies = jnp.broadcast_to(block.frequencies[:, None], odds.shape[:2])
        return (
            (draw_weights(bits.branch(0).at(index), frequencies)[..., None] * odds).sum(0).ravel()
        )

    return draw_poisson(bits.branch(1), _over_blocks(of_block, animals, parameters)).value


def _over_blocks(term: Callable[..., Array], animals: Animals, parameters: Parameters) -> Array:
    """The sum of `term(index, block, parameters)`, whose two axes of lanes are made one."""
    shape, rows = parameters.mu.shape, len(animals.z)

    def flat(leaf: Array) -> Array:
        own = leaf.shape[:-2]
        return jnp.broadcast_to(leaf, (*own, *shape)).reshape(*own, parameters.mu.size)

    lanes = jax.tree.map(flat, parameters)
    blocks = -(-rows // max(_CELLS // lanes.nodes.z.size, 4))
    size = -(-rows // blocks)

    def in_blocks(leaf: Array) -> Array:
        spare = [(0, blocks * size - rows)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, spare).reshape(blocks, size, *leaf.shape[1:])

    split = jnp.arange(blocks), jax.tree.map(in_blocks, animals)
    if blocks == 1:
        total = term(*jax.tree.map(lambda leaf: leaf[0], split), lanes)
    else:
        _, terms = scan(lambda _, row: (None, jax.checkpoint(term)(*row, lanes)), None, split)
        total = terms.sum(0)
    return total.reshape(*total.shape[:-1], *shape)


def _at_nodes(block: Animals, lanes: Parameters) -> tuple[Array, Array]:
    """v and 1 - v."""
    own = jnp.exp(jnp.clip(dot(block.z, lanes.slopes), -30, 30))
    shared = jnp.exp(jnp.clip(lanes.mu[None] + lanes.sigma[None] * lanes.nodes.z, -50, 50))
    odds = shared[:, None] * own[None]
    miss = 1 / (1 + odds)
    return odds * miss, miss


def _over_occasions(step: Callable[..., Tree], start: Tree, *columns: Array | None) -> Tree:
    end, _ = jax.lax.scan(
        lambda carry, row: (step(carry, *row), None), start, columns, unroll=_WRITTEN_OUT
    )
    return end


def _over_nodes(lanes: Parameters, values: Array) -> Array:
    weighted = lanes.nodes.weights[:, None] * values
    return functools.reduce(jnp.add, list(weighted))


def _of_history(block: Animals, lanes: Parameters, hit: Array, miss: Array) -> Array:
    def occasion(
        both: tuple[Array, Array], time: Array, caught: Array, marked: Array, gone: Array | None
    ) -> tuple[Array, Array]:
        odds = jnp.where(
            marked[:, None], jnp.exp(time + lanes.behaviour)[None], jnp.exp(time)[None]
        )
        above, below = both
        found = (
            above * jnp.where(caught[None, :, None], hit, miss),
            below * (miss + hit * odds[None]),
        )
        if gone is None:
            return found
        return jax.tree.map(lambda *old_new: jnp.where(gone[None, :, None], *old_new), both, found)

    flags = jax.tree.map(jnp.transpose, (block.caught, block.marked, block.gone))
    above, below = _over_occasions(occasion, (hit + miss, hit + miss), lanes.time, *flags)
    return _over_nodes(lanes, above / below)


def _odds_missed(lanes: Parameters, hit: Array, miss: Array) -> Array:
    def occasion(product: Array, time: Array) -> Array:
        return product * (miss + hit * jnp.exp(time)[None, None])

    below = _over_occasions(occasion, hit + miss, lanes.time)
    never = _over_nodes(lanes, miss ** len(lanes.time) / below)
    return never / jnp.maximum(1 - never, _LEAST_CHANCE)
