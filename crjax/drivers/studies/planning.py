"""What is checked and settled before any replicate of a study runs."""

from collections.abc import Iterable

import jax
import numpy as np

from crjax.drivers.common.analysis import IN_A_STUDY
from crjax.drivers.common.arguments import located, on_host, suggestion
from crjax.drivers.common.compiling import kind_of
from crjax.drivers.common.devices import devices_for
from crjax.drivers.common.own_likelihood import fault_of, notice_changes, refuse_ignored_data
from crjax.drivers.common.own_simulation import refuse_too_few_rows
from crjax.drivers.studies import estimands, host
from crjax.drivers.studies.batches import host_answers, one_block
from crjax.drivers.studies.jobs import Job
from crjax.drivers.studies.manifest import Hardware
from crjax.drivers.studies.study import Study, scoring_of
from crjax.inference.models.model import Model, elements
from crjax.inference.models.own_function import HOST
from crjax.inference.routes import summarise, with_warnings
from crjax.inference.summary import Summary
from crjax.numerics.form import in_form
from crjax.types.data import Data
from crjax.types.status import Error
from crjax.updates.bits import as_key


def survey(jobs: list[Job], chunk_size: int | None) -> Hardware:
    """Refuse what can be seen to be wrong. It is run by a worker, whose devices may differ."""
    first, *_ = jobs
    for job in jobs:
        refuse_mistakes(job)
    if first.scoring.estimands:
        _refuse_unknown_estimands(jobs, first.scoring.estimands)
    device, *_ = devices_for(first.device)
    chunk_sizes = {job.name: chunk_size or job.chunk_size(device) for job in jobs}
    return Hardware(device.platform, chunk_sizes)


def job_of(study: Study, design: str, device: str, precision: dict[str, str]) -> Job:
    with located(f"design {design!r}"):
        shared = dict(study.analyses), study.seed, precision, device, scoring_of(study)
        return Job(design, study.designs[design], *shared)


def refuse_mistakes(job: Job) -> None:
    with located(f"design {job.name!r}"):
        refuse_too_few_rows(job.design)
        # This traces the design, which shows values that do not go together.
        _ = job.true_values
    for label, analysis in job.analyses.items():
        with located(f"design {job.name!r}, analysis {label!r}"):
            if analysis.model.capabilities.faults:
                _refuse_faults(analysis.model, one_block(job, 0, job.animals(analysis)).data)


def _refuse_faults(model: Model, block: Data) -> None:
    first = jax.tree.map(lambda leaf: leaf[0], block)
    refuse_ignored_data(model, first)
    notice_changes(model, first)
    if fault := fault_of(model, block, in_a_batch=True):
        raise Error(fault)


def _refuse_unknown_estimands(jobs: Iterable[Job], named: Iterable[str]) -> None:
    """Each must have a true value in some design and an estimate by some analysis, or be a test."""
    known: set[str] = set()
    met: set[object] = set()
    scorable: dict[str, None] = {}
    for job in jobs:
        known |= set(job.true_values)
        scorable |= dict.fromkeys([estimands.CLOSURE] * job.design.gives_histories)
        for label, analysis in job.analyses.items():
            if (
                kind := (kind_of((job.simulated, analysis.model)), job.settings(label).method)
            ) in met:
                continue
            met.add(kind)
            with located(f"design {job.name!r}, analysis {label!r}"):
                scorable |= dict.fromkeys(_scorable(job, label))
            if all(_is_among(name, scorable) for name in named):
                return
    for name in (name for name in named if not _is_among(name, scorable)):
        if name in known:
            raise Error(f"no analysis estimates {name!r}. Choose from: {', '.join(scorable)}")
        raise Error(f"unknown estimand {name!r}. {suggestion(name, scorable)}")


def _is_among(name: str, labels: Iterable[str]) -> bool:
    return any(estimands.is_named(label, [name]) for label in labels)


def _scorable(job: Job, label: str) -> list[str]:
    """The names and the labels of what an analysis reports and the design knows; and its tests."""
    model, truth = job.analyses[label].model, job.true_values
    if model.members:
        return ["N", estimands.SELECTION]
    summary, found = _example(job, label), []
    for name, estimate in summary.estimates.items():
        if "rejects" in estimate:
            found.append(name)
        elif name in truth:
            shape = max(truth[name].shape, estimate["estimate"].shape, key=len)
            labels = [own for own, _ in elements(model, name, shape)]
            found += labels if name == "strata" else [name, *labels]
    return found + [estimands.FIT] * ("poor_fit" in summary.flags)


def _example(job: Job, label: str) -> Summary:
    """Of one data set, with all that the design knows; perhaps only as shapes."""
    analysis = job.analyses[label]
    wanted = tuple(name for name in job.true_values if name != "N")
    settings = analysis.settings(IN_A_STUDY).replace(wanted=wanted)
    if settings.method == HOST:
        return host.first_answer(host_answers(job, label, settings))

    def summary_of(words: jax.Array, model: Model, data: Data) -> Summary:
        summary = summarise(as_key(words), model, data, settings)
        return with_warnings(summary, model, data, settings.method)

    with jax.enable_x64(True), in_form("serial"):
        words = np.zeros(2, np.uint32)
        return jax.eval_shape(summary_of, words, on_host(analysis.model), job.data_shapes(label))
