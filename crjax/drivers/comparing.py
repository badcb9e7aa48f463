"""Fit several closed models to one data set, weigh them, and average them."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from crjax.drivers import messages
from crjax.drivers.analysis import Analysis
from crjax.drivers.checks import Checks, check
from crjax.drivers.compiling import local_workers
from crjax.drivers.fitting import fit_batch
from crjax.drivers.options import spec
from crjax.drivers.results import Fit, Result, plain
from crjax.drivers.sensitivity import grouped_notes
from crjax.drivers.tabulated import Distribution, mixture
from crjax.drivers.validation import checked, look_up, pooled
from crjax.inference.criteria import CRITERIA
from crjax.inference.selection import Selection, bounded
from crjax.types.data import Data, Histories, Strata
from crjax.types.status import Error


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """Models side by side, the best first.

    Attributes:
        fits: by the name of the model.
        criteria: by model: `posterior_aic`, `dic_mean`, `dic_median`, their pD, and its `weight`.
        averaged: the estimate of N averaged over the models, as in `Fit.estimates`.
        distribution: the averaged posterior of N.
        checks: by model.
        failed: why each of the other models has no fit, by name.
    """

    fits: dict[str, Fit]
    criterion: str
    criteria: dict[str, dict[str, float]]
    averaged: dict[str, Any]
    distribution: Distribution
    checks: dict[str, Checks]
    failed: dict[str, str]
    warnings: list[dict[str, str]]

    @property
    def best(self) -> Fit:
        return next(iter(self.fits.values()))

    def to_dict(self) -> dict[str, Any]:
        best = self.best.to_dict()
        shared = {name: best[name] for name in ("level", "seen", "occasions", "n_max")}
        models = [
            fit.to_dict() | self.criteria[name] | {"checks": self.checks[name].predictive}
            for name, fit in self.fits.items()
        ]
        return plain(
            {
                "models": models,
                "averaged": self.averaged | {"estimates": {"N": self.averaged}},
                "failed": [
                    {"model": name, "message": cause} for name, cause in self.failed.items()
                ],
                "criterion": self.criterion,
                "closure": self.checks[best["model"]].closure,
                "warnings": self.warnings,
            }
            | shared
        )

    def to_rows(self) -> list[dict[str, Any]]:
        rows = [
            {"model": name}
            | {column: fit.estimates["N"][column] for column in self.averaged}
            | self.criteria[name]
            | {
                f"p_{check}": found["p_value"]
                for check, found in self.checks[name].predictive.items()
            }
            for name, fit in self.fits.items()
        ]
        return [*rows, {"model": "averaged"} | self.averaged]

    def _shown(self) -> list[dict[str, Any]]:
        forms = {"weight": "{:.3f}", "p_new_captures": "{:.2f}", "p_capture_frequencies": "{:.2f}"}
        forms = dict.fromkeys(CRITERIA, "{:.1f}") | forms
        short = {"p_new_captures": "p(new)", "p_capture_frequencies": "p(freq)"}
        return [
            {name: row[name] for name in ("model", "estimate", "lower", "upper")}
            | {
                short.get(name, name): form.format(row[name])
                for name, form in forms.items()
                if row.get(name) is not None
            }
            for row in self.to_rows()
        ]

    def _title(self) -> str:
        best: Any = self.best
        return (
            f"{best.data.seen:.0f} seen on {best.data.occasions} occasions; "
            f"{100 * best.level:g}% intervals; "
            f"p ~ {spec(best.model.p)}; N ~ {spec(best.model.N)} (at most "
            f"{best._extras['n_max']:.0f})"
        )

    def _notes(self) -> list[str]:
        closure = ", ".join(
            f"{name} {p:.2g}" for name, p in self.checks[self.best.model.name].closure.items()
        )
        notes = [f"Weights follow {self.criterion}. A small p means that the model does not fit."]
        notes += [
            f"Closure tests, p: {closure}. Heterogeneity alone can make gains and losses fail."
        ] * bool(closure)
        notes += [f"Warning: {warning['message']}" for warning in self.warnings]
        return notes + grouped_notes(self.fits, self.failed)


def compare(
    data: Data,
    models: Selection | None = None,
    method: str = "auto",
    *,
    criterion: str = "posterior_aic",
    **options: Any,
) -> Comparison:
    """Fit the eight closed models, or another `Selection`. One that fails does not stop the rest.

    `criterion` is "posterior_aic", "dic_mean" or "dic_median". Other options are as for `fit`;
    the method "auto" is exact for the models that allow it.
    """
    selection, data = models or Selection(), checked(data)
    criterion = look_up(criterion, {name: name for name in CRITERIA}, "criterion")
    if not isinstance(selection, Selection):
        raise Error("give the models as crjax.Selection(models=[crjax.M0, crjax.Mt])")
    if method.lower() in ("mle", "moments"):
        raise Error("a comparison is Bayesian: its method is auto, exact or gibbs")
    Analysis(selection, **options)
    was_pooled = isinstance(data, Strata)
    data = pooled(data) if was_pooled else data

    def attempt(model: Any) -> Fit | Error:
        try:
            analysis = Analysis(bounded(model, data.seen, np), method, **options)
        except Error as problem:
            return problem
        return fit_batch([(analysis, data)], with_criteria=True)[0]

    # The costliest start first, since each model compiles on one core.
    members = selection.members()[::-1]
    with ThreadPoolExecutor(local_workers()) as executor:
        results = dict(
            zip((model.name for model in members), executor.map(attempt, members), strict=True)
        )
    fits = {name: result for name, result in results.items() if isinstance(result, Fit)}
    failed = {
        name: result for name, result in reversed(results.items()) if isinstance(result, Error)
    }
    if not fits:
        name, problem = next(iter(failed.items()))
        raise Error(f"no model could be fitted. {name}: {problem}", problem.status)
    result = _weighed(
        fits, {name: str(problem) for name, problem in failed.items()}, criterion, data
    )
    result.warnings.extend([messages.warning("pooled")] * was_pooled)
    return result


def _weighed(
    fits: dict[str, Fit], failed: dict[str, str], criterion: str, data: Data
) -> Comparison:
    fits = dict(sorted(fits.items(), key=lambda item: item[1]._extras[criterion]))
    values = np.array([fit._extras[criterion] for fit in fits.values()])
    weights = np.exp((values.min() - values) / 2)
    weights /= weights.sum()
    criteria = {
        name: {key: float(x) for key, x in fit._extras.items() if key not in ("n_max", "minimum")}
        | {"weight": weight}
        for (name, fit), weight in zip(fits.items(), weights, strict=True)
    }

    best = next(iter(fits.values()))
    law = mixture([fit.distribution() for fit in fits.values()], weights)
    quantiles = law.quantile([0.5, (1 - best.level) / 2, (1 + best.level) / 2])
    means, sds = (
        np.array([fit.estimates["N"][name] for fit in fits.values()], float)
        for name in ("mean", "sd")
    )
    mean = weights @ means
    averaged = dict(zip(("estimate", "lower", "upper"), quantiles, strict=True))
    averaged |= {"mean": mean, "sd": np.sqrt(weights @ (sds**2 + (means - mean) ** 2))}

    checks = {name: check(fit) for name, fit in fits.items()}
    warnings = list(checks[best.model.name].warnings)
    if not isinstance(data, Histories):
        message = (
            "Only counts were given, so models with heterogeneity could not be fitted, and the "
            "criteria leave out a constant that all models share."
        )
        warnings.append({"code": "counts_only", "message": message})
    return Comparison(fits, criterion, criteria, plain(averaged), law, checks, failed, warnings)
