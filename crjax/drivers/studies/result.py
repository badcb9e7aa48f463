"""What a study returns."""

import dataclasses
from typing import Any, TypeAlias

import numpy as np

from crjax.drivers.common import messages
from crjax.drivers.common.results import Json, Result, Row, View
from crjax.drivers.studies.measures import with_error

Columns: TypeAlias = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class StudyResult(Result):
    """The outcome of a study, or of the part of it that has run.

    Attributes:
        rows: the measures of each design, analysis and estimand.
        complete: whether every replicate is in.
        results: columns of shape (results,), with an entry for each replicate, analysis and
            estimand: all of them if they were kept, and otherwise the first 256 replicates.
        study: the seed, designs and analyses, as JSON.
        device: where it was computed: "cpu" or "gpu".
    """

    rows: list[Row]
    complete: bool
    results: Columns
    study: dict[str, Json]
    device: str = "cpu"

    def __getattribute__(self, name: str) -> Any:
        """Many stored results come as the function that reads them."""
        value = super().__getattribute__(name)
        if name == "results" and callable(value):
            value = vars(self)[name] = value()
        return value

    def to_dict(self) -> dict[str, Json]:
        return {"rows": self.rows, "complete": self.complete, "device": self.device}

    def to_rows(self) -> list[Row]:
        flat = []
        for row in self.rows:
            nested = {name: value for name, value in row.items() if isinstance(value, dict)}
            inner = {f"{name}_{key}": x for name, part in nested.items() for key, x in part.items()}
            flat.append({name: value for name, value in row.items() if name not in nested} | inner)
        return flat

    def view(self) -> View:
        state = "" if self.complete else " so far (not all have run)"
        most = max((row["replicates"] for row in self.rows), default=0)
        title = (
            f"{most:,} replicates{state}; Monte Carlo standard errors in brackets; "
            f"on the {self.device.upper()}"
        )
        return View(title, self._shown(), self._notes())

    def _shown(self) -> list[Row]:
        labels = ["design", "analysis", "estimand"]
        shown = ["coverage", "coverage_all", "bias", "rmse", "average_width"]
        if not self.complete:
            labels.append("replicates")
        if any(row["failed"] for row in self.rows):
            labels.append("failed")
        else:
            shown.remove("coverage_all")
        return [
            {name: row[name] for name in labels} | {name: with_error(row, name) for name in shown}
            for row in self.rows
        ]

    def _notes(self) -> list[str]:
        notes = []
        for row in self.rows:
            shares = row.get("selection", {})
            counts = row["failures"] | row["warnings"]
            selected = [f"{model} {share:.0%}" for model, share in shares.items() if share]
            troubles = [f"{count:,} {code.replace('_', ' ')}" for code, count in counts.items()]
            for parts in filter(None, [selected, troubles]):
                notes.append(f"{row['design']}, {row['analysis']}: {', '.join(parts)}.")
        for code in sorted({code for row in self.rows for code in row["warnings"]}):
            if code in messages.WARNINGS:
                notes.append(f"{code.replace('_', ' ')}: {messages.WARNINGS[code]}")
        return list(dict.fromkeys(notes))
