"""Run a study with a progress bar, here or on a Dask cluster."""

import contextlib
import os
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING

from crjax.drivers.common import activity
from crjax.drivers.studies import running
from crjax.drivers.studies.result import StudyResult
from crjax.drivers.studies.study import Study
from crjax.edges.cluster import ClusterLost, connected
from crjax.types.status import Error

if TYPE_CHECKING:
    from distributed import Client
    from tqdm import tqdm


def run_study(
    study: Study,
    *,
    out: str | os.PathLike[str] | None = None,
    shard: tuple[int, int] | None = None,
    scheduler: "Client | str | None" = None,
    keep: bool = False,
    chunk_size: int | None = None,
    progress: bool | None = None,
    device: str = "auto",
) -> StudyResult:
    """Simulate, fit and score a study on all cores or GPUs. Only `device` can change a result.

    Args:
        out: a folder that stores each chunk as it ends. The same call resumes.
        shard: (I, K) runs only share I of K, numbered from 1; it needs `out`.
        scheduler: a Dask `Client`, or the address of its scheduler.
        keep: keep every replicate's result: as Parquet in `out`, or else in `results`.
        chunk_size: replicates in a chunk, if the default does not suit.
        progress: show a bar on stderr; by default, if that is a terminal.
        device: "cpu" or "gpu"; "auto" takes the GPUs if there are any.
    """
    from tqdm import tqdm

    _, shares = shard or (1, 1)
    total = study.replicates * len(study.designs) // max(shares, 1)
    hidden = None if progress is None else not progress
    done = 0

    def count(replicates: int) -> None:
        nonlocal done
        done += replicates
        bar.update(replicates)

    with tqdm(total=total, unit=" data sets", unit_scale=True, disable=hidden, leave=False) as bar:
        try:
            with _telling(bar), connected(scheduler) as cluster:
                return running.run(study, out, shard, keep, chunk_size, cluster, count, device)
        except ClusterLost as problem:
            if out is None:
                remedy = "Nothing is stored. With a folder (--out), a study can resume"
            else:
                remedy = (
                    f"{done:,} of its data sets are stored in {out}. The same command resumes, "
                    "on another cluster or without one"
                )
            raise Error(f"{problem}. {remedy}") from None


@contextlib.contextmanager
def _telling(bar: "tqdm") -> Iterator[None]:
    """The bar says what is happening while no chunk ends, as when the first one compiles."""
    ended = threading.Event()

    def keep_up() -> None:
        while not (bar.disable or ended.wait(0.5)):
            bar.set_postfix_str(activity.current())

    thread = threading.Thread(target=keep_up, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
