"""What stops a fit: before it is computed, and after."""

import math
from typing import NamedTuple, SupportsInt

import jax
import numpy as np

from crjax.drivers.common import messages
from crjax.drivers.common.analysis import MOST_KEPT, ONE_FIT, Analysis
from crjax.drivers.common.data import checked, host_counts, pooled, suited, usable
from crjax.inference.limits import Tail
from crjax.inference.model import Model
from crjax.inference.summary import Settings
from crjax.types.data import Data, Histories
from crjax.types.status import Error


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
    given = data if analysis.model.needs == "strata" else _to_test(data)
    inputs = Inputs(
        seed=np.int64(analysis.seed),
        model=analysis.traced_model(),
        data=_padded(suited(analysis.model, data)),
        settings=analysis.settings(ONE_FIT),
        given=usable(analysis.model, given),
    )
    if inputs.kept > MOST_KEPT:
        raise Error(
            f"these chains and draws would keep {inputs.kept:,} numbers, past the limit of "
            f"{MOST_KEPT:,}. Ask for fewer, and thin them (--thin)"
        )
    return Request(analysis, data, inputs, with_criteria)


def _to_test(data: Data) -> Data:
    data = pooled(data)
    return _padded(data) if isinstance(data, Histories) else host_counts(data)


def _padded(data: Data) -> Data:
    """Histories are padded to a power of two, so that data sets of like size share a program."""
    if not isinstance(data, Histories):
        return data
    spare = 2 ** max(math.ceil(math.log2(len(data.patterns))), 5) - len(data.patterns)
    return jax.tree.map(lambda x: np.concatenate([x, np.zeros((spare, *x.shape[1:]))]), data)


def failure(request: Request, status: SupportsInt, tails: dict[str, Tail]) -> Error:
    """The error for a status, such as the one that `inference/limits.py` gives if improper."""
    model, seen = request.analysis.model, request.data.seen
    bound = np.max(tails["N"].bound) if "N" in tails else np.inf
    if bound < seen and not model.outside_marks:
        return Error(f"the bound on N, {bound:.0f}, is below the {seen:.0f} animals seen")
    return messages.failure(model, int(status))
