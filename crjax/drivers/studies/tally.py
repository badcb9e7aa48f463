"""The running totals of a study."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from crjax.drivers.studies.chunks import Chunk, Totals, add_totals
from crjax.drivers.studies.rows import StudyResult, measures
from crjax.types.status import Status

NUMBERS = ("truth", "estimate", "lower", "upper", "mean", "sd")
_STATUS_NAMES = np.array([status.name.lower() for status in Status], object)


def table(chunks: Iterable[Chunk]) -> dict[str, np.ndarray]:
    """The chunks' results as columns. A failed replicate has its cause, and no estimates."""
    parts = defaultdict(list)
    for chunk in chunks:
        for (analysis, estimand), columns in chunk.results.items():
            status = columns["status"].astype(int)
            for name, text in [
                ("design", chunk.design),
                ("analysis", analysis),
                ("estimand", estimand),
            ]:
                parts[name].append(np.broadcast_to(np.array(text, object), len(status)))
            parts["replicate"].append(chunk.start + 1 + np.arange(len(status)))
            parts["status"].append(_STATUS_NAMES[status])
            for name in NUMBERS:
                parts[name].append(
                    np.where((status == 0) | (name == "truth"), columns[name], np.nan)
                )
    return {name: np.concatenate(parts.pop(name)) for name in list(parts)}


class Tally:
    def __init__(self) -> None:
        self.totals: dict[str, Totals] = defaultdict(dict)
        self.done: Counter[str] = Counter()
        self.kept: list[Chunk] = []

    def add(self, chunk: Chunk) -> None:
        add_totals(self.totals[chunk.design], chunk.totals)
        self.done[chunk.design] += chunk.stop - chunk.start
        if chunk.results:
            self.kept.append(chunk)

    def result(self, study: dict[str, Any]) -> StudyResult:
        """`study` is as `describe` gives it, and sets the order of the rows."""
        designs, analyses = list(study["designs"]), list(study["analyses"])

        def place(key: tuple[str, str]) -> int:
            return analyses.index(key[0] if key[0] in analyses else key[0].rpartition("/")[0])

        rows = [
            {"design": design, "analysis": key[0], "estimand": key[1]}
            | measures(self.totals[design][key])
            for design in designs
            for key in sorted(self.totals[design], key=place)
        ]
        complete = all(self.done[design] == study["replicates"] for design in designs)
        kept = sorted(self.kept, key=lambda chunk: (designs.index(chunk.design), chunk.start))
        return StudyResult(rows, complete, table(kept), study)
