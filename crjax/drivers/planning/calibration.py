"""How often does an interval like this one cover the truth, if the fitted model is true?

The estimate alone would flatter a model that the prior identifies, since data simulated there
agree with the prior. So the truth is also put at other sizes that the data allow.
"""

import dataclasses

import jax
import numpy as np

from crjax.drivers.common.arguments import on_host
from crjax.drivers.common.compiling import compiled
from crjax.drivers.common.messages import warning
from crjax.drivers.common.own_simulation import like_for, likeliest, shapes_for
from crjax.drivers.common.results import Json, Result, Row, View, cell
from crjax.drivers.fitting.result import Fit, main_size
from crjax.drivers.studies.measures import with_error
from crjax.drivers.studies.result import StudyResult
from crjax.drivers.studies.running import run
from crjax.drivers.studies.study import Study
from crjax.inference.checks import goodness
from crjax.inference.designs.simulation import MOST_ANIMALS, Simulator
from crjax.inference.likelihood.model import Likelihood
from crjax.inference.models.capabilities import Values
from crjax.inference.models.model import Model
from crjax.inference.routes import captures_at
from crjax.inference.summary import pooled_chains
from crjax.types.data import Data, has_covariates
from crjax.types.status import Error

FITTED = "fitted"
_UNLIMITED = ("prior_identifies", "prior_matters", "prior_pulls", "no_upper_limit", "cut_off")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Calibration(Result):
    """Refits of data simulated at a fit's estimates, and at other sizes that the data allow.

    Attributes:
        study: the `StudyResult`. Its first design is "fitted"; the others are named by their size.
        estimand: the size that was varied: N, or the last of several. Of a model without a
            size, the estimand that is covered worst.
    """

    level: float
    study: StudyResult
    estimand: str = "N"

    @property
    def by_size(self) -> list[Row]:
        """The row of the estimand at each size, from the least."""
        rows = [row for row in self.study.rows if row["estimand"] == self.estimand]
        return sorted(rows, key=lambda row: row["average_truth"] or np.inf)

    @property
    def worst(self) -> Row:
        return min(self.by_size, key=_coverage)

    def to_dict(self) -> dict[str, Json]:
        """The measures at the worst size; under "sizes" at each; under "rows" at the estimates."""
        fitted = [row for row in self.study.rows if row["design"] == FITTED]
        return self.worst | {"sizes": self.by_size, "rows": fitted}

    def to_rows(self) -> list[Row]:
        return self.study.to_rows()

    def view(self) -> View:
        study, worst = self.study.view(), self.worst
        rows = [{name: x for name, x in row.items() if name != "analysis"} for row in study.rows]
        each = [
            f"{row['coverage']:.2f} at {cell(row['average_truth'])}"
            for row in self.by_size
            if row["coverage"] is not None
        ]
        notes = [
            f"If the model is true, a {100 * self.level:g}% interval like this covers "
            f"{self.estimand} with probability {with_error(worst, 'coverage')} at the worst of the "
            f"sizes that the data allow, where {worst['failed']:,} of {worst['replicates']:,} "
            f"simulated data sets gave none. It covers {', '.join(each)}.",
            "The simulation has no losses on capture.",
        ]
        if self.estimand.partition("[")[0] != "N":
            notes[0] = (
                f"If the model is true, its {100 * self.level:g}% intervals cover {self.estimand} "
                f"least often, with probability {with_error(worst, 'coverage')}."
            )
        is_poor = (worst["coverage"] or 0) + 2 * (worst["coverage_mcse"] or 0) < self.level - 0.1
        warnings = [warning("poor_coverage")] if is_poor else []
        return View(f"Calibration: {study.title}", rows, notes, warnings=warnings)


def calibrate(fit: Fit, replicates: int = 1000) -> Calibration:
    """Simulate `replicates` data sets from the fitted model at each of several sizes, and refit.

    The sizes are the estimate and the ends of its interval. If a warning says that the data do not
    limit N, they also reach down to the number seen, and up to ten times the upper limit.
    """
    analysis, capabilities = fit.details.analysis, fit.model.capabilities
    simulates_itself = capabilities.likelihood and not capabilities.implied_design
    designs = _own_designs(fit) if simulates_itself else _implied_designs(fit)
    study = Study(
        designs,
        {fit.model.name: dataclasses.replace(analysis, device="auto")},
        replicates,
        analysis.seed,
    )
    result = run(study, device=analysis.device)
    worst = min(result.rows, key=_coverage)
    return Calibration(fit.level, result, main_size(fit) or worst["estimand"])


def _coverage(row: Row) -> float:
    return 2 if row["coverage"] is None else row["coverage"]


def _implied_designs(fit: Fit) -> dict[str, Simulator]:
    point: Values = {name: np.nan_to_num(value) for name, value in fit.details.point.items()}
    if fit.model.capabilities.cells and fit.draws:
        # The medians of classes or of edges describe no table; a draw does.
        point = _at_size(fit, point, round(float(point["N"])))
    designs = {FITTED: _implied_design(fit, point)}
    near, far = _other_sizes(fit)
    for size in sorted(near | far):
        moved = _at_size(fit, point, size)
        if size in near or not _is_rejected(fit, moved):
            designs[f"N = {size}"] = _implied_design(fit, moved)
    return designs


def _own_designs(fit: Fit) -> dict[str, Simulator]:
    """A likelihood's own `simulate`, at the likeliest parameters for each size."""
    _, model, data, _, _ = fit.details.request.inputs
    assert isinstance(model, Likelihood)
    sizes: dict[str, int | None] = {FITTED: None}
    if "N" in fit.estimates:
        sizes = {FITTED: round(fit.estimates["N"]["estimate"])}
        sizes |= {f"N = {size}": size for size in sorted(set.union(*_other_sizes(fit)))}
    points = {label: likeliest(model, data, size) for label, size in sizes.items()}
    largest = max(size or 0 for size in sizes.values())
    trials = jax.tree.map(lambda *values: np.stack(values), *points.values())
    like = like_for(model, trials, list(shapes_for(data, largest)))
    return {label: Likelihood.design(model, like, **point) for label, point in points.items()}


def _other_sizes(fit: Fit) -> tuple[set[int], set[int]]:
    """The ends of the interval; and sizes beyond them that the likelihood may allow."""
    row = fit.estimates[main_size(fit) or "N"]
    estimate, lower, upper = row["estimate"], row["lower"], row["upper"] or row["estimate"]
    least = 1.05 * fit.data.seen + 1
    far = []
    marks_sizes = any(code in one for one in fit.estimates.values() for code in _UNLIMITED)
    codes = row if marks_sizes else [warning["code"] for warning in fit.warnings]
    if any(code in codes for code in _UNLIMITED):
        far = [min(least, lower), 3 * upper, 10 * upper]

    def usable(sizes: list[float]) -> set[int]:
        one_by_one = _is_by_animal(fit.model) or has_covariates(fit.data)
        most = MOST_ANIMALS if one_by_one else max(MOST_ANIMALS, 100 * estimate)
        return {round(size) for size in sizes if 1 <= size <= most} - {round(estimate)}

    return usable([lower, upper]), usable(far)


def _is_by_animal(model: Model) -> bool:
    """Whether its data are simulated one animal at a time. Lists are simulated by cell."""
    return model.requires.histories == "needed" and not model.requires.lists


def _at_size(fit: Fit, point: Values, size: int) -> Values:
    """Parameters that explain the data about as well, with the main size moved here."""
    data = fit.details.request.inputs.data
    with jax.enable_x64(True):
        if at_size := fit.model.capabilities.at_size:
            return on_host(at_size(data, np.float64(size)))
    if fit.draws:
        draws = pooled_chains(fit.draws)
        mains = draws["N"].reshape(len(draws["N"]), -1)[:, -1]
        nearest = abs(mains - size).argmin()
        point = {name: np.nan_to_num(values[nearest]) for name, values in draws.items()}
    # Along the ridge of the likelihood, sizes grow as capture probabilities shrink.
    ratio = size / np.ravel(point["N"])[-1]
    moved: Values = {
        name: np.round(ratio * point[name]) for name in ("N", "strata", "T") if name in point
    }
    if "p" in point:
        moved["p"] = np.minimum(point["p"] / ratio, 0.999)
    return point | moved


def _is_rejected(fit: Fit, point: Values) -> bool:
    capabilities = fit.model.capabilities
    if capabilities.at_size or not capabilities.captures:
        return False
    return bool(compiled(_rejects, brief=True)(fit.model, point, fit.details.request.inputs.given))


def _rejects(model: Model, point: Values, data: Data) -> jax.Array:
    return goodness.rejects(captures_at(model, point, data), point["N"], data)


def _implied_design(fit: Fit, point: Values) -> Simulator:
    implied = fit.model.capabilities.implied_design
    if implied is None:
        raise Error(
            f"{fit.model.name} fits no model of the captures, so there is nothing to simulate from"
        )
    with jax.enable_x64(True):
        return on_host(implied(point, fit.details.request.inputs.data))
