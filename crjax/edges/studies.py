"""Run a study with a progress bar."""

from crjax.drivers.studies import running
from crjax.drivers.studies.rows import StudyResult
from crjax.drivers.studies.study import Study


def run_study(
    study: Study, *, keep: bool = False, chunk_size: int | None = None, progress: bool | None = None
) -> StudyResult:
    """Simulate, fit and score a study on all cores.

    Args:
        keep: keep the result of every replicate, not only the totals.
        chunk_size: replicates in a chunk, if the default does not suit. It changes no result.
        progress: show a bar on stderr; by default, if that is a terminal.
    """
    from tqdm import tqdm

    total = study.replicates * len(study.designs)
    hidden = None if progress is None else not progress
    with tqdm(total=total, unit=" data sets", unit_scale=True, disable=hidden, leave=False) as bar:
        return running.run(study, keep, chunk_size, bar.update)
