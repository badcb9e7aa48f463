"""One batch of replicates on one device: simulated, and then analysed."""

import dataclasses
import math
from collections import OrderedDict
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from crjax.drivers.common.analysis import IN_A_STUDY, Analysis, work_of
from crjax.drivers.common.arguments import on_host
from crjax.drivers.common.compiling import compiled
from crjax.drivers.common.devices import form_on, on_a_free_device
from crjax.drivers.studies import blocks, host, pools
from crjax.drivers.studies.blocks import BLOCK
from crjax.drivers.studies.jobs import Job
from crjax.drivers.studies.rows import assembled, distinct_rows, in_blocks_of, put, rows_of, taken
from crjax.inference.designs.simulation import Replicate
from crjax.inference.models.model import Model
from crjax.inference.models.own_function import HOST, OwnEstimator
from crjax.inference.routes import shortcuts_for
from crjax.inference.summary import Settings, Summary
from crjax.types.data import Data
from crjax.types.pytree import Tree
from crjax.types.status import Status

_DEAR = 10
"""With more work than this, a CPU takes what a shortcut leaves in narrow blocks, or singly."""
_NARROW = 32
_FEW_BLOCKS = 8
_FIRST_BLOCK = np.arange(BLOCK)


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

    @property
    def numbers(self) -> np.ndarray:
        """Of its replicates, in blocks."""
        places = np.arange(self.room * BLOCK, dtype=np.int32).reshape(-1, BLOCK)
        return np.int32(self.start) + places

    def taken(self, tree: Tree, places: np.ndarray) -> Tree:
        """The replicates at these places, as the blocks of this batch."""
        return taken(tree, places, self.room, BLOCK)


class Analysed(NamedTuple):
    summary: Summary
    halves: tuple[Summary, ...] = ()
    """The same by each half of the pool, if that served any replicate."""
    from_pool: int = 0


def simulated(batch: Batch, animals: int, purpose: str = "data") -> Replicate:
    job = batch.job
    inputs = (
        job.words(purpose),
        on_host(job.simulated),
        np.int64(batch.start),
        batch.blocks,
    )
    static = {"blocks": batch.room, "animals": animals, "with_parameters": job.has_parameters}
    return compiled(blocks.simulate)(*inputs, **static)


def one_block(job: Job, start: int, animals: int) -> Replicate:
    """The block of replicates from `start`, on the host."""
    with on_a_free_device(job.device) as device:
        batch = Batch(job, start, BLOCK, job.blocks_at_once(animals, device), device)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[0], simulated(batch, animals))


def summaries(batch: Batch, label: str, data: Data) -> dict[str, Analysed]:
    """By the label of their rows: an analysis gives one, and a comparison several."""
    analysis = batch.job.analyses[label]
    members = analysis.model.members
    if label in batch.job.pooled:
        return {label: _by_pools(batch, label, data)}
    if batch.job.settings(label).method == HOST:
        return {label: Analysed(_on_the_host(batch, label, data))}
    if not members:
        summary = _analysed(batch, label, analysis.model, data)
        return {label: Analysed(_with_warnings(batch, analysis, analysis.model, summary, data))}
    each = OrderedDict((model.name, _analysed(batch, label, model, data)) for model in members)
    combined = compiled(blocks.combine)(each, batch.job.settings(label), batch.blocks)
    own = [(m.name, _with_warnings(batch, analysis, m, each[m.name], data)) for m in members]
    in_order = [*own, *sorted(combined.items(), reverse=True)]
    return {f"{label}/{name}": Analysed(summary) for name, summary in in_order}


def host_answers(
    job: Job,
    label: str,
    settings: Settings,
    data: Data | None = None,
    numbers: np.ndarray = _FIRST_BLOCK,
) -> Iterator[Summary | Exception]:
    """To the data sets with these numbers, one to a row; by default to the design's first."""
    analysis = job.analyses[label]
    assert isinstance(analysis.model, OwnEstimator)
    data = one_block(job, 0, job.animals(analysis)).data if data is None else data
    return host.answers(
        job.words("analysis", analysis.seed), analysis.model, settings, data, numbers
    )


def _on_the_host(batch: Batch, label: str, data: Data) -> Summary:
    answers = partial(host_answers, batch.job, label, batch.job.settings(label))
    found = list(answers(jax.tree.map(rows_of, data), rows_of(batch.numbers)[: batch.size]))
    # If all of these failed, others show which rows they count in.
    like = next((one for one in found if isinstance(one, Summary)), None)
    rows = host.joined(found, like or host.first_answer(answers()), batch.job.run)
    return assembled([(np.arange(batch.size), rows)], batch.room, BLOCK)


def _by_pools(batch: Batch, label: str, data: Data) -> Analysed:
    """The data sets that no pool serves go to the general method."""
    job, numbers = batch.job, rows_of(batch.numbers)[: batch.size]
    pilot = partial(_pilot, batch, job.animals(job.analyses[label]))
    own = pools.pools_of(job, label, pilot, batch.device)
    parts = list(own.serve(jax.tree.map(rows_of, data), numbers))
    served = [place for places, _ in parts for place in places]
    left = np.setdiff1d(np.arange(batch.size), served)
    was_tried = numbers[left] >= own.first
    for places, by in [(left[~was_tried], job), (left[was_tried], own.last_resort)]:
        if len(places):
            fewer, analysis = batch._replace(job=by, size=len(places)), by.analyses[label]
            packed = fewer.taken((data, batch.numbers), places)
            summary = _by_draws(fewer, label, on_host(analysis.model), *packed, _NARROW)
            summary = _with_warnings(fewer, analysis, analysis.model, summary, packed[0])
            parts.append((places, (jax.tree.map(rows_of, summary),) * 3))
    whole, *halves = assembled(parts, batch.room, BLOCK)
    return Analysed(whole, tuple(halves) if served else (), len(served))


def _pilot(batch: Batch, animals: int) -> Data:
    """Data sets of the design that are none of its replicates."""
    each = (batch._replace(start=start, size=BLOCK) for start in range(0, pools.PILOT, BLOCK))
    found = (simulated(one, animals, "pilot").data for one in each)
    return jax.tree.map(lambda *leaves: np.stack([np.asarray(leaf)[0] for leaf in leaves]), *found)


def _analysed(batch: Batch, label: str, model: Model, data: Data) -> Summary:
    """Data sets with the same sufficient statistics are fitted once."""
    model = on_host(model)
    settings = batch.job.settings(label)
    # The statistics suffice only for N.
    if settings.sweeps or settings.wanted or not model.capabilities.sufficient:
        return _by_each_way(batch, label, model, data)
    statistics = rows_of(compiled(blocks.sufficient)(model, data))
    distinct, owners = distinct_rows(statistics[: batch.size])
    fewer = batch._replace(size=len(distinct))
    return batch.taken(_by_each_way(fewer, label, model, fewer.taken(data, distinct)), owners)


def _by_each_way(batch: Batch, label: str, model: Model, data: Data) -> Summary:
    """The data sets that a shortcut leaves are packed together, so that they hold up no others."""
    settings = batch.job.settings(label)
    if settings.method in ("gibbs", "importance"):
        return _by_draws(batch, label, model, data, batch.numbers, BLOCK)
    first, *later = shortcuts_for(model, data, settings, batch.job.precision[label] == "float32")
    summary = _analyse(batch, label, model, data, batch.numbers, first, BLOCK)
    for shortcut in later:
        if not len(left := _places_of(Status.LOOP_LIMIT, summary, batch)):
            break
        most = _room_for_the_rest(batch) * BLOCK
        for places in np.split(left, range(most, len(left), most)):
            summary = put(summary, places, _the_rest(batch, label, model, data, places, shortcut))
    return summary


def _room_for_the_rest(batch: Batch) -> int:
    """The first way leaves few, so a CPU need not fill whole arrays after it."""
    is_cpu = form_on(batch.device) == "serial"
    return min(batch.most_blocks, _FEW_BLOCKS) if is_cpu else batch.most_blocks


def _the_rest(
    batch: Batch, label: str, model: Model, data: Data, places: np.ndarray, shortcut: int | None
) -> Summary:
    width = BLOCK
    if work_of(model, batch.job.settings(label)) > _DEAR:
        width = 1 if shortcut is None else _NARROW
    fewer = batch._replace(size=len(places), most_blocks=_room_for_the_rest(batch))
    return _analyse(fewer, label, model, fewer.taken(data, places), fewer.numbers, shortcut, width)


def _by_draws(
    batch: Batch, label: str, model: Model, data: Data, numbers: np.ndarray, chains_at_once: int
) -> Summary:
    """An importance sample that proves too large for float32 is made again in float64."""
    if batch.job.settings(label).sweeps:
        return _analyse(batch, label, model, data, numbers, None, chains_at_once)
    # Such a sample has lanes enough of its own.
    summary = _in_float64(_analyse(batch, label, model, data, numbers, None, width=1))
    left = _places_of(Status.OUT_OF_RANGE, summary, batch)
    if not len(left) or batch.job.precision[label] == "float64":
        return summary
    job = dataclasses.replace(batch.job, precision={label: "float64"})
    fewer = batch._replace(job=job, size=len(left))
    packed, numbers = fewer.taken((data, numbers), left)
    return put(summary, left, _analyse(fewer, label, model, packed, numbers, None, width=1))


def _places_of(status: Status, summary: Summary, batch: Batch) -> np.ndarray:
    """Of the replicates that have it at any level."""
    has_it = rows_of(summary.status)[: batch.size] == status
    return np.flatnonzero(has_it.any(1) if has_it.ndim > 1 else has_it)


def _in_float64(summary: Summary) -> Summary:
    estimates, extras = jax.tree.map(np.float64, (summary.estimates, summary.extras))
    return summary._replace(estimates=estimates, extras=extras)


def _analyse(
    batch: Batch,
    label: str,
    model: Model,
    data: Data,
    numbers: np.ndarray,
    shortcut: int | None,
    width: int,
) -> Summary:
    """A CPU takes so many data sets at a time."""
    job, analysis = batch.job, batch.job.analyses[label]
    width = width if form_on(batch.device) == "serial" else BLOCK
    if width != BLOCK:
        data, numbers = in_blocks_of(width, (data, numbers))
    summary = compiled(blocks.analyse)(
        *(job.words("analysis", analysis.seed), model, job.settings(label), data),
        *(numbers, np.int64(math.ceil(batch.size / width))),
        # An exact posterior has a shortcut of its own for float32.
        dtype="float64" if job.settings(label).method == "exact" else job.precision[label],
        compared=bool(analysis.model.members),
        shortcut=shortcut,
    )
    return summary if width == BLOCK else in_blocks_of(BLOCK, summary)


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
