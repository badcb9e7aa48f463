"""What stops a fit: before it is computed, and after."""

from typing import NamedTuple, SupportsInt

import numpy as np

from crjax.drivers.common import messages
from crjax.drivers.common.analysis import MOST_KEPT, ONE_FIT, Analysis
from crjax.drivers.common.data import checked, suited
from crjax.inference.limits import Tail
from crjax.inference.model import Model
from crjax.inference.summary import Settings
from crjax.types.data import Data
from crjax.types.status import Error


class Inputs(NamedTuple):
    """What goes to the device."""

    seed: np.int64
    model: Model
    data: Data
    """In the plainest form that the model can use."""
    settings: Settings
    for_criteria: Data | None
    """The data as given, if criteria are wanted."""

    @property
    def kept(self) -> int:
        """Roughly how many numbers its draws hold."""
        return self.settings.chains * self.settings.draws * (2 * self.data.occasions + 1)


class Request(NamedTuple):
    analysis: Analysis
    data: Data
    inputs: Inputs


def request(analysis: Analysis, data: Data | Error, with_criteria: bool = False) -> Request:
    if analysis.model.capabilities.members:
        raise Error("several models at once are fitted by compare")
    data = checked(data)
    inputs = Inputs(
        seed=np.int64(analysis.seed),
        model=analysis.traced_model(),
        data=suited(analysis.model, data),
        settings=analysis.settings(ONE_FIT),
        for_criteria=data if with_criteria else None,
    )
    if inputs.kept > MOST_KEPT:
        raise Error(
            f"these chains and draws would keep {inputs.kept:,} numbers, past the limit of "
            f"{MOST_KEPT:,}. Ask for fewer, and thin them (--thin)"
        )
    return Request(analysis, data, inputs)


def failure(request: Request, status: SupportsInt, tails: dict[str, Tail]) -> Error:
    """The error for a status, such as the one that `inference/limits.py` gives if improper."""
    model, seen = request.analysis.model, request.data.seen
    bound = np.max(tails["N"].bound) if "N" in tails else np.inf
    if bound < seen and not model.outside_marks:
        return Error(f"the bound on N, {bound:.0f}, is below the {seen:.0f} animals seen")
    return messages.failure(model, int(status))
