"""The one chunk function, which threads, devices, shards and clusters all run."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax import Array

from crjax.drivers.common.analysis import IN_A_STUDY, Analysis
from crjax.drivers.common.arguments import located
from crjax.drivers.common.compiling import compiled
from crjax.drivers.common.devices import OutOfMemory, on_a_free_device
from crjax.drivers.common.own_likelihood import fault_of, notice_changes, refuse_ignored_data
from crjax.drivers.common.own_simulation import refuse_too_few_rows
from crjax.drivers.studies import blocks
from crjax.drivers.studies.batches import Analysed, Batch, simulated, summaries
from crjax.drivers.studies.blocks import BLOCK
from crjax.drivers.studies.jobs import Job
from crjax.drivers.studies.measures import BETWEEN_HALVES
from crjax.drivers.studies.study import describe, digest
from crjax.inference.designs.simulation import Replicate, Simulator
from crjax.inference.models.model import Model, elements
from crjax.inference.routes import float32_test
from crjax.inference.summary import Summary
from crjax.types.data import Data
from crjax.types.status import Error

STREAMS = 2
"""The version of the random streams. Raise it when a seed comes to give other data."""

Value = TypeVar("Value")
Totals: TypeAlias = dict[tuple[str, str], dict[str, Fraction | float]]
"""By analysis and estimand, each term's exact sum: a Fraction, or NaN if a term was not finite."""
Columns: TypeAlias = dict[tuple[str, str], dict[str, np.ndarray]]


@dataclasses.dataclass
class Chunk:
    """The outcome of replicates `start` to `stop` - 1 of one design."""

    design: str
    start: int
    stop: int
    totals: Totals
    results: Columns
    """Of every replicate on request; otherwise of the design's first block, for plots."""

    def preview(self) -> Columns:
        if self.start:
            return {}
        return {
            key: {name: x[:BLOCK] for name, x in own.items()} for key, own in self.results.items()
        }


class _Outcome(NamedTuple):
    """One set of rows."""

    label: str
    model: Model
    summary: Summary
    truth: dict[str, Array]
    batch: Batch


_fitting_blocks: dict[tuple[bytes, int, jax.Device], int] = {}
"""How many blocks of a job's arrays were found to fit on a device."""


def run_chunk(job: Job, start: int, stop: int, keep: bool) -> Chunk:
    """Simulate, analyse and score replicates from `start`, a multiple of the block size."""
    by_form = defaultdict(list)
    for label, analysis in job.analyses.items():
        by_form[job.animals(analysis)].append(label)

    totals: Totals = {}
    pieces = defaultdict(list)
    with on_a_free_device(job.device) as device:
        for animals, labels in by_form.items():
            work = partial(_run_batch, animals=animals, labels=labels, keep=keep)
            for more, results in _in_batches(work, job, animals, range(start, stop), device):
                add_totals(totals, more)
                for key, columns in results.items():
                    pieces[key].append(columns)
    joined = {
        key: jax.tree.map(lambda *x: np.concatenate(x), *parts) for key, parts in pieces.items()
    }
    return Chunk(job.name, start, stop, totals, joined)


def _in_batches(
    work: Callable[[Batch], Value], job: Job, animals: int, replicates: range, device: jax.Device
) -> Iterator[Value]:
    """A batch that does not fit is begun again with fewer blocks, and so are all later ones."""
    key = digest(describe(job.design), describe(job.analyses)), animals, device
    most = _fitting_blocks.get(key) or job.blocks_at_once(animals, device)
    while replicates:
        batch = Batch(job, replicates.start, min(len(replicates), most * BLOCK), most, device)
        try:
            yield work(batch)
        except OutOfMemory as problem:
            most = _fitting_blocks[key] = problem.fewer(batch.room)
        else:
            replicates = replicates[batch.size :]


def _run_batch(batch: Batch, animals: int, labels: list[str], keep: bool) -> tuple[Totals, Columns]:
    """Analyses that need the same form of data share one simulation."""
    job = batch.job
    totals: Totals = {}
    columns: Columns = {}
    with located(f"design {job.name!r}"):
        data, truth = simulated(batch, animals)
    for label in labels:
        with located(f"design {job.name!r}, analysis {label!r}"):
            for name, analysed in summaries(batch, label, data).items():
                summary = analysed.summary
                outcome = _Outcome(name, job.analyses[label].model, summary, truth, batch)
                totals |= _totals(outcome)
                add_totals(totals, _of_the_pool(outcome, analysed))
                if keep or batch.start == 0:
                    results = compiled(blocks.each_result, brief=True)(summary, truth)
                    rows = batch.size if keep else min(batch.size, BLOCK)
                    columns |= _by_estimand(outcome, results, rows)
    return totals, columns


def plan_job(
    name: str, design: Simulator, analyses: dict[str, Analysis], seed: int, device: str
) -> Job:
    """An analysis gets float32 where the design's first block shows that it will do."""
    with located(f"design {name!r}"):
        refuse_too_few_rows(design)
        job = Job(name, design, analyses, seed, dict.fromkeys(analyses, "float64"), device)
    for label, analysis in job.analyses.items():
        with located(f"design {name!r}, analysis {label!r}"):
            if analysis.model.capabilities.faults:
                _refuse_mistakes(analysis.model, one_block(job, 0, job.animals(analysis)).data)
            method = analysis.settings(IN_A_STUDY).method
            if method == "gibbs" or float32_test(analysis.model, method):
                data = one_block(job, 0, job.animals(analysis)).data
                suits = compiled(blocks.suit_float32, brief=True)
                with on_a_free_device(device):
                    if suits(analysis.traced_model(), data, method=method):
                        job.precision[label] = "float32"
    return job


def _refuse_mistakes(model: Model, block: Data) -> None:
    first = jax.tree.map(lambda leaf: leaf[0], block)
    refuse_ignored_data(model, first)
    notice_changes(model, first)
    if fault := fault_of(model, block, in_a_batch=True):
        raise Error(fault)


def one_block(job: Job, start: int, animals: int) -> Replicate:
    """The block of replicates from `start`, on the host."""
    with on_a_free_device(job.device) as device:
        batch = Batch(job, start, BLOCK, job.blocks_at_once(animals, device), device)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[0], simulated(batch, animals))


def _by_estimand(outcome: _Outcome, sizes: dict[str, dict[str, Any]], rows: int) -> Columns:
    """Host copies of the first `rows` of each column, split into the elements of each size."""
    split = {}
    for name, columns in jax.device_get(sizes).items():
        for estimand, index in elements(outcome.model, name, columns["truth"].shape[1:]):
            split[outcome.label, estimand] = {key: x[:rows, *index] for key, x in columns.items()}
    return split


def _totals(outcome: _Outcome) -> Totals:
    _, _, summary, truth, batch = outcome
    sums = compiled(blocks.score)(summary, truth, np.int64(batch.size))
    if not sums:
        raise Error(
            f"it estimates {', '.join(summary.estimates)}, but the truth is {', '.join(truth)}"
        )
    by_term = {name: one.by_term() for name, one in sums.items()}
    return {
        key: {term: exact_sum(values.tolist()) for term, values in terms.items()}
        for key, terms in _by_estimand(outcome, by_term, int(batch.blocks)).items()
    }


def _of_the_pool(outcome: _Outcome, analysed: Analysed) -> Totals:
    """How many replicates it served, and how far the totals by its two halves differ."""
    if not analysed.halves:
        return {}
    first, second = (_totals(outcome._replace(summary=half)) for half in analysed.halves)
    return {
        key: {"from_pool": Fraction(analysed.from_pool)}
        | {BETWEEN_HALVES + term: total - second[key][term] for term, total in terms.items()}
        for key, terms in first.items()
    }


def exact_sum(values: list[float]) -> Fraction | float:
    """The sum without rounding, so that it is the same in any order."""
    if not sum(map(abs, values)) < 1e300:
        return math.nan
    total = Fraction(0)
    while part := math.fsum(values):
        total += Fraction(part)
        values = [*values, -part]
    return total


def add_totals(totals: Totals, more: Totals) -> None:
    for key, terms in more.items():
        sums = totals.setdefault(key, {})
        sums |= {term: sums.get(term, 0) + value for term, value in terms.items()}
