"""Does the model fit, and is the population closed?"""

import dataclasses
from collections.abc import Callable
from typing import cast

import jax
import numpy as np
from jax import Array

from crjax.drivers.common.compiling import compiled
from crjax.drivers.common.data import host_counts, pooled
from crjax.drivers.common.messages import Warned, warning
from crjax.drivers.common.results import Json, Result, Row, View, plain
from crjax.drivers.comparing.closure import closure
from crjax.drivers.comparing.replicates import own_replicates
from crjax.drivers.fitting import deaths
from crjax.drivers.fitting.result import Fit, posterior_draws
from crjax.inference.checks.captures import Captures
from crjax.inference.models.model import Model
from crjax.inference.routes import capture_model, captures_at
from crjax.inference.summary import pooled_chains
from crjax.types.data import (
    Data,
    Histories,
    cell_counts,
    has_covariates,
    is_ordered,
    is_timed,
    one_list_of,
)

_DRAWS, _MOST_CELLS = 1000, 4_000_000
_DEAR_DRAWS, _MOST_TIMES = 200, 25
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
    data = pooled(fit.data)
    if fit.model.capabilities.frequencies:
        return Checks(fit.model.name, _of_one_list(fit), {})
    if fit.model.capabilities.cells:
        return Checks(fit.model.name, _of_lists(fit), {})
    capabilities = fit.model.capabilities
    if capabilities.likelihood and not capabilities.captures:
        return Checks(fit.model.name, _by_simulation(fit), {})
    testable = isinstance(data, Histories) and data.lost is None and is_ordered(data)
    tests = closure(cast(Histories, data)) if testable else {}
    if (p := deaths.p_value(fit.data)) is not None:
        tests["deaths"] = p
    return Checks(fit.model.name, _predictive(fit, data), tests)


def _predictive(fit: Fit, data: Data) -> dict[str, Row]:
    used = fit.details.request.inputs.data
    draws = _thinned(pooled_chains(posterior_draws(fit)), data.occasions, has_covariates(used))
    captures = jax.device_get(compiled(_captures, brief=True)(fit.model, draws, used))
    sizes = np.minimum(draws["N"], 1e18)
    expected = _replay(captures, sizes[:, None] * captures.weights, np.multiply)
    rng = np.random.default_rng(fit.details.analysis.seed)
    by_class = rng.multinomial(sizes.astype(np.int64), captures.weights)
    replicated = _replay(captures, by_class, rng.binomial)
    return {
        name: _compared(observed, expected[name], replicated[name], fit.level)
        for name, observed in _observed(fit.model, data).items()
    }


def _by_simulation(fit: Fit) -> dict[str, Row]:
    observed, replicated = own_replicates(fit)
    return {
        name: _compared(observed[name], counts.mean(0, keepdims=True), counts, fit.level)
        for name, counts in replicated.items()
    }


def _of_one_list(fit: Fit) -> dict[str, Row]:
    draws = _thinned(pooled_chains(posterior_draws(fit)), 1, has_covariates(fit.data))
    observed, expected = by_times(fit, draws)
    rng = np.random.default_rng(fit.details.analysis.seed)
    replicated = rng.multinomial(int(observed.sum()), expected / expected.sum(1, keepdims=True))
    return {"capture_frequencies": _compared(observed, expected, replicated, fit.level)}


def _of_lists(fit: Fit) -> dict[str, Row]:
    """The strata are added up. A log-linear fit has one point in place of draws."""
    data, cells = fit.details.request.inputs.data, fit.model.capabilities.cells
    assert cells
    if fit.draws:
        draws = _thinned(pooled_chains(fit.draws), data.occasions, is_dear=True)
        points = [dict(zip(draws, row, strict=True)) for row in zip(*draws.values(), strict=True)]
        means = np.array([cells(point, data)[:, 1:] for point in points])
    else:
        means = np.repeat(cells(fit.details.point, data)[None, :, 1:], _DEAR_DRAWS, 0)
    observed = cell_counts(data)[:, 1:]
    shares, seen = means / means.sum(2, keepdims=True), observed.sum(1)
    replicated = np.random.default_rng(fit.details.analysis.seed).multinomial(
        seen.astype(int), shares
    )
    by_cell = [observed.sum(0), seen @ shares, replicated.sum(1)]
    times = np.bitwise_count(np.arange(1, 2**data.occasions))
    by_lists = [x @ (times[:, None] == np.arange(data.occasions) + 1) for x in by_cell]
    return {
        name: _compared(real, expected, simulated, fit.level)
        for name, (real, expected, simulated) in [
            ("overlaps", by_cell),
            ("capture_frequencies", by_lists),
        ]
    }


def by_times(fit: Fit, draws: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """How many of one list appear once, twice and so on, and how many should under each draw.

    The last cell has all the rest.
    """
    data = fit.details.request.inputs.data
    listed = one_list_of(data, fit.model.name)
    cells = int(min(listed.times.max() + 1, _MOST_TIMES))
    observed = np.bincount(
        np.minimum(listed.times, cells).astype(int), listed.frequencies, cells + 1
    )
    expected = compiled(_frequencies, brief=True)(fit.model, draws, data, cells=cells)
    return observed[1:], np.asarray(expected)


def _frequencies(model: Model, draws: dict[str, Array], data: Data, cells: int) -> Array:
    expected = model.capabilities.frequencies
    assert expected
    return jax.lax.map(lambda draw: expected(draw, data, cells), draws)


def _compared(
    observed: np.ndarray, expected: np.ndarray, replicated: np.ndarray, level: float
) -> Row:
    """The p-value is the share of draws whose own simulated counts lie at least as far from
    their expectation as the real ones, by the Freeman-Tukey discrepancy (Brooks et al. 2000).
    """
    real, simulated = (_freeman_tukey(counts, expected) for counts in (observed, replicated))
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


def _thinned(draws: dict[str, np.ndarray], occasions: int, is_dear: bool) -> dict[str, np.ndarray]:
    available = len(draws["N"])
    most = _DEAR_DRAWS if is_dear else _DRAWS
    count = min(available, most, max(_MOST_CELLS // occasions**2, 20))
    places = np.linspace(0, available - 1, count).astype(int)
    return {name: values[places] for name, values in draws.items()}


def _observed(model: Model, data: Data) -> dict[str, np.ndarray]:
    observed = {"new_captures": host_counts(data).new} if is_timed(data) else {}
    whole = isinstance(data, Histories) and data.lost is None
    if whole and capture_model(model).describes_recaptures:
        assert isinstance(data, Histories)
        times = data.patterns.sum(1).astype(int)
        by_times = np.bincount(times, data.frequencies, data.occasions + 1)
        observed["capture_frequencies"] = by_times[1:]
    return observed


def _captures(model: Model, draws: dict[str, Array], data: Data) -> Captures:
    return jax.lax.map(lambda draw: captures_at(model, draw, data), draws)


def _replay(
    captures: Captures, animals: np.ndarray, catch: Callable[..., np.ndarray]
) -> dict[str, np.ndarray]:
    """Follow animals by class and by times caught; `catch(n, p)` is a draw or an expectation."""
    occasions = captures.first.shape[-1]
    by_times = np.zeros((*animals.shape, occasions + 1), animals.dtype)
    by_times[..., 0] = animals
    new = []
    for occasion in range(occasions):
        first = captures.first[..., occasion, None]
        again = captures.again[..., occasion, None]
        chances = np.where(np.arange(occasion + 1) == 0, first, again)
        caught = catch(by_times[..., : occasion + 1], chances)
        by_times[..., : occasion + 1] -= caught
        by_times[..., 1 : occasion + 2] += caught
        new.append(caught[..., 0].sum(1))
    return {"new_captures": np.stack(new, 1), "capture_frequencies": by_times[..., 1:].sum(1)}
