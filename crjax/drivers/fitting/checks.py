"""What stops a fit: before it is computed, and after."""

import math
from typing import NamedTuple

import numpy as np

from crjax.drivers.common import covariates, lists, messages
from crjax.drivers.common.analysis import MOST_KEPT, ONE_FIT, Analysis
from crjax.drivers.common.data import checked, host_counts, over_rows, pooled, suited, usable
from crjax.drivers.common.own_code import refuse_ignored_losses
from crjax.inference.limits import Tail
from crjax.inference.model import Model
from crjax.inference.summary import Settings, Summary
from crjax.types.data import Data, Histories, OneList, Strata
from crjax.types.status import Error, Status


class Inputs(NamedTuple):
    """What goes to the device."""

    seed: np.int64
    model: Model
    data: Data
    """In the plainest form that the model can use."""
    settings: Settings
    given: Data
    """The data as given, or pooled: for criteria, and to test the fit."""

    @property
    def kept(self) -> int:
        """Roughly how many numbers its draws hold."""
        return self.settings.chains * self.settings.draws * (2 * self.data.occasions + 1)


class Request(NamedTuple):
    analysis: Analysis
    data: Data
    inputs: Inputs
    with_criteria: bool


def request(analysis: Analysis, data: Data | Error, with_criteria: bool = False) -> Request:
    if analysis.model.capabilities.members:
        raise Error("several models at once are fitted by compare")
    data = checked(data)
    model, used = analysis.model, suited(analysis.model, data)
    refuse_ignored_losses(model, used)
    analysis = analysis.for_data(used)
    inputs = Inputs(
        seed=np.int64(analysis.seed),
        model=analysis.traced_model(),
        data=_padded(used),
        settings=analysis.settings(ONE_FIT),
        given=_to_test(model, data),
    )
    if inputs.kept > MOST_KEPT:
        raise Error(
            f"these chains and draws would keep {inputs.kept:,} numbers, past the limit of "
            f"{MOST_KEPT:,}. Ask for fewer, and thin them (--thin)"
        )
    return Request(analysis, data, inputs, with_criteria)


def _to_test(model: Model, data: Data) -> Data:
    if model.keeps_strata and isinstance(data, Strata):
        return data
    data = usable(model, pooled(data))
    return _padded(data) if isinstance(data, Histories | OneList) else host_counts(data)


def _padded(data: Data) -> Data:
    """Rows are padded to a round number, so that data sets of like size share a program."""
    if not isinstance(data, Histories | OneList):
        return data
    rows = len(data.frequencies)
    step = 2 ** max(math.ceil(math.log2(rows)), 5)
    # With covariates the work goes with the rows, so the steps are finer.
    spare = -rows % (max(step // 8, 32) if data.covariates else step)
    return over_rows(lambda x: np.concatenate([x, np.zeros((spare, *x.shape[1:]))]), data)


def failure(request: Request, summary: Summary, tails: dict[str, Tail]) -> Error:
    """The error for a status, such as the one that `inference/limits.py` gives if improper."""
    model, seen = request.analysis.model, request.data.seen
    bound = np.max(tails["N"].bound) if "N" in tails else np.inf
    if bound < seen and not model.outside_marks:
        return Error(f"the bound on N, {bound:.0f}, is below the {seen:.0f} animals seen")
    problem = messages.failure(model, int(summary.status))
    if problem.status == Status.NO_ESTIMATE and (
        which := covariates.separation(request.inputs.data)
    ):
        return Error(
            f"there is no estimate: N runs to infinity, by separation. {which}", problem.status
        )
    if model.needs == "lists":
        return _of_lists(problem, request, summary)
    rows = summary.estimates.items()
    if which := ", ".join(name for name, row in rows if np.any(row.get("separation", False))):
        return Error(f"{problem}. The data set no limit to {which}", problem.status)
    return problem


def _of_lists(problem: Error, request: Request, summary: Summary) -> Error:
    sentences = [f"{problem}."]
    if problem.status == Status.NO_ESTIMATE and "_identified" in summary.estimates:
        is_identified = summary.estimates["_identified"]["estimate"]
        sentences.append(f"Here it {'does not exist' if is_identified else 'is not identified'}.")
    sentences += [one["message"] for one in lists.faults(request.analysis.model, request.data)]
    return Error(" ".join(sentences).removesuffix("."), problem.status)
