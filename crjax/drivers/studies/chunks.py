"""The one chunk function, which threads, devices, shards and clusters all run."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Sequence
from functools import partial
from typing import TypeVar

import jax
import numpy as np

from crjax.drivers.common.arguments import located
from crjax.drivers.common.devices import OutOfMemory, on_a_free_device
from crjax.drivers.studies import estimands, scoring
from crjax.drivers.studies.batches import Batch, simulated, summaries
from crjax.drivers.studies.blocks import BLOCK
from crjax.drivers.studies.factors import DRAWN, owner_of
from crjax.drivers.studies.jobs import Job
from crjax.drivers.studies.pairs import paired
from crjax.drivers.studies.precision import with_precision
from crjax.drivers.studies.rows import rows_of
from crjax.drivers.studies.scoring import Scored
from crjax.drivers.studies.totals import Columns, Key, Results, Totals, add_totals, between_halves
from crjax.types.status import Error

STREAMS = 2
"""The version of the random streams. Raise it when a seed comes to give other data."""

Value = TypeVar("Value")


@dataclasses.dataclass
class Chunk:
    """The outcome of replicates `start` to `stop` - 1 of one design."""

    design: str
    start: int
    stop: int
    totals: Totals
    results: Results
    """Of every replicate on request; otherwise of the design's first block, for plots."""
    reference: str | None = None
    """That with which its totals are paired."""

    def preview(self) -> Results:
        return {} if self.start else _first(BLOCK, self.results)

    def of(self, analyses: Container[str], among: Container[str]) -> "Chunk":
        """The part for these analyses, of all those in the study."""

        def own(by_key: dict[Key, Value]) -> dict[Key, Value]:
            return {
                key: x for key, x in by_key.items() if owner_of(key.analysis, among) in analyses
            }

        return dataclasses.replace(self, totals=own(self.totals), results=own(self.results))


def merged(chunks: list[Chunk]) -> Chunk:
    """Of stretches that adjoin."""
    first, *later = sorted(chunks, key=lambda chunk: chunk.start)
    if not later:
        return first
    totals: Totals = {}
    for chunk in (first, *later):
        add_totals(totals, chunk.totals)
    results = _joined([chunk.results for chunk in (first, *later)])
    return dataclasses.replace(first, stop=later[-1].stop, totals=totals, results=results)


def _first(count: int, results: Results) -> Results:
    return {
        key: {name: x[:count].copy() for name, x in own.items()} for key, own in results.items()
    }


_fitting_blocks: dict[tuple[bytes, int, jax.Device], int] = {}
"""How many blocks of a job's arrays were found to fit on a device."""


def run_chunk(
    job: Job, start: int, stop: int, keep: bool, labels: Sequence[str] | None = None
) -> Chunk:
    """Simulate, analyse and score replicates from `start`, a multiple of the block size.

    With `labels`, only those analyses run, and the reference.
    """
    reference = job.scoring.reference
    by_form = defaultdict(list)
    for label, analysis in job.analyses.items():
        if labels is None or label in (*labels, owner_of(reference or "", job.analyses)):
            by_form[job.animals(analysis)].append(label)

    job = with_precision(job, [label for own in by_form.values() for label in own])
    totals: Totals = {}
    # Pairs need the results by each half of a pool too.
    results: list[Results] = [{} for _ in range(3 if reference and job.pooled else 1)]
    with on_a_free_device(job.device) as device:
        for animals, own in by_form.items():
            work = partial(_run_batch, animals=animals, labels=own, keep=keep or bool(reference))
            batches = list(_in_batches(work, job, animals, range(start, stop), device))
            for batch in batches:
                add_totals(totals, batch.totals)
            for side, found in enumerate(results):
                found |= _joined([batch.results[side] for batch in batches])
    if reference:
        add_totals(totals, _paired(job, results, reference))
    chunk = Chunk(job.name, start, stop, totals, results[0], reference)
    return chunk if keep else dataclasses.replace(chunk, results=chunk.preview())


def _joined(parts: list[Results]) -> Results:
    first, *_ = parts
    parts = [part for part in parts if part]
    return {
        key: {name: np.concatenate([part[key][name] for part in parts]) for name in columns}
        for key, columns in first.items()
    }


def _paired(job: Job, results: list[Results], reference: str) -> Totals:
    levels = {
        key: key.level or job.analyses[owner_of(key.analysis, job.analyses)].level
        for key in results[0]
    }
    totals, *halves = (paired(one, levels, reference) for one in results)
    if halves:
        gaps = between_halves(*halves)
        add_totals(totals, {key: {term: d for term, d in gaps[key].items() if d} for key in gaps})
    return totals


def _in_batches(
    work: Callable[[Batch], Value], job: Job, animals: int, replicates: range, device: jax.Device
) -> Iterator[Value]:
    """A batch that does not fit is begun again with fewer blocks, and so are all later ones."""
    key = job.words("memory", *job.analyses).tobytes(), animals, device
    most = _fitting_blocks.get(key) or job.blocks_at_once(animals, device)
    while replicates:
        batch = Batch(job, replicates.start, min(len(replicates), most * BLOCK), most, device)
        try:
            yield work(batch)
        except OutOfMemory as problem:
            most = _fitting_blocks[key] = problem.fewer(batch.room)
        else:
            replicates = replicates[batch.size :]


def _run_batch(batch: Batch, animals: int, labels: list[str], keep: bool) -> Scored:
    """Analyses that need the same form of data share one simulation."""
    job, found = batch.job, Scored({}, [{}, {}, {}])
    with located(f"design {job.name!r}"):
        data, truth = simulated(batch, animals)
        closure = _closure(batch, labels[0])
    drawn: Columns = {
        name: rows_of(x)[: batch.size] for name, x in truth.items() if name.startswith(DRAWN)
    }
    for label in labels:
        with located(f"design {job.name!r}, analysis {label!r}"):
            each = summaries(batch, label, data)
            parts = [scoring.scored(batch, label, name, one, truth) for name, one in each.items()]
            parts.append(_under(label, closure))
            if not any(part.totals for part in parts):
                reported = ", ".join(next(iter(each.values())).summary.estimates)
                wanted = ", ".join(job.scoring.estimands or ())
                raise Error(
                    f"it estimates {reported}, but the truth is {', '.join(job.true_values)}"
                    + f", and the study scores {wanted}" * bool(wanted)
                )
        for part in parts:
            found.totals.update(part.totals)
            for results, more in zip(found.results, part.results, strict=True):
                results |= {key: columns | drawn for key, columns in more.items()}
    if keep:
        return found
    return found._replace(results=[{} if batch.start else _first(BLOCK, found.results[0])] * 3)


def _closure(batch: Batch, label: str) -> tuple[Totals, Results]:
    """The test is of the data alone, so one serves every analysis."""
    job = batch.job
    if estimands.CLOSURE not in (job.scoring.estimands or ()) or not job.design.gives_histories:
        return {}, {}
    data, truth = simulated(batch, job.simulated.animals())
    summary = estimands.closure_test(data, (batch.room, BLOCK), batch.size)
    return scoring.of_summary(batch, label, Key(label, ""), summary, truth)


def _under(label: str, scored: tuple[Totals, Results]) -> Scored:
    totals, results = (
        {key._replace(analysis=label): x for key, x in one.items()} for one in scored
    )
    return Scored(totals, [results] * 3)
