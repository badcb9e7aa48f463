"""Float32 or float64, for each analysis of a design."""

import copy
import functools

from crjax.drivers.common.arguments import located
from crjax.drivers.common.compiling import compiled
from crjax.drivers.common.devices import on_a_free_device
from crjax.drivers.studies import blocks
from crjax.drivers.studies.batches import one_block
from crjax.drivers.studies.jobs import Job
from crjax.inference.routes import float32_test


@functools.lru_cache(2**14)
def _chosen(run: str, design: str) -> dict[str, str]:
    return {}


def with_precision(job: Job, labels: list[str]) -> Job:
    """An analysis gets float32 where the design's first block shows that it will do."""
    chosen = _chosen(job.run, job.name)
    first_block = functools.cache(lambda animals: one_block(job, 0, animals).data)
    for label in (label for label in labels if label not in chosen | job.precision):
        analysis, method = job.analyses[label], job.settings(label).method
        suits = False
        if method == "gibbs" or float32_test(analysis.model, method):
            with located(f"design {job.name!r}, analysis {label!r}"):
                data = first_block(job.animals(analysis))
                with on_a_free_device(job.device):
                    test = compiled(blocks.suit_float32, brief=True)
                    suits = test(analysis.traced_model(), data, method=method)
        chosen[label] = "float32" if suits else "float64"
    # A copy keeps what the job has worked out already.
    job = copy.copy(job)
    vars(job)["precision"] = chosen | job.precision
    return job
