"""The compiled steps of a study: simulate, analyse and score blocks of replicates.

Replicates always run in the same blocks of 256, and each step is compiled on its own. So not even
the last bit of a result depends on the chunks, or on what else the study holds.
"""

from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from crjax.drivers.comparing import selection
from crjax.drivers.studies import histograms
from crjax.inference import scores
from crjax.inference.designs.simulation import Replicate, Simulator, replicate_of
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
    with_parameters: bool,
) -> Replicate:
    def one(number: Array) -> Replicate:
        return replicate_of(design, key_of(words, number), animals, with_parameters)

    return _over_blocks(jax.vmap(one), _numbers(start, blocks), count=count)


def at_each_level(function: Callable[..., Tree], settings: Settings, *by_level: Rows) -> Tree:
    """`function(*by_level, settings)`, with a first axis for the levels if there are several.

    `vmap` repeats only what depends on the level, so there is still one fit.
    """
    if not jnp.ndim(settings.level):
        return function(*by_level, settings)
    return jax.vmap(function)(*by_level, settings)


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
        if shortcut is not None and not compared:
            return summarise(key_of(words, number), own, data, settings, shortcut)
        method = selection.candidate if compared else summarise
        return at_each_level(partial(method, key_of(words, number), own, data), settings)

    return _over_blocks(jax.vmap(one), numbers, data, count=count)


def warning_flags(
    model: Model, summary: Summary, data: Data, count: Array, method: str
) -> dict[str, Array]:
    """The flags, with the model's warnings. Those need more than the sufficient statistics."""

    def one(summary: Summary, data: Data) -> dict[str, Array]:
        summary = summary._replace(estimates=cast(summary.estimates, float_dtype(data)))
        return with_warnings(summary, model, data, method).flags

    at_levels = jax.vmap(one, (0, None)) if summary.status.ndim > 2 else one
    return _over_blocks(jax.vmap(at_levels), summary, data, count=count)


class Sums(Pytree):
    """The totals of one size's terms, along the second axis. As one array they compile sooner."""

    values: Array
    terms: tuple[str, ...] = static()


class Scores(NamedTuple):
    """Of one estimand."""

    sums: Sums
    results: scores.Columns
    bins: scores.Columns
    """Of each replicate's values, for their histograms."""


def score(
    summary: Summary, truth: dict[str, Array], level: Array, size: Array
) -> dict[str, Scores]:
    """The sums are those of each block, over the first `size` replicates."""

    def of_block(places: Array, summary: Summary, truth: dict[str, Array]) -> dict[str, Scores]:
        def of_estimand(result: scores.Columns) -> Scores:
            terms = scores.terms(result, level)
            names = tuple(sorted(terms))
            table = jnp.stack([terms[name] for name in names])
            counts = jnp.expand_dims(places < size.astype(places.dtype), (0, *range(2, table.ndim)))
            is_good = result["status"] == Status.OK
            values = scores.for_quantiles(result, level)
            return Scores(
                Sums(jnp.where(counts, table, 0).sum(1), names),
                {name: x for name, x in result.items() if name in (*scores.NUMBERS, "status")},
                {name: histograms.bins_of(x, is_good) for name, x in values.items()},
            )

        results = jax.vmap(scores.scored)(summary, truth)
        return {name: of_estimand(result) for name, result in results.items()}

    places = _numbers(jnp.int32(0), len(summary.status))
    count = (size + BLOCK - 1) // BLOCK
    return _over_blocks(of_block, places, summary, truth, count=count)


def combine(
    summaries: OrderedDict[str, Summary], settings: Settings, count: Array
) -> dict[str, Summary]:
    one = partial(at_each_level, selection.choose_and_average, settings)
    return _over_blocks(jax.vmap(one), summaries, count=count)


def sufficient(model: Model, data: Data) -> Array:
    statistics = model.capabilities.sufficient
    assert statistics is not None
    return jax.vmap(jax.vmap(statistics))(data)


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
