"""Cut a study into chunks, keep a bounded number in flight, and add up what comes back."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax
import numpy as np

from crjax.drivers.compiling import local_workers
from crjax.drivers.studies.blocks import BLOCK
from crjax.drivers.studies.chunks import Chunk, Job, plan_job, run_chunk, simulated
from crjax.drivers.studies.rows import StudyResult
from crjax.drivers.studies.study import Study, describe
from crjax.drivers.studies.tally import Tally, table
from crjax.drivers.validation import look_up, whole
from crjax.types.data import Data


class Task(NamedTuple):
    design: str
    start: int
    stop: int


def tasks(chunk_sizes: dict[str, int], replicates: int) -> Iterator[Task]:
    """Every chunk. The designs take turns, so that a fault in any of them shows at once."""
    for turn in range(-(-replicates // min(chunk_sizes.values()))):
        for design, size in chunk_sizes.items():
            if turn * size < replicates:
                yield Task(design, turn * size, min((turn + 1) * size, replicates))


def _finished(
    executor: Executor, workers: int, jobs: dict[str, Job], todo: Iterable[Task], keep: bool
) -> Iterator[Chunk]:
    futures = (
        executor.submit(run_chunk, jobs[task.design], task.start, task.stop, keep, turn)
        for turn, task in enumerate(todo)
    )
    flying: set[Future[Chunk]] = set()
    try:
        while flying := flying | set(itertools.islice(futures, 2 * workers - len(flying))):
            done, flying = wait(flying, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)
    finally:
        for future in flying:
            future.cancel()


def run(
    study: Study,
    keep: bool = False,
    chunk_size: int | None = None,
    progress: Callable[[int], Any] = lambda replicates: None,
) -> StudyResult:
    jobs = {
        name: plan_job(name, design, dict(study.analyses), study.seed)
        for name, design in study.designs.items()
    }
    if chunk_size is not None:
        chunk_size = -(-whole(chunk_size, "chunk_size", 1, 2**30) // BLOCK) * BLOCK
    sizes = {
        name: chunk_size or job.chunk_size(jax.local_devices()[0]) for name, job in jobs.items()
    }
    tally, workers = Tally(), local_workers()
    with ThreadPoolExecutor(workers) as executor:
        for chunk in _finished(executor, workers, jobs, tasks(sizes, study.replicates), keep):
            tally.add(chunk)
            progress(chunk.stop - chunk.start)
    return tally.result(describe(study))


class Replay(NamedTuple):
    """One replicate of a study: its data, and a record for each analysis and estimand."""

    data: Data
    results: list[dict[str, Any]]


def replay(study: Study, design: str, replicate: int) -> Replay:
    """The data and the results of one replicate, numbered from 1, exactly as the study has them."""
    index = whole(replicate, "replicate", 1, study.replicates) - 1
    name = (
        design
        if design in study.designs
        else look_up(design, {n: n for n in study.designs}, "design")
    )
    job = plan_job(name, study.designs[name], dict(study.analyses), study.seed)
    start, lane = index - index % BLOCK, index % BLOCK
    animals = max(map(job.animals, job.analyses.values()))
    data = jax.device_get(simulated(job, animals, start, BLOCK, jax.local_devices()[0]).data)
    columns = table([run_chunk(job, start, start + BLOCK, keep=True)])
    rows = np.flatnonzero(columns["replicate"] == replicate)
    results = [
        {name: values[row : row + 1].tolist()[0] for name, values in columns.items()}
        for row in rows
    ]
    return Replay(jax.tree.map(lambda leaf: leaf[0, lane], data), results)
