"""Run a study with a progress bar, here or on a Dask cluster."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

from crjax.drivers.studies import running
from crjax.drivers.studies.rows import StudyResult
from crjax.drivers.studies.study import Study
from crjax.types.status import Error


def run_study(
    study: Study,
    *,
    out: str | os.PathLike[str] | None = None,
    shard: tuple[int, int] | None = None,
    scheduler: Any = None,
    keep: bool = False,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> StudyResult:
    """Simulate, fit and score a study on all cores and devices. No option changes a result.

    Args:
        out: a folder that stores each chunk as it ends. The same call resumes.
        shard: (I, K) runs only share I of K, numbered from 1; it needs `out`.
        scheduler: a Dask `Client`, or the address of its scheduler.
        keep: keep every replicate's result: as Parquet in `out`, or else in `results`.
        chunk_size: replicates in a chunk, if the default does not suit.
        progress: show a bar on stderr; by default, if that is a terminal.
    """
    from tqdm import tqdm

    total = study.replicates * len(study.designs) // (max(shard[1], 1) if shard else 1)
    hidden = None if progress is None else not progress
    with (
        _cluster(scheduler) as cluster,
        tqdm(total=total, unit=" data sets", unit_scale=True, disable=hidden, leave=False) as bar,
    ):
        return running.run(study, out, shard, keep, chunk_size, cluster, bar.update)


@contextlib.contextmanager
def _cluster(scheduler: Any) -> Iterator[running.Cluster | None]:
    if scheduler is None:
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise Error("a scheduler needs Dask: pip install 'crjax[dask]'") from None
    with contextlib.ExitStack() as stack:
        if isinstance(scheduler, str):
            try:
                scheduler = stack.enter_context(distributed.Client(scheduler, set_as_default=False))
            except (OSError, ValueError) as problem:
                raise Error(f"cannot reach the Dask scheduler {scheduler}: {problem}") from None
        # Workers may come and go, so their threads are counted anew as the study runs.
        threads = lambda: max(sum(scheduler.nthreads().values()), 1)
        yield running.Cluster(
            scheduler.get_executor(pure=False),
            threads,
            lambda call: scheduler.submit(call, pure=False).result(),
        )
