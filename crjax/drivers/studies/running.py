"""Cut a study into chunks, keep a bounded number in flight, and add up what comes back."""

import dataclasses
import functools
import itertools
import os
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax
import numpy as np

from crjax.drivers.compiling import local_workers
from crjax.drivers.results import Result, plain
from crjax.drivers.studies.blocks import BLOCK
from crjax.drivers.studies.chunks import STREAMS, Chunk, Job, Task, plan_job, run_chunk, simulated
from crjax.drivers.studies.rows import StudyResult
from crjax.drivers.studies.store import Store
from crjax.drivers.studies.study import Study, describe, fingerprints
from crjax.drivers.studies.tally import Tally, table
from crjax.drivers.validation import look_up, whole
from crjax.types.data import Data
from crjax.types.status import Error


class Cluster(NamedTuple):
    executor: Executor
    threads: Callable[[], int]
    ask: Callable[[Callable[[], Any]], Any]
    """Call a function on a worker, whose devices may differ from those here."""


def _plan(study: Study) -> tuple[dict[str, Job], dict[str, int], str]:
    jobs = {
        name: plan_job(name, design, dict(study.analyses), study.seed)
        for name, design in study.designs.items()
    }
    device = jax.local_devices()[0]
    return jobs, {name: job.chunk_size(device) for name, job in jobs.items()}, device.platform


def _finished(
    cluster: Cluster, jobs: dict[str, Job], todo: Iterable[Task], keep: bool
) -> Iterator[Chunk]:
    futures = (
        cluster.executor.submit(run_chunk, jobs[task.design], task.start, task.stop, keep, turn)
        for turn, task in enumerate(todo)
    )
    flying: set[Future[Chunk]] = set()
    threads = functools.lru_cache(1)(lambda second: cluster.threads())
    room = lambda: max(3 * threads(int(time.monotonic())) - len(flying), 0)
    try:
        while flying := flying | set(itertools.islice(futures, room())):
            done, flying = wait(flying, timeout=1, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)
    finally:
        for future in flying:
            future.cancel()


def run(
    study: Study,
    out: str | os.PathLike[str] | None = None,
    shard: tuple[int, int] | None = None,
    keep: bool = False,
    chunk_size: int | None = None,
    cluster: Cluster | None = None,
    progress: Callable[[int], Any] = lambda replicates: None,
) -> StudyResult:
    share, shares = shard or (1, 1)
    whole(share, "a shard's number", 1, whole(shares, "the number of shards", 1, 10**6))
    if shard and out is None:
        raise Error("a shard needs the folder that all shards share (--out)")
    identity = {"study": describe(study), "streams": STREAMS}
    if store := (None if out is None else Store(out)):
        store.existing(identity)

    jobs, sizes, platform = (
        cluster.ask(functools.partial(_plan, study)) if cluster else _plan(study)
    )
    if chunk_size is not None:
        sizes = dict.fromkeys(sizes, -(-whole(chunk_size, "chunk_size", 1, 2**30) // BLOCK) * BLOCK)
    if store:
        precision = {name: job.precision for name, job in jobs.items()}
        store.open(
            identity
            | {"platform": platform, "precision": precision, "functions": fingerprints(study)},
            sizes,
        )
        sizes = store.manifest["chunk_sizes"]
        # Results that are kept must stay those of the whole study.
        keep = keep or (store.folder / "replicates").is_dir()

    tally = Tally()

    def count(chunk: Chunk) -> None:
        tally.add(dataclasses.replace(chunk, results=chunk.preview()) if store else chunk)
        progress(chunk.stop - chunk.start)

    def missing() -> Iterator[Task]:
        for task in itertools.islice(Task.all(sizes, study.replicates), share - 1, None, shares):
            if (
                store
                and (stored := store.read(task.design, task.start, keep))
                and stored.stop == task.stop
            ):
                count(stored)
            else:
                yield task

    threads = ThreadPoolExecutor(local_workers())
    try:
        for chunk in _finished(
            cluster or Cluster(threads, local_workers, lambda call: call()), jobs, missing(), keep
        ):
            if store:
                store.write(chunk, keep)
            count(chunk)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
    return tally.result(describe(study))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Replay(Result):
    """One replicate of a study: its `data`, and `results` for each analysis and estimand."""

    data: Data
    results: list[dict[str, Any]]

    def to_dict(self) -> dict[str, Any]:
        return plain({"data": describe(self.data), "rows": self.results})

    def to_rows(self) -> list[dict[str, Any]]:
        return self.results

    def _title(self) -> str:
        return "One replicate"

    def _notes(self) -> list[str]:
        return [f"Data: {describe(self.data)}"]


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
