"""The running totals of a study."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from crjax.drivers.common.results import Row
from crjax.drivers.studies.chunks import Chunk
from crjax.drivers.studies.factors import DRAWN, Factors, owner_of
from crjax.drivers.studies.measures import measures
from crjax.drivers.studies.result import StudyResult
from crjax.drivers.studies.schedule import Schedule, Task
from crjax.drivers.studies.totals import Columns, Key, Totals, add_totals
from crjax.inference.scores import NUMBERS
from crjax.types.status import Status

_STATUS_NAMES = np.array([status.name.lower() for status in Status], object)


def table(chunks: Iterable[Chunk], factors: Factors) -> Columns:
    """The chunks' results as columns. A failed replicate has its cause, and no estimates."""
    parts = defaultdict(list)
    optional = [name for name in factors.types if name == "level" or name.startswith(DRAWN)]
    for chunk in chunks:
        for key, columns in chunk.results.items():
            status = columns["status"].astype(int)
            labels = {"design": chunk.design, "analysis": key.analysis, "estimand": key.estimand}
            for name, text in labels.items():
                parts[name].append(np.broadcast_to(np.array(text, object), len(status)))
            parts["replicate"].append(chunk.start + 1 + np.arange(len(status)))
            parts["status"].append(_STATUS_NAMES[status])
            values = columns | {"level": key.level or np.nan}
            for name in (*NUMBERS, *optional):
                known = (status == Status.OK) | (name in ("truth", *optional))
                parts[name].append(np.where(known, values.get(name, np.nan), np.nan))
    return factors.added_to({name: np.concatenate(parts.pop(name)) for name in list(parts)})


class Tally:
    def __init__(self, study: dict[str, Any], schedule: Schedule) -> None:
        """`study` is as `describe` gives it, and sets the order of the rows."""
        self._study, self._schedule = study, schedule
        self._totals: dict[str, Totals] = defaultdict(dict)
        self._kept: list[Chunk] = []
        self._tasks: set[Task] = set()
        self._done: Counter[str] = Counter()
        self._ended: set[str] = set()

    def rounds(self, designs: Iterable[str]) -> Iterator[Iterator[Task]]:
        """The tasks of each round. A design goes on only if all of its tasks have been finished."""
        stretches = dict.fromkeys(designs, self._schedule.first_round)
        while stretches:
            yield self._schedule.in_turns(stretches)
            following = {
                design: self._schedule.round_after(own.stop, partial(self._measures, design))
                for design, own in stretches.items()
                if self._done[design] == own.stop
            }
            self._ended |= {design for design, own in following.items() if not own}
            stretches = {design: own for design, own in following.items() if own}

    def _measures(self, design: str) -> list[Row]:
        return list(map(measures, self._totals[design].values()))

    def add(self, chunk: Chunk) -> None:
        """It may have only some of the analyses."""
        add_totals(self._totals[chunk.design], chunk.totals)
        self._tasks.add(Task(chunk.design, chunk.start, chunk.stop))
        if chunk.results:
            self._kept.append(chunk)

    def finish(self, task: Task) -> None:
        """Every analysis of it has been added."""
        self._done[task.design] += task.stop - task.start

    @property
    def tasks(self) -> list[Task]:
        """Those that are in, in the order of the rows."""
        places = self._places("designs")
        return sorted(self._tasks, key=lambda task: (places[task.design], task.start))

    def _places(self, part: str) -> dict[str, int]:
        return {name: place for place, name in enumerate(self._study[part])}

    def result(self, device: str, versions: dict[str, str]) -> StudyResult:
        designs, analyses = self._places("designs"), self._places("analyses")
        factors = Factors.of(self._study)

        def place(key: Key) -> int:
            return analyses[owner_of(key.analysis, analyses)]

        rows = [
            factors.labels(design, key) | measures(self._totals[design][key])
            for design in designs
            for key in sorted(self._totals[design], key=place)
        ]
        kept = sorted(self._kept, key=lambda chunk: (designs[chunk.design], chunk.start))
        complete = len(self._ended) == len(designs)
        return StudyResult(rows, complete, table(kept, factors), self._study, device, versions)
