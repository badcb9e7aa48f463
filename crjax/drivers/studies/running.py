"""The path of a study: read the chunks that are stored, compute the rest, and add them up."""

import contextlib
import dataclasses
import itertools
import math
import os
from collections.abc import Callable, Iterator

from crjax.drivers.common.analysis import IN_A_STUDY, Analysis
from crjax.drivers.common.arguments import one_of, whole
from crjax.drivers.common.devices import DEVICES, devices_for
from crjax.drivers.common.results import Json
from crjax.drivers.studies import fingerprints, manifest
from crjax.drivers.studies.blocks import BLOCK
from crjax.drivers.studies.chunks import Chunk, plan_job, run_chunk
from crjax.drivers.studies.fingerprints import Fingerprints
from crjax.drivers.studies.jobs import Job, Task
from crjax.drivers.studies.manifest import Hardware
from crjax.drivers.studies.pools import forget_pools
from crjax.drivers.studies.result import StudyResult
from crjax.drivers.studies.store import Store
from crjax.drivers.studies.study import Description, Study
from crjax.drivers.studies.tally import Tally
from crjax.drivers.studies.workers import LocalThreads, Workers, as_finished, result_of
from crjax.types.status import Error


def run(
    study: Study,
    out: str | os.PathLike[str] | None = None,
    shard: tuple[int, int] | None = None,
    keep: bool = False,
    chunk_size: int | None = None,
    cluster: Workers | None = None,
    progress: Callable[[int], object] = lambda replicates: None,
    device: str = "auto",
) -> StudyResult:
    """`run_study` describes the arguments. `progress` is told the size of each chunk that is in."""
    if shard and out is None:
        raise Error("a shard needs the folder that all shards share (--out)")
    share, shares = shard or (1, 1)
    whole(shares, "the number of shards", 1, 10**6)
    whole(share, "a shard's number", 1, shares)
    if chunk_size is not None:
        chunk_size = BLOCK * math.ceil(whole(chunk_size, "chunk_size", 1, 2**30) / BLOCK)

    device = one_of(device, DEVICES, "device")

    tally, store = Tally(), None if out is None else Store(out)
    if store and store.find():
        study = _as_begun(study, store.manifest["study"]["analyses"])
    with contextlib.closing(LocalThreads(device)) as threads, contextlib.ExitStack() as at_the_end:
        at_the_end.callback(forget_pools)
        work = _Run(study, cluster or threads, share, shares, chunk_size, device)
        for chunk in work.through(store, keep) if store else work.in_memory(keep):
            tally.add(chunk)
            progress(chunk.stop - chunk.start)
    result = tally.result(Description.of(study).whole, work.platform)
    return store.with_replicates(result, tally.tasks(result.study)) if store else result


def _as_begun(study: Study, stored: dict[str, Json]) -> Study:
    """An analysis that was stored without a pool goes on without, as naming its draws makes it."""

    def as_begun(name: str, analysis: Analysis) -> Analysis:
        settings = analysis.settings(IN_A_STUDY)
        if analysis.must_pool or not analysis.may_pool or name not in stored:
            return analysis
        had_none = stored[name].get("method") == settings.method
        return dataclasses.replace(analysis, draws=settings.draws) if had_none else analysis

    analyses = {name: as_begun(name, analysis) for name, analysis in study.analyses.items()}
    return dataclasses.replace(study, analyses=analyses)


@dataclasses.dataclass
class _Run:
    study: Study
    workers: Workers
    share: int
    shares: int
    chunk_size: int | None
    device: str
    platform: str = ""
    """That which computes the study, once it is known."""

    def in_memory(self, keep: bool) -> Iterator[Chunk]:
        hardware = self._hardware()
        return self._computed(self._tasks(hardware.chunk_sizes), hardware, keep)

    def through(self, store: Store, keep: bool) -> Iterator[Chunk]:
        """The stored chunks, then the rest. Only the rest need the same streams and hardware."""
        described = Description.of(self.study)
        resumed = store.find()
        if resumed:
            self.platform = store.manifest["platform"]
            store.refuse(manifest.other_study(store.manifest, described))
        own, revisions = Fingerprints({}, {}), fingerprints.revisions(self.study)
        if not fingerprints.is_all_ours(self.study):
            own = result_of(self.workers, fingerprints.fingerprints, self.study)
        # Results that are kept must stay those of the whole study.
        keep = keep or store.keeps_replicates

        if resumed:
            store.refuse(manifest.other_code(store.manifest, own))
            missing = []
            for task in self._tasks(store.manifest["chunk_sizes"]):
                chunk = store.read(task.design, task.start, keep)
                missing.append(chunk is None or chunk.stop != task.stop)
                if chunk and chunk.stop == task.stop:
                    yield chunk
            if not any(missing):
                return
            store.refuse(manifest.other_streams(store.manifest))

        hardware = self._hardware()
        if resumed:
            hardware = _in_float64_as_stored(hardware, store.manifest["precision"])
        new = manifest.new_manifest(described.whole, own, revisions, hardware)
        store.open(new, described, fingerprints.has_own_classes(self.study))
        tasks = self._tasks(store.manifest["chunk_sizes"])
        if resumed:
            tasks = itertools.compress(tasks, missing)
        for chunk in self._computed(tasks, hardware, keep):
            store.write(chunk, keep)
            yield dataclasses.replace(chunk, results=chunk.preview())

    def _hardware(self) -> Hardware:
        hardware = result_of(self.workers, _survey, self.study, self.chunk_size, self.device)
        self.platform = hardware.platform
        return hardware

    def _tasks(self, chunk_sizes: dict[str, int]) -> Iterator[Task]:
        """Those of this shard."""
        tasks = Task.all(chunk_sizes, self.study.replicates)
        return itertools.islice(tasks, self.share - 1, None, self.shares)

    def _computed(self, tasks: Iterator[Task], hardware: Hardware, keep: bool) -> Iterator[Chunk]:
        analyses, seed = dict(self.study.analyses), self.study.seed
        jobs = {
            name: Job(name, design, analyses, seed, hardware.precision[name], self.device)
            for name, design in self.study.designs.items()
        }
        if any(analysis.may_pool for analysis in analyses.values()):
            # After a first chunk of each, the designs run one by one, so that few pools are kept.
            places = {name: place for place, name in enumerate(jobs)}
            tasks = iter(sorted(tasks, key=lambda task: (task.start > 0, places[task.design])))
        futures = (
            self.workers.submit(run_chunk, jobs[task.design], task.start, task.stop, keep)
            for task in tasks
        )
        return as_finished(self.workers, futures)


def _in_float64_as_stored(hardware: Hardware, stored: dict[str, dict[str, str]]) -> Hardware:
    """Float64 always serves, so a study that was begun in it can go on in it."""
    precision = {
        design: own | {name: x for name, x in stored.get(design, {}).items() if x == "float64"}
        for design, own in hardware.precision.items()
    }
    return hardware._replace(precision=precision)


def _survey(study: Study, chunk_size: int | None, choice: str) -> Hardware:
    """Run by a worker, whose devices may differ from those of the caller."""
    device, *_ = devices_for(choice)
    hardware = Hardware(device.platform, precision={}, chunk_sizes={})
    for name, design in study.designs.items():
        job = plan_job(name, design, dict(study.analyses), study.seed, choice)
        hardware.precision[name] = job.precision
        hardware.chunk_sizes[name] = chunk_size or job.chunk_size(device)
    return hardware
