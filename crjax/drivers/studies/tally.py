"""The running totals of a study."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from crjax.drivers.studies.chunks import Chunk, Totals, add_totals
from crjax.drivers.studies.jobs import Task
from crjax.drivers.studies.measures import measures
from crjax.drivers.studies.result import StudyResult
from crjax.types.status import Status

NUMBERS = ("truth", "estimate", "lower", "upper", "mean", "sd")
_STATUS_NAMES = np.array([status.name.lower() for status in Status], object)


def table(chunks: Iterable[Chunk]) -> dict[str, np.ndarray]:
    """The chunks' results as columns. A failed replicate has its cause, and no estimates."""
    parts = defaultdict(list)
    for chunk in chunks:
        for (analysis, estimand), columns in chunk.results.items():
            status = columns["status"].astype(int)
            labels = {"design": chunk.design, "analysis": analysis, "estimand": estimand}
            for name, text in labels.items():
                parts[name].append(np.broadcast_to(np.array(text, object), len(status)))
            parts["replicate"].append(chunk.start + 1 + np.arange(len(status)))
            parts["status"].append(_STATUS_NAMES[status])
            for name in NUMBERS:
                known = (status == Status.OK) | (name == "truth")
                parts[name].append(np.where(known, columns[name], np.nan))
    return {name: np.concatenate(parts.pop(name)) for name in list(parts)}


class Tally:
    def __init__(self) -> None:
        self.totals: dict[str, Totals] = defaultdict(dict)
        self.done: Counter[str] = Counter()
        self.kept: list[Chunk] = []
        self._tasks: list[Task] = []

    def add(self, chunk: Chunk) -> None:
        add_totals(self.totals[chunk.design], chunk.totals)
        self.done[chunk.design] += chunk.stop - chunk.start
        self._tasks.append(Task(chunk.design, chunk.start, chunk.stop))
        if chunk.results:
            self.kept.append(chunk)

    def tasks(self, study: dict[str, Any]) -> list[Task]:
        """Those that are in, in the order of the rows."""
        places = {design: place for place, design in enumerate(study["designs"])}
        return sorted(self._tasks, key=lambda task: (places[task.design], task.start))

    def result(self, study: dict[str, Any], device: str) -> StudyResult:
        """`study` is as `describe` gives it, and sets the order of the rows."""
        designs, analyses = list(study["designs"]), list(study["analyses"])

        def place(key: tuple[str, str]) -> int:
            label, _ = key
            comparison, _, _ = label.rpartition("/")
            return analyses.index(label if label in analyses else comparison)

        rows = [
            {"design": design, "analysis": analysis, "estimand": estimand}
            | measures(self.totals[design][analysis, estimand])
            for design in designs
            for analysis, estimand in sorted(self.totals[design], key=place)
        ]
        complete = all(self.done[design] == study["replicates"] for design in designs)
        kept = sorted(self.kept, key=lambda chunk: (designs.index(chunk.design), chunk.start))
        return StudyResult(rows, complete, table(kept), study, device)
