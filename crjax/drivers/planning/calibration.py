"""How often does an interval like this one cover the truth, if the fitted model is true?"""

import dataclasses

import jax
import numpy as np

from crjax.drivers.common.arguments import on_host
from crjax.drivers.common.results import Json, Result, Row, View
from crjax.drivers.fitting.result import Fit
from crjax.drivers.studies.measures import with_error
from crjax.drivers.studies.result import StudyResult
from crjax.drivers.studies.running import run
from crjax.drivers.studies.study import Study
from crjax.inference.simulation import Simulator
from crjax.types.status import Error


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Calibration(Result):
    """Refits of data simulated at a fit's estimates.

    Attributes:
        study: the `StudyResult`, with a row for each size.
    """

    level: float
    study: StudyResult

    def to_dict(self) -> dict[str, Json]:
        """The measures of N, or of the last size; and under "rows" those of every size."""
        rows = self.study.rows
        main = next((row for row in rows if row["estimand"] == "N"), rows[-1])
        return main | {"rows": rows}

    def to_rows(self) -> list[Row]:
        return self.study.to_rows()

    def view(self) -> View:
        study = self.study.view()
        rows = [
            {name: value for name, value in row.items() if name not in ("design", "analysis")}
            for row in study.rows
        ]
        notes = [
            f"If the fitted model is true, a {100 * self.level:g}% interval like this covers "
            f"{row['estimand']} with probability {with_error(row, 'coverage')}; {row['failed']:,} "
            f"of {row['replicates']:,} simulated data sets gave none."
            for row in self.study.rows
            if row["coverage"] is not None
        ]
        notes.append("The simulation marks and returns every animal that is caught.")
        return View(f"Calibration: {study.title}", rows, notes)


def calibrate(fit: Fit, replicates: int = 1000) -> Calibration:
    """Simulate from the fitted model at its estimates, refit each data set, and score it."""
    analysis = fit.details.analysis
    designs = {"fitted": _implied_design(fit)}
    study = Study(designs, {fit.model.name: analysis}, replicates, analysis.seed)
    return Calibration(fit.level, run(study))


def _implied_design(fit: Fit) -> Simulator:
    implied = fit.model.capabilities.implied_design
    if implied is None:
        raise Error(
            f"{fit.model.name} fits no model of the captures, so there is nothing to simulate from"
        )
    point = {name: np.nan_to_num(value) for name, value in fit.details.point.items()}
    with jax.enable_x64(True):
        return on_host(implied(point, fit.details.request.inputs.data))
