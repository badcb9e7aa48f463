"""Many fits as one table: a grid of priors, or one model at many sites."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from crjax.drivers.analysis import Analysis
from crjax.drivers.fitting import fit_batch
from crjax.drivers.options import fields_of, spec
from crjax.drivers.results import Fit, Result, cell, plain
from crjax.drivers.validation import suggestion
from crjax.models.base import Model
from crjax.types.data import Data
from crjax.types.status import Error


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fits(Result):
    """Several fits side by side.

    Attributes:
        fits: those that succeeded, by label.
        failed: the cause of each failure, by label.
    """

    fits: dict[str, Fit]
    failed: dict[str, str]
    _in_sequence: bool = False

    def to_dict(self) -> dict[str, Any]:
        return {
            "fits": [{"label": label} | fit.to_dict() for label, fit in self.fits.items()],
            "failed": [{"label": label, "message": cause} for label, cause in self.failed.items()],
        }

    def _records(self) -> list[dict[str, Any]]:
        return [
            {"label": label, "seen": plain(fit.data.seen)} | row
            for label, fit in self.fits.items()
            for row in fit.to_rows()
        ]

    def to_rows(self) -> list[dict[str, Any]]:
        return self._records() + [
            {"label": label, "failure": cause} for label, cause in self.failed.items()
        ]

    def _shown(self) -> list[dict[str, Any]]:
        shown = ("label", "seen", "quantity", "estimate", "lower", "upper", "mean", "sd")
        sizes = [row for row in self._records() if row["quantity"].partition("[")[0] == "N"]
        return [{name: row[name] for name in shown if name in row} for row in sizes]

    def _title(self) -> str:
        fit = next(iter(self.fits.values()))
        return f"{fit.model.name} ({fit.method}); {100 * fit.level:g}% intervals"

    def _summary(self) -> list[str]:
        ends = lambda row: "{} ({} to {})".format(
            *(cell(row[k]) for k in ("estimate", "lower", "upper"))
        )
        return [
            "After each: "
            + "; ".join(f"{row['label']}: {ends(row)}" for row in self._shown())
            + "."
        ]

    def _notes(self) -> list[str]:
        return grouped_notes(self.fits, self.failed)


def grouped_notes(fits: dict[str, Fit], failed: dict[str, str]) -> list[str]:
    """Each failure and warning once, with the labels that it applies to."""
    labels: dict[tuple[str, str], list[str]] = {}
    for label, cause in failed.items():
        labels.setdefault(("No fit", f"{cause}."), []).append(label)
    for label, fit in fits.items():
        for warning in fit.warnings:
            labels.setdefault(("Warning", warning["message"]), []).append(label)
    return [f"{kind} ({'; '.join(which)}): {message}" for (kind, message), which in labels.items()]


def fit_labelled(jobs: Mapping[str, tuple[Analysis, Data]]) -> Fits:
    """One failure does not stop the rest; if all fail, the first is raised."""
    if not jobs:
        raise Error("there is nothing to fit")
    results = dict(zip(jobs, fit_batch(list(jobs.values())), strict=True))
    fits = {label: result for label, result in results.items() if isinstance(result, Fit)}
    failed = {label: result for label, result in results.items() if isinstance(result, Error)}
    if not fits:
        label, problem = next(iter(failed.items()))
        raise Error(f"every fit failed. {label}: {problem}", problem.status)
    return Fits(fits, {label: str(problem) for label, problem in failed.items()})


def fit_each(model: Model, data: Mapping[Any, Data], method: str = "auto", **options: Any) -> Fits:
    """Fit one model to each of several data sets, by name, as one batch.
    Options are as for `fit`.
    """
    analysis = Analysis(model, method, **options)
    return fit_labelled({str(label): (analysis, one) for label, one in data.items()})


def sensitivity(
    model: Model,
    data: Data,
    grid: Mapping[str, Sequence[Any]],
    method: str = "auto",
    **options: Any,
) -> Fits:
    """Fit the model with every combination of values for its fields. Options are as for `fit`.

    For example `{"p": [Beta(1, 5), Beta(2, 5)], "N": [PowerLaw(0), PowerLaw(1)]}`. Combinations
    of the same kinds of prior run in one compiled call.
    """
    for name in grid:
        if name not in (fields := fields_of(type(model))):
            raise Error(f"{model.name} has no field {name!r}. {suggestion(name, fields)}")
    jobs = {}
    for values in itertools.product(*grid.values()):
        changes = dict(zip(grid, values, strict=True))
        label = ", ".join(f"{name} = {spec(value)}" for name, value in changes.items())
        jobs[label] = Analysis(model.replace(**changes), method, **options), data
    return fit_labelled(jobs)
