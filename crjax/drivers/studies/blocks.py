"""The compiled steps of a study: simulate, analyse and score blocks of replicates.

Replicates always run in the same blocks of 256, and each step is compiled on its own. So not even
the last bit of a result depends on the chunks, or on what else the study holds.
"""

from collections import OrderedDict
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from crjax.drivers.comparing import selection
from crjax.inference import scores
from crjax.inference.designs.simulation import Replicate, Simulator
from crjax.inference.models.model import Model
from crjax.inference.routes import suits_float32, summarise, with_warnings
from crjax.inference.summary import Settings, Summary
from crjax.numerics.form import by_form
from crjax.numerics.loops import Rows
from crjax.types.data import Data
from crjax.types.pytree import Pytree, Tree, cast, float_dtype, static
from crjax.types.status import Status
from crjax.updates.bits import as_key, numbered_keys

BLOCK = 256
BySize = dict[str, dict[str, Array]]


def _over_blocks(function: Callable[..., Tree], *inputs: Rows, count: Array) -> Tree:
    """`function` of the first `count` blocks: in turn for a CPU's cache, or all together."""
    return by_form(lambda: _in_turn(function, inputs, count), lambda: jax.vmap(function)(*inputs))


def _in_turn(function: Callable[..., Tree], inputs: Rows, count: Array) -> Tree:
    function = jax.jit(function)

    def block(index: Array | int) -> Rows:
        return jax.tree.map(lambda leaf: leaf[index], inputs)

    def fill(index: Array, outputs: Tree) -> Tree:
        put = partial(lax.dynamic_update_index_in_dim, index=index, axis=0)
        return jax.tree.map(put, outputs, function(*block(index)))

    shapes = jax.eval_shape(function, *block(0))
    blocks = _block_count(inputs)
    empty = jax.tree.map(lambda shape: jnp.zeros((blocks, *shape.shape), shape.dtype), shapes)
    return lax.fori_loop(0, count, fill, empty)


def _block_count(tree: Rows) -> int:
    return len(jax.tree.leaves(tree)[0])


def _numbers(start: Array, blocks: int) -> Array:
    places = jnp.arange(blocks * BLOCK, dtype=jnp.int32).reshape(blocks, BLOCK)
    return start.astype(jnp.int32) + places


def key_of(words: Array, number: Array) -> Array:
    return numbered_keys(as_key(words))(number)


def simulate(
    words: Array,
    design: Simulator,
    start: Array,
    count: Array,
    blocks: int,
    animals: int,
) -> Replicate:
    def one(number: Array) -> Replicate:
        return design.replicate(key_of(words, number), animals)

    return _over_blocks(jax.vmap(one), _numbers(start, blocks), count=count)


def analyse(
    words: Array,
    model: Model,
    settings: Settings,
    data: Data,
    numbers: Array,
    count: Array,
    dtype: str,
    compared: bool,
    shortcut: int | None,
) -> Summary:
    def one(number: Array, data: Data) -> Summary:
        # A user's own design may give any pytree, which reaches their own analysis as it is.
        own, data = cast((model, data), dtype) if isinstance(data, Data) else (model, data)
        if compared:
            return selection.candidate(key_of(words, number), own, data, settings)
        return summarise(key_of(words, number), own, data, settings, shortcut)

    return _over_blocks(jax.vmap(one), numbers, data, count=count)


def warning_flags(
    model: Model, summary: Summary, data: Data, count: Array, method: str
) -> dict[str, Array]:
    """The flags, with the model's warnings. Those need more than the sufficient statistics."""

    def one(summary: Summary, data: Data) -> dict[str, Array]:
        summary = summary._replace(estimates=cast(summary.estimates, float_dtype(data)))
        return with_warnings(summary, model, data, method).flags

    return _over_blocks(jax.vmap(one), summary, data, count=count)


class Sums(Pytree):
    """The totals of one size's terms, along the second axis. As one array they compile sooner."""

    values: Array
    terms: tuple[str, ...] = static()

    def by_term(self) -> dict[str, np.ndarray]:
        return dict(zip(self.terms, np.asarray(self.values).swapaxes(0, 1), strict=True))


def score(summary: Summary, truth: dict[str, Array], size: Array) -> dict[str, Sums]:
    """The totals of each block, over the first `size` replicates."""

    def totals(places: Array, summary: Summary, truth: dict[str, Array]) -> dict[str, Sums]:
        def total(terms: dict[str, Array]) -> Sums:
            names = tuple(sorted(terms))
            table = jnp.stack([terms[name] for name in names])
            counts = jnp.expand_dims(places < size.astype(places.dtype), (0, *range(2, table.ndim)))
            return Sums(jnp.where(counts, table, 0).sum(1), names)

        results = jax.vmap(scores.scored)(summary, truth)
        return {name: total(scores.terms(one)) for name, one in results.items()}

    places = _numbers(jnp.int32(0), len(summary.status))
    count = (size + BLOCK - 1) // BLOCK
    return _over_blocks(totals, places, summary, truth, count=count)


def each_result(summary: Summary, truth: dict[str, Array]) -> BySize:
    return jax.tree.map(_unblocked, jax.vmap(jax.vmap(scores.scored))(summary, truth))


def combine(
    summaries: OrderedDict[str, Summary], settings: Settings, count: Array
) -> dict[str, Summary]:
    one = partial(selection.choose_and_average, settings=settings)
    return _over_blocks(jax.vmap(one), summaries, count=count)


def sufficient(model: Model, data: Data) -> Array:
    statistics = model.capabilities.sufficient
    assert statistics is not None
    return jax.vmap(jax.vmap(statistics))(data)


def _unblocked(leaf: Array) -> Array:
    return leaf.reshape(len(leaf) * BLOCK, *leaf.shape[2:])


def suit_float32(model: Model, data: Data, method: str) -> Array:
    """Whether float32 will do for every usable replicate of a block."""

    def suits(data: Data) -> Array:
        members = [selection.bounded(one, data.counts().seen) for one in model.members]
        verdicts = [
            suits_float32(one, data, method) | (one.status(data) != Status.OK)
            for one in members or [model]
        ]
        return jnp.stack(verdicts).all()

    return jax.vmap(suits)(data).all()
