"""The one chunk function, which threads, devices, shards and clusters all run."""

import dataclasses
import math
from collections import OrderedDict, defaultdict
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from crjax.drivers.analysis import IN_A_STUDY, Analysis, sweeps
from crjax.drivers.assembling import elements
from crjax.drivers.compiling import compiled
from crjax.drivers.studies import blocks
from crjax.drivers.studies.blocks import BLOCK
from crjax.drivers.studies.study import describe, digest
from crjax.drivers.validation import located, on_host
from crjax.inference.selection import Selection
from crjax.inference.simulation import Replicate, Simulator
from crjax.types.status import Error, Status

STREAMS = 2
"""The version of the random streams. Raise it when a seed comes to give other numbers."""
_MOST_BLOCKS = 128
_CPU_BUFFER = 2**24
_CHUNK_WORK = 2**19

Totals: TypeAlias = dict[tuple[str, str], dict[str, Any]]
"""By analysis and estimand, each term's exact sum: a Fraction, or NaN if a term was not finite."""
Columns: TypeAlias = dict[tuple[str, str], dict[str, np.ndarray]]


@dataclasses.dataclass(frozen=True)
class Job:
    """One design with every analysis: all that a worker needs to know."""

    name: str
    design: Simulator
    analyses: dict[str, Analysis]
    seed: int
    precision: dict[str, str]

    def words(self, *purpose: Any) -> np.ndarray:
        """A key that depends only on the seed, on what the design is, and on the purpose."""
        return np.frombuffer(digest(self.seed, describe(self.design), *purpose)[:8], "<u4")

    def animals(self, analysis: Analysis) -> int:
        return self.design.animals() if analysis.model.needs == "histories" else 0

    def blocks_at_once(self, animals: int, device: Any) -> int:
        """As many as the device's memory holds with room to spare."""
        leaves = jax.tree.leaves(self.design)
        occasions = int(
            np.sum(getattr(self.design, "occasions", None) or max(map(np.size, leaves), default=8))
        )
        cells = occasions * (min(animals, 2**occasions) + 4)
        if not _together(device):
            return int(np.clip(_CPU_BUFFER // (8 * BLOCK * cells), 1, _MOST_BLOCKS))
        memory = (device.memory_stats() or {}).get("bytes_limit", 2**30)
        kept = max(_working_cells(analysis, occasions) for analysis in self.analyses.values())
        return int(
            np.clip(
                memory // (64 * BLOCK * (cells + kept + animals * occasions)), 1, 8 * _MOST_BLOCKS
            )
        )

    def chunk_size(self, device: Any) -> int:
        """Replicates in a chunk: a fraction of a second's work on a CPU, a full batch elsewhere."""
        if _together(device):
            animals = max(map(self.animals, self.analyses.values()))
            return BLOCK * self.blocks_at_once(animals, device)
        work = 0.0
        for analysis in self.analyses.values():
            settings = analysis.settings(IN_A_STUDY)
            work += analysis.model._work(settings.method) * (sweeps(settings) / 4 or 4)
        return BLOCK * int(np.clip(_CHUNK_WORK // (BLOCK * work), 1, 2 * _MOST_BLOCKS))


class Task(NamedTuple):
    design: str
    start: int
    stop: int

    @classmethod
    def all(cls, chunk_sizes: dict[str, int], replicates: int) -> Iterator["Task"]:
        """Every chunk. The designs take turns, so that a fault in any of them shows at once."""
        for turn in range(-(-replicates // min(chunk_sizes.values()))):
            for design, size in chunk_sizes.items():
                if turn * size < replicates:
                    yield cls(design, turn * size, min((turn + 1) * size, replicates))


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


def _together(device: Any) -> bool:
    return device.platform != "cpu"


def _working_cells(analysis: Analysis, occasions: int) -> float:
    settings = analysis.settings(IN_A_STUDY)
    if settings.method == "gibbs":
        return settings.chains * settings.draws * occasions
    return 500 * analysis.model._work(settings.method)


def plan_job(name: str, design: Simulator, analyses: dict[str, Analysis], seed: int) -> Job:
    """Samplers get float32 where the design's first block shows that it will do."""
    job = Job(name, design, analyses, seed, dict.fromkeys(analyses, "float64"))
    for label, analysis in analyses.items():
        with located(f"design {name!r}, analysis {label!r}"):
            if sweeps(analysis.settings(IN_A_STUDY)):
                data = simulated(job, job.animals(analysis), 0, 1, jax.local_devices()[0]).data
                if compiled(blocks.suit_float32, brief=True)(analysis.traced_model(), data):
                    job.precision[label] = "float32"
    return job


def simulated(job: Job, animals: int, start: int, size: int, device: Any) -> Replicate:
    """Blocks that hold the `size` replicates from `start`."""
    return compiled(blocks.simulate, ("blocks", "animals", "together"))(
        jax.device_put(job.words("data"), device),
        on_host(job.design),
        np.int64(start),
        np.int64(-(-size // BLOCK)),
        blocks=job.blocks_at_once(animals, device),
        animals=animals,
        together=_together(device),
    )


def _summaries(
    job: Job, label: str, data: Any, start: int, size: int, device: Any
) -> Iterator[tuple[str, Any, Any]]:
    """The name, model and summaries of each set of rows that an analysis gives."""
    analysis = job.analyses[label]
    analysed = lambda model: _analysed(job, label, on_host(model), data, start, size, device)
    if not isinstance(analysis.model, Selection):
        yield label, analysis.model, analysed(analysis.model)
        return
    summaries = OrderedDict((model.name, analysed(model)) for model in analysis.model.members())
    combined = compiled(blocks.combine, ("together",))(
        summaries,
        analysis.settings(IN_A_STUDY),
        np.int64(-(-size // BLOCK)),
        together=_together(device),
    )
    for name, summary in [*summaries.items(), *sorted(combined.items(), reverse=True)]:
        yield f"{label}/{name}", analysis.model, summary


def _analysed(
    job: Job, label: str, model: Any, data: Any, start: int, size: int, device: Any
) -> Any:
    analysis, dtype = job.analyses[label], job.precision[label]
    settings, compared = analysis.settings(IN_A_STUDY), isinstance(analysis.model, Selection)

    def analyse(data: Any, size: int) -> Any:
        words, count = job.words("analysis", analysis.seed), np.int64(-(-size // BLOCK))
        return compiled(blocks.analyse, ("dtype", "compared", "together"))(
            words,
            model,
            settings,
            data,
            np.int64(start),
            count,
            dtype=dtype,
            compared=compared,
            together=_together(device),
        )

    if settings.method == "gibbs" or (shared := compiled(blocks.sufficient)(model, data)) is None:
        return analyse(data, size)
    # Data sets with the same sufficient statistics are fitted once.
    shape = shared.shape[:2]
    rows = np.asarray(shared).reshape(math.prod(shape), -1)[:size]
    order = np.lexsort(rows.T)
    is_first = np.append(True, (np.diff(rows[order], axis=0) != 0).any(1))
    owners = np.empty(size, int)
    owners[order] = np.cumsum(is_first) - 1
    gather = lambda tree, places: compiled(blocks.gather)(tree, np.resize(places, shape))
    return gather(analyse(gather(data, order[is_first]), is_first.sum()), owners)


def exact_sum(values: list[float]) -> Fraction | float:
    """The sum without rounding, so that it is the same in any order."""
    if not all(abs(value) < 1e300 for value in values):
        return math.nan
    total = Fraction(0)
    while part := math.fsum(values):
        total, values = total + Fraction(part), [*values, -part]
    return total


def add_totals(totals: Totals, more: Totals) -> None:
    for key, terms in more.items():
        sums = totals.setdefault(key, {})
        sums |= {term: sums.get(term, 0) + value for term, value in terms.items()}


def _by_estimand(label: str, model: Any, sizes: dict[str, Any], rows: int) -> Columns:
    """Host copies of the first `rows` of each column, split into the elements of each size."""
    split = {}
    for name, columns in jax.device_get(sizes).items():
        for estimand, index in elements(model, name, columns["truth"].shape[1:]):
            split[label, estimand] = {key: x[:rows, *index] for key, x in columns.items()}
    return split


def run_chunk(job: Job, start: int, stop: int, keep: bool, turn: int = 0) -> Chunk:
    """Simulate, analyse and score replicates from `start`, a multiple of the block size."""
    devices = jax.local_devices()
    device = devices[turn % len(devices)]
    totals: Totals = {}
    pieces: dict[tuple[str, str], list[Any]] = defaultdict(list)
    for animals in dict.fromkeys(map(job.animals, job.analyses.values())):
        step = BLOCK * job.blocks_at_once(animals, device)
        for first in range(start, stop, step):
            size = min(step, stop - first)
            with located(f"design {job.name!r}"):
                data, truth = simulated(job, animals, first, size, device)
            for label in (label for label, a in job.analyses.items() if job.animals(a) == animals):
                with located(f"design {job.name!r}, analysis {label!r}"):
                    for name, model, summary in _summaries(job, label, data, first, size, device):
                        add_totals(totals, _totals(name, model, summary, truth, size, device))
                        if keep or first == 0:
                            results = compiled(blocks.each_result, brief=True)(summary, truth)
                            rows = size if keep else min(size, BLOCK)
                            for key, columns in _by_estimand(name, model, results, rows).items():
                                pieces[key].append(columns)
    joined = {
        key: jax.tree.map(lambda *x: np.concatenate(x), *parts) for key, parts in pieces.items()
    }
    return Chunk(job.name, start, stop, totals, joined)


def _totals(label: str, model: Any, summary: Any, truth: Any, size: int, device: Any) -> Totals:
    sums = compiled(blocks.score, ("together",))(
        summary, truth, np.int64(size), together=_together(device)
    )
    if not sums:
        raise Error(
            f"it estimates {', '.join(summary.estimates)}, but the truth is {', '.join(truth)}",
            Status.INVALID_DATA,
        )
    return {
        key: {term: exact_sum(values.tolist()) for term, values in terms.items()}
        for key, terms in _by_estimand(label, model, sums, -(-size // BLOCK)).items()
    }
