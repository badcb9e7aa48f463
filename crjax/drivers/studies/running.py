"""The path of a study: read the chunks that are stored, compute the rest, and add them up."""

import contextlib
import dataclasses
import functools
import itertools
import logging
import math
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from crjax.drivers.common.analysis import IN_A_STUDY, Analysis
from crjax.drivers.common.arguments import one_of, whole
from crjax.drivers.common.compiling import kind_of
from crjax.drivers.common.devices import DEVICES
from crjax.drivers.common.results import Json
from crjax.drivers.studies import fingerprints, manifest
from crjax.drivers.studies.blocks import BLOCK
from crjax.drivers.studies.chunks import Chunk, merged, run_chunk
from crjax.drivers.studies.factors import owner_of
from crjax.drivers.studies.fingerprints import Fingerprints
from crjax.drivers.studies.jobs import Job
from crjax.drivers.studies.manifest import Hardware, Manifest
from crjax.drivers.studies.planning import job_of, survey
from crjax.drivers.studies.pools import forget_pools
from crjax.drivers.studies.result import StudyResult
from crjax.drivers.studies.schedule import Schedule, Task
from crjax.drivers.studies.store import Store, paired_with, serves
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
    with begun(study, out, shard, keep, chunk_size, cluster, device) as work:
        return work.to_the_end(progress)


@contextlib.contextmanager
def begun(
    study: Study,
    out: str | os.PathLike[str] | None,
    shard: tuple[int, int] | None,
    keep: bool,
    chunk_size: int | None,
    cluster: Workers | None,
    device: str,
) -> Iterator["Run"]:
    """With its options checked, and its workers. Nothing has been computed or written."""
    if shard and out is None:
        raise Error("a shard needs the folder that all shards share (--out)")
    share, shares = shard or (1, 1)
    whole(shares, "the number of shards", 1, 10**6)
    whole(share, "a shard's number", 1, shares)
    if chunk_size is not None:
        chunk_size = BLOCK * math.ceil(whole(chunk_size, "chunk_size", 1, 2**30) / BLOCK)
    device = one_of(device, DEVICES, "device")

    store = None if out is None else Store(out)
    if store and store.find():
        study = _as_begun(study, store.manifest["study"]["analyses"])
        # Results that are kept must stay those of the whole study.
        keep = keep or store.keeps_replicates
    with contextlib.closing(LocalThreads(device)) as threads, contextlib.ExitStack() as at_the_end:
        at_the_end.callback(forget_pools)
        work = Run(study, store, cluster or threads, (share, shares), keep, chunk_size, device)
        work.refuse_another_study()
        yield work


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


class Work(NamedTuple):
    task: Task
    labels: list[str]
    """The analyses that are not stored for it."""


@dataclasses.dataclass
class Run:
    study: Study
    store: Store | None
    workers: Workers
    shard: tuple[int, int]
    keep: bool
    chunk_size: int | None
    device: str
    _is_open: bool = False
    _traced: dict[object, Fingerprints] = dataclasses.field(default_factory=dict)

    @property
    def stored(self) -> Manifest:
        """Empty if nothing is."""
        return self.store.manifest if self.store else {}

    @functools.cached_property
    def described(self) -> Description:
        return Description.of(self.study)

    @functools.cached_property
    def hardware(self) -> Hardware:
        return result_of(self.workers, survey, list(self.jobs.values()), self.chunk_size)

    @functools.cached_property
    def jobs(self) -> dict[str, Job]:
        """Formats 1 to 3 state the floating-point type in which each analysis was begun."""
        types = self.stored.get("precision", {})
        return {x: job_of(self.study, x, self.device, types.get(x, {})) for x in self.study.designs}

    @property
    def schedule(self) -> Schedule:
        sizes = self.stored.get("chunk_sizes", {})
        if len(sizes) < len(self.study.designs):
            sizes = self.hardware.chunk_sizes | sizes
        return Schedule(sizes, self.study.replicates, self.study.precision)

    def refuse_another_study(self) -> None:
        """Only what is still to be computed needs the same streams, methods and hardware."""
        if self.store and self.stored:
            self.store.refuse(self._other_study(self.stored))

    def _other_study(self, stored: Manifest) -> str | None:
        if reason := manifest.other_study(stored, self.described):
            return reason
        return manifest.other_code(stored, self._fingerprints(stored["study"]))

    def _fingerprints(self, part: dict[str, Json]) -> Fingerprints:
        if fingerprints.is_all_ours(self.study):
            return Fingerprints({}, {})
        key = tuple(part["designs"]), tuple(part["analyses"])
        if key not in self._traced:
            self._traced[key] = result_of(self.workers, fingerprints.of_part, self.study, *key)
        return self._traced[key]

    def objection(self, labels: Iterable[str], stored: Manifest) -> str | None:
        """Why these analyses, and the reference, cannot be computed for the stored study."""
        reference = owner_of(self.study.reference or "", self.study.analyses)
        revisions = fingerprints.revisions(self.study)
        used = {name: revisions[name] for name in revisions if name in (*labels, reference)}
        return (
            self._other_study(stored)
            or manifest.other_streams(stored)
            or manifest.other_methods(stored, used)
            or manifest.other_hardware(stored, self.hardware.platform)
        )

    def _open(self, labels: set[str]) -> None:
        """Make the folder ready for chunks of these analyses."""
        if not self.store:
            return
        objection = functools.partial(self.objection, labels)
        if self.stored:
            self.store.refuse(objection(self.stored))
            if "code" not in self.stored and fingerprints.has_own_classes(self.study):
                logging.getLogger("crjax").warning(
                    "%s was stored without a digest of your own models and designs, so a change in "
                    "their code cannot be detected this once. If you changed any, use a new folder",
                    self.store.folder,
                )
        if not self._is_open:
            self._try_what_is_new()
            whole, revisions = self.described.whole, fingerprints.revisions(self.study)
            own = self._fingerprints(whole)
            self.store.open(manifest.new_manifest(whole, own, revisions, self.hardware), objection)
            self._is_open = True

    def _try_what_is_new(self) -> None:
        """On one data set of each kind, since a stored study cannot lose what it has gained."""
        if not self.stored:
            return
        then, trials = self.stored["study"], {}
        added = [label for label in self.study.analyses if label not in then["analyses"]]
        for design, job in self.jobs.items():
            if labels := added if design in then["designs"] else list(self.study.analyses):
                trials[kind_of(job.simulated), *labels] = job, 0, 1, False, labels
        list(
            as_finished(self.workers, (self.workers.submit(run_chunk, *x) for x in trials.values()))
        )

    def to_the_end(self, progress: Callable[[int], object]) -> StudyResult:
        is_resumed = bool(self.stored)
        # Runs that share a folder must agree on the chunks of each design before any begins.
        if len(self.stored.get("chunk_sizes", {})) < len(self.study.designs):
            self._open(set(self.study.analyses))
        tally = Tally(self.described.whole, self.schedule)
        for tasks in self.rounds(tally):
            work: Iterable[Work] = (Work(task, list(self.study.analyses)) for task in tasks)
            if is_resumed:
                work = list(self.lacking(tasks, tally, progress))
                if not work:
                    continue
                self._open({label for one in work for label in one.labels})
            for (task, labels), chunk in self._computed(work, progress):
                if self.store:
                    self.store.write(chunk, self.keep, labels)
                    chunk = dataclasses.replace(chunk, results=chunk.preview())
                tally.add(chunk.of(labels, self.study.analyses))
                tally.finish(task)
        if not self.store:
            return tally.result(self.hardware.platform, manifest.versions())
        result = tally.result(self.stored["platform"], self.stored["versions"])
        return self.store.with_replicates(result, tally.tasks)

    def rounds(self, tally: Tally) -> Iterator[Iterator[Task]]:
        """Of this shard. Under a precision it takes whole designs, to know when they stop."""
        (share, shares), designs = self.shard, list(self.study.designs)
        if not self.study.precision:
            for tasks in tally.rounds(designs):
                yield itertools.islice(tasks, share - 1, None, shares)
            return
        own = designs[share - 1 :: shares]
        for together in [[design] for design in own] if self._may_pool else [own]:
            yield from tally.rounds(together)

    @property
    def _may_pool(self) -> bool:
        """If so the designs run one by one, so that few pools are kept."""
        return any(analysis.may_pool for analysis in self.study.analyses.values())

    def lacking(
        self, tasks: Iterable[Task], tally: Tally, progress: Callable[[int], object]
    ) -> Iterator[Work]:
        """What is stored of the tasks goes into the tally."""
        reference = self.study.reference
        for task in tasks:
            labels = list(self.study.analyses)
            for names, chunk in (
                self.store.read(task, self.keep) if self.store and self.stored else ()
            ):
                if serves(names, chunk, task, reference):
                    tally.add(paired_with(reference, chunk))
                    labels = [label for label in labels if label not in names]
            if labels:
                yield Work(task, labels)
            else:
                tally.finish(task)
                progress(task.stop - task.start)

    def _computed(
        self, work: Iterable[Work], progress: Callable[[int], object]
    ) -> Iterator[tuple[Work, Chunk]]:
        """A stored size of chunk may be too large for a later analysis, and is then cut up."""
        if self._may_pool:
            places = {name: place for place, name in enumerate(self.jobs)}
            work = sorted(work, key=lambda one: (one.task.start > 0, places[one.task.design]))
        owners: dict[tuple[str, int], Work] = {}
        pieces: dict[Task, list[Chunk]] = defaultdict(list)

        def calls() -> Iterator[tuple[Json, ...]]:
            for one in work:
                (design, start, stop), size = one.task, self.hardware.chunk_sizes[one.task.design]
                for first in range(start, stop, size):
                    owners[design, first] = one
                    yield self.jobs[design], first, min(first + size, stop), self.keep, one.labels

        futures = (self.workers.submit(run_chunk, *arguments) for arguments in calls())
        for piece in as_finished(self.workers, futures):
            one = owners.pop((piece.design, piece.start))
            pieces[one.task].append(piece)
            if sum(x.stop - x.start for x in pieces[one.task]) == one.task.stop - one.task.start:
                yield one, merged(pieces.pop(one.task))
            progress(piece.stop - piece.start)
