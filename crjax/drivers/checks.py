"""Does the model fit, and is the population closed?"""

import dataclasses
from typing import Any

import jax
import numpy as np

from crjax.drivers.compiling import compiled
from crjax.drivers.fitting import posterior_draws
from crjax.drivers.results import Fit, Result, plain
from crjax.drivers.validation import host_counts, pooled
from crjax.models.base import Captures, Model
from crjax.models.closed import Removal
from crjax.types.data import Data, Histories, Strata

_DRAWS, _MOST_CELLS = 1000, 4_000_000
_ALARM = 0.01


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Checks(Result):
    """Checks of one fit.

    Attributes:
        predictive: for "new_captures" by occasion and, given histories, for "capture_frequencies":
            the `observed` counts, the `expected`, `lower` and `upper` ones, and a `p_value`.
        closure: the p-values of the closure tests; empty without histories, or with losses.
    """

    model: str
    predictive: dict[str, dict[str, Any]]
    closure: dict[str, float]

    def to_dict(self) -> dict[str, Any]:
        return plain(
            {
                "model": self.model,
                "predictive": self.predictive,
                "closure": self.closure,
                "warnings": self.warnings,
            }
        )

    @property
    def warnings(self) -> list[dict[str, str]]:
        poor = [
            name.replace("_", " ")
            for name, check in self.predictive.items()
            if check["p_value"] < _ALARM
        ]
        found = (
            {"poor_fit": f"{self.model} fits the {' and the '.join(poor)} poorly."} if poor else {}
        )
        if min(self.closure.values(), default=1) < _ALARM:
            found["not_closed"] = (
                "A closure test fails, so animals may have come or gone. But heterogeneity or a "
                "trap response also makes the tests for gains and losses fail, and changes over "
                "time make Otis's fail."
            )
        return [{"code": code, "message": message} for code, message in found.items()]

    def to_rows(self) -> list[dict[str, Any]]:
        rows = [
            {"check": name, "p_value": check["p_value"]} for name, check in self.predictive.items()
        ]
        return rows + [
            {"check": f"closure_{name}", "p_value": p} for name, p in self.closure.items()
        ]

    def _title(self) -> str:
        return f"Checks of {self.model}; a small p-value means trouble"

    def _summary(self) -> list[str]:
        values = ", ".join(f"{row['check']} {row['p_value']:.2g}" for row in self.to_rows())
        return [f"Checks, p: {values}.", *self._notes()]

    def _notes(self) -> list[str]:
        weakness = [
            "The closure tests for gains and losses raise false alarms under heterogeneity."
        ]
        return [f"Warning: {w['message']}" for w in self.warnings] or weakness * bool(self.closure)


def _captures(model: Model, draws: dict[str, Any], occasions: int) -> Captures:
    return jax.vmap(lambda draw: model.captures(draw, occasions))(draws)


def _replay(captures: Any, animals: np.ndarray, catch: Any) -> dict[str, np.ndarray]:
    """Follow animals by class and by times caught; `catch(n, p)` is a draw or an expectation."""
    occasions = captures.first.shape[-1]
    counts, new = np.zeros((*animals.shape, occasions + 1), animals.dtype), []
    counts[..., 0] = animals
    for occasion in range(occasions):
        first, again = captures.first[..., occasion, None], captures.again[..., occasion, None]
        caught = catch(
            counts[..., : occasion + 1], np.where(np.arange(occasion + 1) == 0, first, again)
        )
        counts[..., : occasion + 1] -= caught
        counts[..., 1 : occasion + 2] += caught
        new.append(caught[..., 0].sum(1))
    return {"new_captures": np.stack(new, 1), "capture_frequencies": counts[..., 1:].sum(1)}


def predictive(fit: Fit, data: Data, draws: dict[str, np.ndarray]) -> dict[str, dict[str, Any]]:
    """Posterior predictive checks with the Freeman-Tukey discrepancy (Brooks et al. 2000)."""
    rng, pooled_draws = (
        np.random.default_rng(fit._options["seed"]),
        jax.tree.map(np.concatenate, draws),
    )
    count = min(len(pooled_draws["N"]), _DRAWS, max(_MOST_CELLS // data.occasions**2, 20))
    places = np.linspace(0, len(pooled_draws["N"]) - 1, count).astype(int)
    some = jax.tree.map(lambda x: x[places], pooled_draws)
    captures = jax.device_get(
        compiled(_captures, ("occasions",), True)(fit.model, some, occasions=data.occasions)
    )
    sizes = np.minimum(some["N"], 1e18)
    expected = _replay(captures, sizes[:, None] * captures.weights, np.multiply)
    replicated = _replay(
        captures, rng.multinomial(sizes.astype(np.int64), captures.weights), rng.binomial
    )

    observed = {"new_captures": host_counts(data).new}
    if isinstance(data, Histories) and data.lost is None and not isinstance(fit.model, Removal):
        times = data.patterns.sum(1).astype(int)
        observed["capture_frequencies"] = np.bincount(times, data.frequencies, data.occasions + 1)[
            1:
        ]
    checks = {}
    for name, counts in observed.items():
        real, copy = (
            ((np.sqrt(x) - np.sqrt(expected[name])) ** 2).sum(1) for x in (counts, replicated[name])
        )
        lower, upper = np.quantile(
            replicated[name], [(1 - fit.level) / 2, (1 + fit.level) / 2], 0, method="inverted_cdf"
        )
        limits = {"expected": expected[name].mean(0), "lower": lower, "upper": upper}
        checks[name] = {"p_value": float(np.mean(copy >= real)), "observed": counts} | limits
    return checks


def closure(data: Histories) -> dict[str, float]:
    """One-sided p-values; a test that these data cannot make is left out.

    "otis" (Otis et al. 1978) asks if animals' captures lie too close together. "gains" asks, among
    animals caught later, if the unmarked are caught less than the marked; "losses" is the same
    backwards in time. Those two pool the tables of Stanley and Burnham (1999) by Mantel-Haenszel.
    """
    from scipy.special import ndtr

    caught, t = data.patterns > 0, data.occasions
    weights = np.ones(len(caught)) if data.frequencies is None else data.frequencies
    first, last, times = caught.argmax(1), t - 1 - caught[:, ::-1].argmax(1), caught.sum(1)
    repeat = weights * (times > 1)
    gap = repeat @ ((times - 1) * (t + 1) / (times + 1) - (last - first))
    scores = {
        "otis": (
            gap,
            repeat @ (2 * (t - times) * (times - 1) * (t + 1) / ((times + 2) * (times + 1.0) ** 2)),
        )
    }
    for name, rows, start, end in [
        ("gains", caught, first, last),
        ("losses", caught[:, ::-1], t - 1 - last, t - 1 - first),
    ]:
        gap = variance = 0.0
        for occasion in range(1, t - 1):
            later, marked, now = weights * (end > occasion), start < occasion, rows[:, occasion]
            if (n := later.sum()) > 1:
                a, b = later @ marked, later @ now
                gap += later @ (marked & now) - a * b / n
                variance += a * b * (n - a) * (n - b) / (n * n * (n - 1))
        scores[name] = gap, variance
    return {
        name: float(ndtr(-gap / np.sqrt(variance)))
        for name, (gap, variance) in scores.items()
        if variance > 0
    }


def check(fit: Fit) -> Checks:
    """Posterior predictive checks of a Bayesian fit of a closed model, and tests of closure."""
    data = pooled(fit.data) if isinstance(fit.data, Strata) else fit.data
    tests = closure(data) if isinstance(data, Histories) and data.lost is None else {}
    return Checks(fit.model.name, predictive(fit, data, posterior_draws(fit)), tests)
