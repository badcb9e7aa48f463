"""What a study will cost, from a pilot that is timed and then thrown away."""

import dataclasses
import os
import time
import uuid
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from crjax.drivers.common.compiling import kind_of
from crjax.drivers.common.results import Json, Result, Row, View, plain
from crjax.drivers.studies.blocks import BLOCK
from crjax.drivers.studies.chunks import Chunk, run_chunk
from crjax.drivers.studies.factors import Factors
from crjax.drivers.studies.jobs import Job
from crjax.drivers.studies.measures import measures
from crjax.drivers.studies.pools import first_pooled
from crjax.drivers.studies.running import Run, Work, begun
from crjax.drivers.studies.schedule import checkpoint_from, shortfall
from crjax.drivers.studies.store import as_files
from crjax.drivers.studies.study import Study
from crjax.drivers.studies.tally import Tally
from crjax.drivers.studies.workers import Workers, as_finished

_MOST_KINDS = 6
_PILOTS_OF_A_KIND = 4
_MOST_PILOT_CHUNKS = 16


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Forecast(Result):
    """Of the part of a study that is not yet stored."""

    data_sets: int
    seconds: float
    compile_seconds: float
    """Of those seconds."""
    bytes: int
    threads: int
    pilots: int
    """How many designs were timed."""

    def to_dict(self) -> dict[str, Json]:
        return plain(dataclasses.asdict(self))

    def to_rows(self) -> list[Row]:
        return [self.to_dict()]

    def view(self) -> View:
        row = {
            "data sets": f"{self.data_sets:,}",
            "time": _duration(self.seconds),
            "of which compiling": _duration(self.compile_seconds),
            "to store": _size(self.bytes),
        }
        note = (
            f"This is from a pilot of {self.pilots} of the designs, on {self.threads} threads. The "
            "command keeps most programs that it has compiled, so the run may need less compiling."
        )
        return View("A dry run: nothing was stored", [row], [note] * bool(self.pilots))


def _duration(seconds: float) -> str:
    units = [("days", 86_400), ("hours", 3600), ("minutes", 60)]
    name, size = next(((name, size) for name, size in units if seconds >= 2 * size), ("seconds", 1))
    return f"{float(f'{seconds / size:.2g}'):g} {name}"


def _size(count: int) -> str:
    name, size = next(((n, s) for n, s in [("GB", 1e9), ("MB", 1e6)] if count >= s), ("kB", 1e3))
    return f"{float(f'{count / size:.2g}'):g} {name}"


class _Pilot(NamedTuple):
    """Of one design. Times are in seconds of one thread."""

    compiling: float
    each_at_first: float
    """For a replicate before any pool serves it."""
    each_later: float
    first_pooled: float
    drawing_pools: float
    first_bytes: float
    """Of the first chunk, which has a preview."""
    chunk_bytes: float
    kept_bytes: float
    """For a replicate."""
    replicates: float
    """How many it will run."""


def forecast(
    study: Study,
    out: str | os.PathLike[str] | None = None,
    shard: tuple[int, int] | None = None,
    keep: bool = False,
    chunk_size: int | None = None,
    cluster: Workers | None = None,
    device: str = "auto",
) -> Forecast:
    """A few designs of each kind stand for the others."""
    with begun(study, out, shard, keep, chunk_size, cluster, device) as run:
        start = time.perf_counter()
        tally, lacking = Tally(run.described.whole, run.schedule), defaultdict(list)
        for tasks in run.rounds(tally):
            for one in run.lacking(tasks, tally, lambda replicates: None):
                lacking[one.task.design].append(one)
        if not lacking:
            return Forecast(0, 0, 0, 0, 0, 0)
        if run.store and run.stored:
            labels = {label for own in lacking.values() for one in own for label in one.labels}
            run.store.refuse(run.objection(labels, run.stored))
        kinds = defaultdict(list)
        for design, own in lacking.items():
            kinds[kind_of(run.jobs[design].simulated), *own[-1].labels].append(design)
        return _from_pilots(run, list(kinds.values()), lacking, time.perf_counter() - start)


def _from_pilots(
    run: Run, kinds: list[list[str]], lacking: dict[str, list[Work]], planning: float
) -> Forecast:
    pilots = {}
    for designs in _spread(kinds, _MOST_KINDS):
        count = 1 if run.jobs[designs[0]].pooled else _PILOTS_OF_A_KIND
        pilots[designs[0]] = [
            _pilot(run, x, lacking[x][-1].labels) for x in _spread(designs, count)
        ]
    compiling, busy, stored, data_sets, chunks = planning, 0.0, 0.0, 0, 0
    for designs in kinds:
        timed = pilots.get(designs[0], [first for first, *_ in pilots.values()])
        pilot = _Pilot(*np.mean(timed, 0))
        compiling += timed[0].compiling if designs[0] in pilots else pilot.compiling
        for design in designs:
            tasks = [one.task for one in lacking[design]]
            if run.study.precision:
                stop = min(checkpoint_from(pilot.replicates), run.study.replicates)
                tasks += run.schedule.tasks(design, tasks[-1].stop, stop)
            starts, stops = np.array([task[1:] for task in tasks]).T
            count = (stops - starts).sum()
            early = np.clip(pilot.first_pooled - starts, 0, stops - starts).sum()
            busy += early * pilot.each_at_first + (count - early) * pilot.each_later
            busy += pilot.drawing_pools * run.workers.threads() * (count > early)
            stored += np.where(starts, pilot.chunk_bytes, pilot.first_bytes).sum()
            stored += count * pilot.kept_bytes
            data_sets += int(count)
            chunks += np.ceil((stops - starts) / run.hardware.chunk_sizes[design]).sum()
    threads = int(min(run.workers.threads(), chunks))
    seconds, timed_designs = compiling + busy / threads, sum(map(len, pilots.values()))
    return Forecast(data_sets, seconds, compiling, round(stored), threads, timed_designs)


def _spread(items: list[Json], count: int) -> list[Json]:
    return [items[int(i)] for i in np.unique(np.linspace(0, len(items) - 1, count).round())]


def _pilot(run: Run, design: str, labels: list[str]) -> _Pilot:
    job, most = run.jobs[design], run.study.replicates
    size = min(run.hardware.chunk_sizes[design], most)
    pooled_from = min((first_pooled(job, x) for x in job.pooled if x in labels), default=most)
    has_pools = pooled_from < most
    at_once = min(run.workers.threads(), -(-most // size), _MOST_PILOT_CHUNKS)

    def timed(job: Job, start: int, count: int, copies: int = 1) -> tuple[float, Chunk]:
        began = time.perf_counter()
        arguments = job, start, start + count, run.keep, labels
        calls = (run.workers.submit(run_chunk, *arguments) for _ in range(copies))
        chunk, *_ = as_finished(run.workers, calls)
        return time.perf_counter() - began, chunk

    count = min(size, pooled_from) or BLOCK
    cold, _ = timed(job, 0, count)
    warm, chunk = timed(job, 0, count, at_once)
    compiling, early, later, drawing = max(cold - warm, 0), warm / count, warm / count, 0.0
    if has_pools:
        cold, _ = timed(job, pooled_from, size)
        warm, _ = timed(job, pooled_from, size, at_once)
        with_new_pools, _ = timed(dataclasses.replace(job, run=uuid.uuid4().hex), pooled_from, size)
        later, drawing = warm / size, max(with_new_pools - warm, 0)
        compiling = max(compiling + cold - with_new_pools, 0)

    factors = Factors.of(run.described.whole)
    parquet, first = as_files(chunk, run.keep, factors)
    _, other = as_files(dataclasses.replace(chunk, results={}), False, factors)
    needed = count * shortfall(
        list(map(measures, chunk.totals.values())), run.study.precision or {}
    )
    sizes = len(first), len(other), len(parquet or b"") / count
    return _Pilot(compiling, early, later, pooled_from, drawing, *sizes, min(needed, most))
