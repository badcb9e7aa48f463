"""One replicate of a study, on its own."""

import dataclasses
from typing import Any

import jax
import numpy as np

from crjax.drivers.results import Result, plain
from crjax.drivers.studies.blocks import BLOCK
from crjax.drivers.studies.chunks import plan_job, run_chunk, simulated
from crjax.drivers.studies.study import Study, describe
from crjax.drivers.studies.tally import table
from crjax.drivers.validation import look_up, whole
from crjax.types.data import Data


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
