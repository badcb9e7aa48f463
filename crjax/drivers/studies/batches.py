"""One batch of replicates on one device: simulated, and then analysed."""

import math
from collections import OrderedDict
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from crjax.drivers.common.analysis import IN_A_STUDY, Analysis, work_of
from crjax.drivers.common.arguments import on_host
from crjax.drivers.common.compiling import compiled
from crjax.drivers.common.devices import form_on
from crjax.drivers.studies import blocks
from crjax.drivers.studies.blocks import BLOCK
from crjax.drivers.studies.jobs import Job
from crjax.inference.designs.simulation import Replicate
from crjax.inference.models.model import Model
from crjax.inference.routes import shortcuts_for
from crjax.inference.summary import Summary
from crjax.types.data import Data
from crjax.types.pytree import Tree
from crjax.types.status import Status

_DEAR = 10
"""With more work than this, a CPU takes what a shortcut leaves in narrow blocks, or singly."""
_NARROW = 32


class Batch(NamedTuple):
    job: Job
    start: int
    size: int
    most_blocks: int
    device: jax.Device

    @property
    def blocks(self) -> np.int64:
        """Those that hold replicates."""
        return np.int64(math.ceil(self.size / BLOCK))

    @property
    def room(self) -> int:
        """The blocks in its arrays. A CPU skips the empty ones, so one program serves every size.

        A GPU computes them all, so it has the next power of two.
        """
        if form_on(self.device) == "serial":
            return self.most_blocks
        return 2 ** math.ceil(math.log2(self.blocks))


def simulated(batch: Batch, animals: int) -> Replicate:
    job = batch.job
    inputs = job.words("data"), on_host(job.design), np.int64(batch.start), batch.blocks
    return compiled(blocks.simulate)(*inputs, blocks=batch.room, animals=animals)


def summaries(batch: Batch, label: str, data: Data) -> dict[str, Summary]:
    """By the label of their rows: an analysis gives one, and a comparison several."""
    analysis = batch.job.analyses[label]
    members = analysis.model.members
    if not members:
        summary = _analysed(batch, label, analysis.model, data)
        return {label: _with_warnings(batch, analysis, analysis.model, summary, data)}
    each = OrderedDict((model.name, _analysed(batch, label, model, data)) for model in members)
    combined = compiled(blocks.combine)(each, analysis.settings(IN_A_STUDY), batch.blocks)
    own = [(m.name, _with_warnings(batch, analysis, m, each[m.name], data)) for m in members]
    in_order = [*own, *sorted(combined.items(), reverse=True)]
    return {f"{label}/{name}": summary for name, summary in in_order}


def _analysed(batch: Batch, label: str, model: Model, data: Data) -> Summary:
    """Data sets with the same sufficient statistics are fitted once."""
    model = on_host(model)
    settings = batch.job.settings(label)
    # The statistics suffice only for N.
    if settings.sweeps or settings.wanted or not model.capabilities.sufficient:
        return _by_each_way(batch, label, model, data)
    statistics = _rows(compiled(blocks.sufficient)(model, data))
    distinct, owners = _distinct_rows(statistics[: batch.size])
    fewer = batch._replace(size=len(distinct))
    return _taken(_by_each_way(fewer, label, model, _taken(data, distinct, fewer)), owners, batch)


def _by_each_way(batch: Batch, label: str, model: Model, data: Data) -> Summary:
    """The data sets that a shortcut leaves are packed together, so that they hold up no others."""
    job, analysis = batch.job, batch.job.analyses[label]
    settings = job.settings(label)

    def analyse(data: Data, count: np.int64, shortcut: int | None) -> Summary:
        return compiled(blocks.analyse)(
            *(job.words("analysis", analysis.seed), model, settings, data),
            *(np.int64(batch.start), count),
            dtype=job.precision[label],
            compared=bool(analysis.model.members),
            shortcut=shortcut,
        )

    first, *later = shortcuts_for(model, data, settings)
    summary = analyse(data, batch.blocks, first)
    for shortcut in later:
        left = np.flatnonzero(_rows(summary.status)[: batch.size] == Status.LOOP_LIMIT)
        if not len(left):
            break
        fewer = batch._replace(size=len(left))
        packed, count = data if len(left) == batch.size else _taken(data, left, fewer), fewer.blocks
        if work_of(model, settings) > _DEAR and form_on(batch.device) == "serial":
            width = 1 if shortcut is None else _NARROW
            packed = jax.tree.map(partial(_in_blocks_of, width), packed)
            count = np.int64(math.ceil(len(left) / width))
        summary = _put(summary, left, analyse(packed, count, shortcut))
    return summary


def _with_warnings(
    batch: Batch, analysis: Analysis, model: Model, summary: Summary, data: Data
) -> Summary:
    if not (model.capabilities.warnings or model.caveats):
        return summary
    method = analysis.settings(IN_A_STUDY).method
    flags = compiled(blocks.warning_flags)(
        on_host(model), summary, data, batch.blocks, method=method
    )
    return summary._replace(flags=flags)


def _rows(leaf: jax.Array) -> np.ndarray:
    """On the host, with a row for each replicate."""
    return np.asarray(leaf).reshape(math.prod(leaf.shape[:2]), *leaf.shape[2:])


def _in_blocks_of(width: int, leaf: jax.Array) -> np.ndarray:
    rows = _rows(leaf)
    return rows.reshape(len(rows) // width, width, *rows.shape[1:])


def _taken(tree: Tree, places: np.ndarray, batch: Batch) -> Tree:
    """The replicates at these places, as the blocks of that batch. The last one fills the rest."""
    padded = np.pad(places, (0, batch.room * BLOCK - len(places)), "edge").reshape(-1, BLOCK)
    return jax.tree.map(lambda leaf: _rows(leaf).take(padded, 0), tree)


def _put(tree: Tree, places: np.ndarray, others: Tree) -> Tree:
    """With the first replicates of `others` at these places."""

    def put(leaf: jax.Array, other: jax.Array) -> np.ndarray:
        rows = _rows(leaf).copy()
        rows[places] = _rows(other)[: len(places)]
        return rows.reshape(leaf.shape)

    return jax.tree.map(put, tree, others)


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The place of one row of each kind, and each row's kind. It is faster than `np.unique`."""
    order = np.lexsort(rows.T)
    is_first = np.append(True, (np.diff(rows[order], axis=0) != 0).any(1))
    owners = np.empty(len(rows), int)
    owners[order] = np.cumsum(is_first) - 1
    return order[is_first], owners
