"""How often does an interval like this one cover the truth, if the fitted model is true?"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from crjax.drivers.analysis import Analysis
from crjax.drivers.results import Fit, Result
from crjax.drivers.studies.rows import StudyResult, with_error
from crjax.drivers.studies.running import run
from crjax.drivers.studies.study import Study
from crjax.drivers.validation import host_counts, on_host, pooled
from crjax.inference.classical.marked_share import Jolly, MarkedShare
from crjax.inference.classical.removal import CarleStrub, Zippin
from crjax.inference.designs import BirthsDesign, ClassesDesign, Design, StratifiedDesign
from crjax.inference.sequential import SequentialDesign
from crjax.inference.shadow import Shadow, ShadowDesign
from crjax.models.base import Model
from crjax.models.births import BirthsModel
from crjax.models.closed import Removal
from crjax.models.sequential import Sequential
from crjax.models.stratified import Stratified
from crjax.types.data import Strata
from crjax.types.status import Error


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Calibration(Result):
    """Refits of data simulated at a fit's estimates.

    Attributes:
        study: the `StudyResult`, with a row for each size.
    """

    level: float
    study: StudyResult

    def to_dict(self) -> dict[str, Any]:
        """The measures of N, or of the last size; and under "rows" those of every size."""
        rows = self.study.rows
        return next((row for row in rows if row["estimand"] == "N"), rows[-1]) | {"rows": rows}

    def to_rows(self) -> list[dict[str, Any]]:
        return self.study.to_rows()

    def _shown(self) -> list[dict[str, Any]]:
        return [
            {k: x for k, x in row.items() if k not in ("design", "analysis")}
            for row in self.study._shown()
        ]

    def _title(self) -> str:
        return f"Calibration: {self.study._title()}"

    def _notes(self) -> list[str]:
        return [
            f"If the fitted model is true, a {100 * self.level:g}% interval like this "
            f"covers {row['estimand']} with "
            f"probability {with_error(row, 'coverage')}; {row['failed']:,} of "
            f"{row['replicates']:,} simulated data sets gave none."
            for row in self.study.rows
            if row["coverage"] is not None
        ] + ["The simulation marks and returns every animal that is caught."]


def calibrate(fit: Fit, replicates: int = 1000) -> Calibration:
    """Simulate from the fitted model at its estimates, refit each data set,
    and score the intervals.
    """
    with jax.enable_x64(True):
        design = on_host(
            _design(fit.model, {name: np.nan_to_num(x) for name, x in fit._point.items()}, fit.data)
        )
    analysis = Analysis(fit.model, fit.method, **fit._options)
    return Calibration(
        fit.level,
        run(Study({"fitted": design}, {fit.model.name: analysis}, replicates, analysis.seed)),
    )


def _ratio(first: Any, again: Any) -> tuple[np.ndarray, np.ndarray]:
    first = np.maximum(np.asarray(first), 1e-300)
    return first, np.minimum(again, 1 - 1e-12) / first


@functools.singledispatch
def _design(model: Model, point: dict[str, Any], data: Any) -> Any:
    if type(model).captures is Model.captures:
        raise Error(
            f"{model.name} fits no model of the captures, so there is nothing to simulate from"
        )
    weights, first, again = model.captures(point, data.occasions)
    if len(weights) > 1:
        return ClassesDesign(round(float(point["N"])), weights, first, again)
    return Design(np.round(point["N"]), *_ratio(first[0], again[0]))


@_design.register
def _(model: Zippin | CarleStrub, point: dict[str, Any], data: Any) -> Any:
    return _design(Removal(), point, data)


@_design.register
def _(model: BirthsModel, point: dict[str, Any], data: Any) -> Any:
    _, first, again = model.closed().captures(point, data.occasions)
    return BirthsDesign(np.maximum.accumulate(point["N"]), *_ratio(first[0], again[0]))


@_design.register
def _(model: Stratified, point: dict[str, Any], data: Any) -> Any:
    return StratifiedDesign(point["strata"], point["p"], [part.occasions for part in data.parts])


@_design.register
def _(model: Shadow, point: dict[str, Any], data: Any) -> Any:
    return ShadowDesign(np.round(point["T"]), point["p"], model.shadow_rate)


@_design.register
def _(model: Sequential | MarkedShare, point: dict[str, Any], data: Any) -> Any:
    if isinstance(model, Jolly):
        raise Error("jolly does not estimate the first size, so there is nothing to simulate from")
    counts, size = (
        host_counts(pooled(data) if isinstance(data, Strata) else data),
        np.round(point["N"]),
    )
    if counts.at_large[0] > 0 or getattr(model, "sampling", "hypergeometric") != "hypergeometric":
        return SequentialDesign(size, counts.caught, counts.at_large[0])
    return Design(size, counts.caught / size)
