"""Does the model fit, and is the population closed?"""

import dataclasses
from typing import cast

import numpy as np

from crjax.drivers.common.data import pooled
from crjax.drivers.common.messages import Warned, warning
from crjax.drivers.common.results import Json, Result, Row, View, plain
from crjax.drivers.comparing.closure import closure
from crjax.drivers.comparing.replicates import Replicated, replicates
from crjax.drivers.fitting import deaths
from crjax.drivers.fitting.result import Fit
from crjax.types.data import (
    Histories,
    is_ordered,
)

_ALARM = 0.01
_FOOLED = (
    "A closure test fails ({}), so animals may have come or gone. But heterogeneity or a response "
    "to capture also makes the tests for gains and losses fail, and changes over time make Otis's "
    "fail. If the study was long, fit a shorter part of it."
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Checks(Result):
    """Checks of one fit.

    Attributes:
        predictive: for "new_captures" by occasion and, given histories, for "capture_frequencies":
            the `observed` counts, the `expected`, `lower` and `upper` ones, and a `p_value`. The
            models of several lists have "overlaps", by cell, in place of the first. A `Likelihood`
            also has "recaptures" by occasion.
        closure: the p-values of the closure tests; empty without histories, and with losses on
            capture only "deaths".
    """

    model: str
    predictive: dict[str, Row]
    closure: dict[str, float]

    def to_dict(self) -> dict[str, Json]:
        return plain(vars(self) | {"warnings": self.warnings})

    @property
    def warnings(self) -> list[Warned]:
        found = []
        poor = [name for name, check in self.predictive.items() if check["p_value"] < _ALARM]
        if poor:
            what = " and the ".join(poor).replace("_", " ")
            message = f"{self.model} fits the {what} poorly; see whether another model does better."
            found.append({"code": "poor_fit", "message": message})
        if self.closure.get("deaths", 1) < deaths.ALARM:
            found.append(warning("not_closed"))
        elif failed := [name for name, p in self.closure.items() if p < _ALARM]:
            found.append({"code": "not_closed", "message": _FOOLED.format(" and ".join(failed))})
        return found

    def to_rows(self) -> list[Row]:
        p_values = {name: check["p_value"] for name, check in self.predictive.items()}
        p_values |= {f"closure_{name}": p for name, p in self.closure.items()}
        return [{"check": name, "p_value": p} for name, p in p_values.items()]

    def view(self) -> View:
        rows = self.to_rows()
        notes = []
        if self.closure and not self.warnings:
            notes = [
                "The closure tests for gains and losses raise false alarms under heterogeneity."
            ]
        values = ", ".join(f"{row['check']} {row['p_value']:.2g}" for row in rows)
        title = f"Checks of {self.model}; a small p-value means trouble"
        return View(title, rows, notes, [f"Checks, p: {values}.", *notes], self.warnings)


def check(fit: Fit) -> Checks:
    """Predictive checks of a fit, and closure tests.

    The fit is a Bayesian one of a closed model, one of lists, or one of a model with `simulate`.
    """
    predictive = {name: _compared(counts, fit.level) for name, counts in replicates(fit).items()}
    capabilities = fit.model.capabilities
    is_closed = capabilities.captures and not (capabilities.frequencies or capabilities.cells)
    return Checks(fit.model.name, predictive, _closure_tests(fit) if is_closed else {})


def _closure_tests(fit: Fit) -> dict[str, float]:
    data = pooled(fit.data)
    testable = isinstance(data, Histories) and data.lost is None and is_ordered(data)
    tests = closure(cast(Histories, data)) if testable else {}
    if (p := deaths.p_value(fit.data)) is not None:
        tests["deaths"] = p
    return tests


def _compared(counts: Replicated, level: float) -> Row:
    """The p-value is the share of draws whose own simulated counts lie at least as far from
    their expectation as the real ones, by the Freeman-Tukey discrepancy (Brooks et al. 2000).
    """
    observed, expected, replicated = counts
    real, simulated = (_freeman_tukey(x, expected) for x in (observed, replicated))
    levels = [(1 - level) / 2, (1 + level) / 2]
    lower, upper = np.quantile(replicated, levels, 0, method="inverted_cdf")
    return {
        "p_value": float(np.mean(simulated >= real)),
        "observed": observed,
        "expected": expected.mean(0),
        "lower": lower,
        "upper": upper,
    }


def _freeman_tukey(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return ((np.sqrt(counts) - np.sqrt(expected)) ** 2).sum(1)
