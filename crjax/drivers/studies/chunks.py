"""The one chunk function, which threads, devices, shards and clusters all run."""

import dataclasses
import math
from collections import OrderedDict, defaultdict
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array

from crjax.drivers.common.analysis import IN_A_STUDY, Analysis
from crjax.drivers.common.arguments import located, on_host
from crjax.drivers.common.compiling import compiled
from crjax.drivers.studies import blocks
from crjax.drivers.studies.blocks import BLOCK
from crjax.drivers.studies.jobs import Job, all_blocks_together
from crjax.inference.model import Model, elements
from crjax.inference.simulation import Replicate, Simulator
from crjax.inference.summary import Summary
from crjax.types.data import Data
from crjax.types.pytree import Tree
from crjax.types.status import Error

STREAMS = 2
"""The version of the random streams. Raise it when a seed comes to give other numbers."""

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


class Batch(NamedTuple):
    """The replicates that are on a device at one time."""

    job: Job
    start: int
    size: int
    device: jax.Device

    @property
    def blocks(self) -> np.int64:
        return np.int64(math.ceil(self.size / BLOCK))

    @property
    def together(self) -> bool:
        return all_blocks_together(self.device)


class _Outcome(NamedTuple):
    """One set of rows: an analysis gives one, and a comparison several."""

    label: str
    model: Model
    summary: Summary
    truth: dict[str, Array]
    batch: Batch


def run_chunk(job: Job, start: int, stop: int, keep: bool, turn: int = 0) -> Chunk:
    """Simulate, analyse and score replicates from `start`, a multiple of the block size."""
    devices = jax.local_devices()
    totals: Totals = {}
    pieces = defaultdict(list)
    for outcome in _outcomes(job, start, stop, devices[turn % len(devices)]):
        with located(f"design {job.name!r}, analysis {outcome.label!r}"):
            add_totals(totals, _totals(outcome))
        if keep or outcome.batch.start == 0:
            results = compiled(blocks.each_result, brief=True)(outcome.summary, outcome.truth)
            rows = outcome.batch.size if keep else min(outcome.batch.size, BLOCK)
            for key, columns in _by_estimand(outcome, results, rows).items():
                pieces[key].append(columns)
    joined = {
        key: jax.tree.map(lambda *x: np.concatenate(x), *parts) for key, parts in pieces.items()
    }
    return Chunk(job.name, start, stop, totals, joined)


def plan_job(name: str, design: Simulator, analyses: dict[str, Analysis], seed: int) -> Job:
    """Samplers get float32 where the design's first block shows that it will do."""
    job = Job(name, design, analyses, seed, dict.fromkeys(analyses, "float64"))
    first = Batch(job, start=0, size=1, device=jax.local_devices()[0])
    for label, analysis in analyses.items():
        with located(f"design {name!r}, analysis {label!r}"):
            if analysis.settings(IN_A_STUDY).sweeps:
                data = simulated(first, job.animals(analysis)).data
                if compiled(blocks.suit_float32, brief=True)(analysis.traced_model(), data):
                    job.precision[label] = "float32"
    return job


def simulated(batch: Batch, animals: int) -> Replicate:
    """Blocks that hold the batch's replicates."""
    job = batch.job
    return compiled(blocks.simulate, ("blocks", "animals", "together"))(
        jax.device_put(job.words("data"), batch.device),
        on_host(job.design),
        np.int64(batch.start),
        batch.blocks,
        blocks=job.blocks_at_once(animals, batch.device),
        animals=animals,
        together=batch.together,
    )


def _outcomes(job: Job, start: int, stop: int, device: jax.Device) -> Iterator[_Outcome]:
    """Analyses that need the same form of data share one simulation."""
    by_form = defaultdict(list)
    for label, analysis in job.analyses.items():
        by_form[job.animals(analysis)].append(label)
    for animals, labels in by_form.items():
        step = BLOCK * job.blocks_at_once(animals, device)
        for first in range(start, stop, step):
            batch = Batch(job, first, min(step, stop - first), device)
            with located(f"design {job.name!r}"):
                data, truth = simulated(batch, animals)
            for label in labels:
                with located(f"design {job.name!r}, analysis {label!r}"):
                    summaries = _summaries(batch, label, data)
                for name, summary in summaries.items():
                    yield _Outcome(name, job.analyses[label].model, summary, truth, batch)


def _summaries(batch: Batch, label: str, data: Data) -> dict[str, Summary]:
    analysis = batch.job.analyses[label]
    members = analysis.model.capabilities.members
    if not members:
        summary = _analysed(batch, label, analysis.model, data)
        return {label: _doubted(batch, analysis, analysis.model, summary, data)}
    each = OrderedDict((model.name, _analysed(batch, label, model, data)) for model in members)
    combine = compiled(blocks.combine, ("together",))
    combined = combine(each, analysis.settings(IN_A_STUDY), batch.blocks, together=batch.together)
    own = [(m.name, _doubted(batch, analysis, m, each[m.name], data)) for m in members]
    in_order = [*own, *sorted(combined.items(), reverse=True)]
    return {f"{label}/{name}": summary for name, summary in in_order}


def _analysed(batch: Batch, label: str, model: Model, data: Data) -> Summary:
    job, model = batch.job, on_host(model)
    analysis = job.analyses[label]
    settings = analysis.settings(IN_A_STUDY)

    def analyse(batch: Batch, data: Data) -> Summary:
        return compiled(blocks.analyse, ("dtype", "compared", "together"))(
            job.words("analysis", analysis.seed),
            model,
            settings,
            data,
            np.int64(batch.start),
            batch.blocks,
            dtype=job.precision[label],
            compared=bool(analysis.model.capabilities.members),
            together=batch.together,
        )

    if settings.method == "gibbs" or not model.capabilities.sufficient:
        return analyse(batch, data)

    # Data sets with the same sufficient statistics are fitted once.
    statistics = np.asarray(compiled(blocks.sufficient)(model, data))
    *shape, width = statistics.shape
    distinct, owners = _distinct_rows(statistics.reshape(-1, width)[: batch.size])

    def gather(tree: Tree, places: np.ndarray) -> Tree:
        return compiled(blocks.gather)(tree, np.resize(places, shape))

    return gather(analyse(batch._replace(size=len(distinct)), gather(data, distinct)), owners)


def _doubted(
    batch: Batch, analysis: Analysis, model: Model, summary: Summary, data: Data
) -> Summary:
    if not (model.capabilities.doubts or model.caveats):
        return summary
    doubt = compiled(blocks.doubt, ("method", "together"))
    model, method = on_host(model), analysis.settings(IN_A_STUDY).method
    flags = doubt(model, summary, data, batch.blocks, method=method, together=batch.together)
    return summary._replace(flags=flags)


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The place of one row of each kind, and each row's kind. It is faster than `np.unique`."""
    order = np.lexsort(rows.T)
    is_first = np.append(True, (np.diff(rows[order], axis=0) != 0).any(1))
    owners = np.empty(len(rows), int)
    owners[order] = np.cumsum(is_first) - 1
    return order[is_first], owners


def _by_estimand(outcome: _Outcome, sizes: dict[str, dict[str, Array]], rows: int) -> Columns:
    """Host copies of the first `rows` of each column, split into the elements of each size."""
    split = {}
    for name, columns in jax.device_get(sizes).items():
        for estimand, index in elements(outcome.model, name, columns["truth"].shape[1:]):
            split[outcome.label, estimand] = {key: x[:rows, *index] for key, x in columns.items()}
    return split


def _totals(outcome: _Outcome) -> Totals:
    _, _, summary, truth, batch = outcome
    score = compiled(blocks.score, ("together",))
    sums = score(summary, truth, np.int64(batch.size), together=batch.together)
    if not sums:
        raise Error(
            f"it estimates {', '.join(summary.estimates)}, but the truth is {', '.join(truth)}"
        )
    return {
        key: {term: exact_sum(values.tolist()) for term, values in terms.items()}
        for key, terms in _by_estimand(outcome, sums, int(batch.blocks)).items()
    }


def exact_sum(values: list[float]) -> Fraction | float:
    """The sum without rounding, so that it is the same in any order."""
    if not all(abs(value) < 1e300 for value in values):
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
