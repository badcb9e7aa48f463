"""The compiled steps of a study: simulate, analyse and score blocks of replicates.

Replicates always run in the same blocks of 256, and each step is compiled on its own. So not even
the last bit of a result depends on the chunks, or on what else the study holds.
"""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from crjax.inference import scores, selection
from crjax.inference.simulation import Replicate, Simulator
from crjax.inference.summary import Settings, Summary, summarise
from crjax.models.base import Model
from crjax.types.data import Data
from crjax.types.pytree import cast
from crjax.updates.bits import as_key, numbered_keys

BLOCK = 256


def _over_blocks(function: Callable[[Any], Any], inputs: Any, count: Array, together: bool) -> Any:
    """`function` of the first `count` blocks: in turn for a CPU's cache, or all together."""
    if together:
        return jax.vmap(function)(inputs)
    blocks = len(jax.tree.leaves(inputs)[0])
    function = jax.jit(function)
    take = lambda index: jax.tree.map(lambda leaf: leaf[index], inputs)
    shapes = jax.eval_shape(function, take(0))

    def fill(index: Array, outputs: Any) -> Any:
        put = lambda buffer, block: lax.dynamic_update_index_in_dim(buffer, block, index, 0)
        return jax.tree.map(put, outputs, function(take(index)))

    empty = jax.tree.map(lambda shape: jnp.zeros((blocks, *shape.shape), shape.dtype), shapes)
    return lax.fori_loop(0, count, fill, empty)


def _numbers(start: Array, blocks: int) -> Array:
    return start.astype(jnp.int32) + jnp.arange(blocks * BLOCK, dtype=jnp.int32).reshape(
        blocks, BLOCK
    )


def _key(words: Array, number: Array) -> Array:
    return numbered_keys(as_key(words))(number)


def simulate(
    words: Array,
    design: Simulator,
    start: Array,
    count: Array,
    blocks: int,
    animals: int,
    together: bool,
) -> Replicate:
    one = lambda number: design.replicate(_key(words, number), animals)
    return _over_blocks(jax.vmap(one), _numbers(start, blocks), count, together)


def analyse(
    words: Array,
    model: Model,
    settings: Settings,
    data: Data,
    start: Array,
    count: Array,
    dtype: str,
    compared: bool,
    together: bool,
) -> Summary:
    def one(inputs: tuple[Array, Data]) -> Summary:
        number, data = inputs
        precise = lambda tree: cast(tree, dtype) if isinstance(data, Data) else tree
        analyse = selection.candidate if compared else summarise
        return analyse(_key(words, number), precise(model), precise(data), settings)

    numbers = _numbers(start, len(jax.tree.leaves(data)[0]))
    return _over_blocks(jax.vmap(one), (numbers, data), count, together)


def score(summary: Summary, truth: dict[str, Array], size: Array, together: bool) -> dict[str, Any]:
    """The totals of each block, over the first `size` replicates."""

    def totals(inputs: tuple[Array, Summary, dict[str, Array]]) -> Any:
        places, summary, truth = inputs
        terms = {
            name: scores.terms(r) for name, r in jax.vmap(scores.scored)(summary, truth).items()
        }
        total = lambda term: jnp.where(
            (places < size.astype(places.dtype)).reshape(-1, *(1,) * (term.ndim - 1)), term, 0
        ).sum(0)
        return jax.tree.map(total, terms)

    places = _numbers(jnp.int32(0), len(summary.status))
    return _over_blocks(totals, (places, summary, truth), -(-size // BLOCK), together)


def each_result(summary: Summary, truth: dict[str, Array]) -> dict[str, dict[str, Array]]:
    results = jax.vmap(jax.vmap(scores.scored))(summary, truth)
    return jax.tree.map(lambda column: column.reshape(-1, *column.shape[2:]), results)


def combine(
    summaries: OrderedDict[str, Summary], settings: Settings, count: Array, together: bool
) -> Any:
    one = lambda summaries: selection.choose_and_average(summaries, settings)
    return _over_blocks(jax.vmap(one), summaries, count, together)


def sufficient(model: Model, data: Data) -> Array | None:
    return jax.vmap(jax.vmap(model.sufficient))(data)


def gather(tree: Any, places: Array) -> Any:
    """The replicates at these places, which have the shape (blocks, 256)."""
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[places], tree)


def suit_float32(model: Any, data: Data) -> Array:
    """Whether float32 will do for every usable replicate of the first block."""

    def suits(data: Data) -> Array:
        models = [model]
        if isinstance(model, selection.Selection):
            models = [selection.bounded(member, data.counts().seen) for member in model.members()]
        return jnp.stack([m.suits_float32(data) | (m.status(data) != 0) for m in models]).all()

    return jax.vmap(suits)(jax.tree.map(lambda leaf: leaf[0], data)).all()
