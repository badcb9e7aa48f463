"""From the arrays that a device returns to a `Fit`: labels, summaries and warnings."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from crjax.drivers import messages
from crjax.drivers.analysis import ONE_FIT, Analysis
from crjax.drivers.mixed_betas import summarise_betas
from crjax.drivers.results import Fit, plain
from crjax.drivers.tabulated import Distribution, from_cdf, from_draws, peak
from crjax.drivers.validation import suited
from crjax.inference.summary import (
    Summary,
)
from crjax.models.base import Model, Tail
from crjax.types.data import Data, Strata
from crjax.types.priors import Tabulated
from crjax.types.status import Error, Status

_COLUMNS = ("estimate", "lower", "upper", "mean", "sd")


class Output(NamedTuple):
    summary: Summary
    tails: dict[str, Tail]
    draws: dict[str, Array]
    diagnostics: dict[str, dict[str, Array]]
    tables: dict[str, tuple[Array, Array]]
    betas: dict[str, tuple[Array, Array]]


def _summarise_draws(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    pooled = draws.reshape(-1, *draws.shape[2:])
    levels = [0.5, (1 - level) / 2 - 1e-12, (1 + level) / 2 - 1e-12]
    quantiles = np.quantile(pooled, np.clip(levels, 0, 1), 0, method="inverted_cdf")
    with np.errstate(all="ignore"):
        return dict(zip(_COLUMNS, [*quantiles, pooled.mean(0), pooled.std(0, ddof=1)], strict=True))


def elements(model: Model, name: str, shape: tuple[int, ...]) -> list[tuple[str, Any]]:
    """The label and the index of each element of a recorded quantity."""
    return list(zip(model.labels(name, shape), np.ndindex(shape), strict=True))


def _quantities(output: Output, level: float) -> dict[str, Any]:
    found: dict[str, Any] = {
        name: _summarise_draws(np.asarray(x), level) for name, x in output.draws.items()
    }
    for name, (a, b) in output.betas.items():
        found[name] = summarise_betas(
            np.diff(output.tables["N"][1]), np.asarray(a), np.asarray(b), level
        )
    for name, tail in output.tails.items():
        for column, power in [("mean", 1), ("sd", 2)] if name in found else ():
            found[name][column] = np.where(
                (tail.bound < np.inf) | (tail.exponent > power + 1), found[name][column], np.inf
            )
    return found | output.summary.estimates


def _estimates(model: Model, output: Output, found: dict[str, Any]) -> dict[str, dict[str, Any]]:
    estimates = {}
    for name in sorted(
        found, key=lambda name: (name not in output.tails, name != "N", name != "p", name)
    ):
        values = found[name] | output.diagnostics.get(name, {})
        order = [column for column in _COLUMNS if column in values]
        for label, index in elements(model, name, np.shape(values["estimate"])):
            row = plain({column: values[column][index] for column in [*order, *sorted(values)]})
            if row["estimate"] is None and name != "N":
                continue
            estimates[label] = row | ({"mcse": None} if "mcse" in row and row["sd"] is None else {})
    return estimates


def _distributions(model: Model, output: Output) -> dict[str, Distribution]:
    found = {}
    for name in output.summary.estimates if output.tails else ():
        for label, index in elements(
            model, name, np.shape(output.summary.estimates[name]["estimate"])
        ):
            if name in output.tables:
                found[label] = from_cdf(*(np.asarray(x)[:, *index] for x in output.tables[name]))
            else:
                found[label] = from_draws(np.asarray(output.draws[name])[:, :, *index])
            exponent = float(np.asarray(output.tails[name].exponent)[index])
            found[label] = dataclasses.replace(found[label], _tail_exponent=exponent)
    return found


def _convergence(estimates: dict[str, Any], sizes: dict[str, Any]) -> list[dict[str, str]]:
    for label, values in estimates.items():
        if "r_hat" not in values:
            continue
        most_r_hat, least_ess = (1.01, 400) if label in sizes else (1.05, 0)
        r_hat, ess = values["r_hat"] or np.inf, values["ess"] or 0
        if r_hat > most_r_hat or ess < least_ess:
            return [
                messages.warning(
                    "unconverged", f"{label} has R-hat {r_hat:.3f} and {ess:.0f} effective draws."
                )
            ]
    return []


def _data_warnings(
    model: Model, data: Data, estimates: dict[str, Any], distributions: dict[str, Distribution]
) -> list[dict[str, str]]:
    codes = ["pooled"] * (isinstance(data, Strata) and model.needs != "strata")
    if model.outside_marks:
        counts: Any = suited(model, data)
        not_returned = (counts.new[:-1] - np.diff(counts.at_large)).sum()
        codes += ["many_losses"] * bool(not_returned > 0.05 * estimates["N"]["estimate"])
        prior = getattr(model, "N", None)
        if (
            isinstance(prior, Tabulated)
            and prior.weights is None
            and prior.sizes[0] > counts.at_large.max() + 1
        ):
            law = distributions["N"]
            codes += ["grid_too_high"] * bool(
                law.quantile(0.001) <= 0.9 * prior.sizes[0] + 0.1 * law.quantile(0.5)
            )
    return [messages.warning(code) for code in codes]


def assemble(analysis: Analysis, data: Data, output: Output) -> Fit | Error:
    model, summary = analysis.model, output.summary
    if summary.status != Status.OK:
        for tail in output.tails.values():
            if (
                not model.outside_marks
                and np.max(tail.bound) < data.seen
                and tail is output.tails["N"]
            ):
                return Error(
                    f"the bound on N, {np.max(tail.bound):.0f}, is below the "
                    f"{data.seen:.0f} animals seen"
                )
        return messages.failure(model, int(summary.status))
    found = _quantities(output, analysis.level)
    point = {name: values["estimate"] for name, values in found.items()}
    estimates, distributions = (
        _estimates(model, output, found),
        _distributions(model, output),
    )
    for label in distributions if output.tables else ():
        estimates[label] |= plain(peak(distributions[label], analysis.level))
    flags = {code: bool(on) for code, on in summary.flags.items() if code != "unconverged"}
    warnings = _convergence(estimates, distributions) + messages.model_warnings(model, flags)
    warnings += messages.tail_warnings(output.tails) if output.tails else []
    warnings += _data_warnings(model, data, estimates, distributions)
    bounds = [np.max(tail.bound) for tail in output.tails.values()]
    extras = {"n_max": max(bounds)} if bounds and np.isfinite(max(bounds)) else {}
    extras |= (
        {"strata": list(data.names)} if model.needs == "strata" and isinstance(data, Strata) else {}
    )
    extras |= summary.extras
    if "N" in distributions:
        extras["minimum"] = distributions["N"].minimum(analysis.level)
    options = {f.name: getattr(analysis, f.name) for f in dataclasses.fields(analysis)[2:]}
    method = analysis.settings(ONE_FIT).method
    draws = {name: np.asarray(values) for name, values in output.draws.items()}
    return Fit(
        model,
        data,
        method,
        analysis.level,
        estimates,
        warnings,
        draws,
        distributions,
        extras,
        options,
        point,
    )
