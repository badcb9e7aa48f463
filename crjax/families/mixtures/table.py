"""The data of a mixture, as rows of animals that its likelihood cannot tell apart."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.inference.checks.captures import Trials
from crjax.inference.models.effects import Effects
from crjax.numerics.form import dot
from crjax.types.data import Counts, Histories
from crjax.types.pytree import Numbers, cast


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


def of_histories(data: Histories, effects: Effects) -> Table:
    patterns, frequencies = data.weighted()
    trials = _trials(patterns, effects, jnp)
    possible = row_count(data.occasions, effects)
    # A short table of every possible row serves all data sets, which makes a batch faster.
    if possible <= max(len(patterns), 64):
        numbers = _row_numbers(patterns, trials, effects).astype(jnp.int32)
        frequencies = jnp.zeros(possible + 1, patterns.dtype).at[numbers].add(frequencies)[1:]
        trials = cast(_trials(_every_row(data.occasions, effects), effects, np), patterns.dtype)
    return _table(trials, frequencies, data.counts(), effects)


def of_counts(counts: Counts, effects: Effects) -> Table:
    """With one class, all the trials can stand in one row."""
    trials = Trials(*(part[None] for part in Trials.of_counts(counts)))
    return _table(trials, jnp.ones(1, counts.new.dtype), counts, effects)


def _table(trials: Trials, frequencies: Array, counts: Counts, effects: Effects) -> Table:
    parts = list(trials) if effects.behaviour else [trials.first_hits, trials.first_misses]
    _, columns = trials.first_hits.shape
    repeats = jnp.full(columns, counts.occasions / columns, counts.seen.dtype)
    return Table(
        parts, [dot(frequencies, part) for part in parts], frequencies, counts.seen, repeats
    )


def _trials(patterns: Numbers, effects: Effects, xp: ModuleType) -> Trials:
    """`xp` is NumPy or JAX's NumPy."""
    marked = xp.minimum(xp.cumsum(patterns, 1) - patterns, 1)
    trials = Trials.of_patterns(patterns, marked if effects.behaviour else 0 * marked)
    return trials if effects.time else Trials(*(part.sum(1, keepdims=True) for part in trials))


def row_count(occasions: int, effects: Effects) -> int:
    if effects.time:
        return 2**occasions - 1
    if effects.behaviour:
        return occasions * (occasions + 1) // 2
    return occasions


def _every_row(occasions: int, effects: Effects) -> np.ndarray:
    """A history for each row, in the order of `_row_numbers`."""
    if effects.time:
        return np.arange(1, 2**occasions)[:, None] >> np.arange(occasions) & 1
    # A span runs from the first capture to the last occasion.
    spans = range(1, occasions + 1) if effects.behaviour else [occasions]
    place = np.arange(occasions)
    return np.array(
        [
            (place >= occasions - span) & (place < occasions - span + times)
            for span in spans
            for times in range(1, span + 1)
        ],
        int,
    )


def _row_numbers(patterns: Array, trials: Trials, effects: Effects) -> Array:
    """From 1; a pattern without a capture has 0."""
    occasions = patterns.shape[1]
    if effects.time:
        return (patterns * jnp.asarray(2.0 ** np.arange(occasions), patterns.dtype)[None]).sum(1)
    times = patterns.sum(1)
    if not effects.behaviour:
        return times
    span = occasions - trials.first_misses[:, 0]
    return span * (span - 1) / 2 + times
