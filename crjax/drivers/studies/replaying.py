"""One replicate of a study, on its own."""

import dataclasses

import jax
import numpy as np

from crjax.drivers.common.arguments import one_of, whole
from crjax.drivers.common.results import Json, Result, Row, View, plain
from crjax.drivers.studies.batches import one_block
from crjax.drivers.studies.blocks import BLOCK
from crjax.drivers.studies.chunks import run_chunk
from crjax.drivers.studies.factors import Factors
from crjax.drivers.studies.planning import job_of, refuse_mistakes
from crjax.drivers.studies.study import Description, Study, describe
from crjax.drivers.studies.tally import table
from crjax.types.data import Data


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Replay(Result):
    """One replicate of a study: its `data`, and `results` for each analysis and estimand."""

    data: Data
    results: list[Row]

    def to_dict(self) -> dict[str, Json]:
        return plain({"data": describe(self.data), "rows": self.results})

    def to_rows(self) -> list[Row]:
        return self.results

    def view(self) -> View:
        return View("One replicate", self.results, [f"Data: {describe(self.data)}"])


def replay(study: Study, design: str, replicate: int, *, device: str = "auto") -> Replay:
    """The data and the results of one replicate, numbered from 1, exactly as the study has them."""
    index = whole(replicate, "replicate", 1, study.replicates) - 1
    name = design if design in study.designs else one_of(design, study.designs, "design")
    job = job_of(study, name, device, precision={})
    refuse_mistakes(job)
    lane = index % BLOCK
    start = index - lane

    data = jax.tree.map(lambda leaf: leaf[lane], one_block(job, start, job.most_animals).data)

    chunk = run_chunk(job, start, start + BLOCK, keep=True)
    columns = table([chunk], Factors.of(Description.of(study).whole))
    rows = np.flatnonzero(columns["replicate"] == replicate)
    return Replay(data, [{name: x.item(row) for name, x in columns.items()} for row in rows])
