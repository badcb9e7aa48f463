"""Fit one model to data that a user holds."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.drivers import messages
from crjax.drivers.analysis import ONE_FIT, Analysis, sweeps
from crjax.drivers.compiling import compiled
from crjax.drivers.mixed_betas import summarise_betas
from crjax.drivers.results import Fit, plain
from crjax.drivers.tabulated import TABLE_ENDS, Distribution, from_cdf, from_draws, peak, tabulate
from crjax.drivers.validation import checked, suited
from crjax.inference.criteria import criteria
from crjax.inference.diagnostics import diagnose
from crjax.inference.exact import exact
from crjax.inference.selection import Selection
from crjax.inference.summary import (
    Settings,
    Summary,
    chain_summary,
    exact_parts,
    point_estimate,
    posterior_summary,
    sample_chains,
)
from crjax.models.base import Model, Tail
from crjax.types.data import Data, Strata
from crjax.types.status import Error, Status

MOST_KEPT = 200_000_000
"""Numbers that one fit may keep: chains times draws times quantities."""
_BATCH = 256
_BRIEF_WORK = 3e6
_COLUMNS = ("estimate", "lower", "upper", "mean", "sd")


def fit(
    model: Model,
    data: Data,
    method: str = "auto",
    *,
    level: float = 0.95,
    interval: str | None = None,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    seed: int = 0,
) -> Fit:
    """Estimate N from one data set, in float64. Raises `Error` if it cannot, with the remedy.

    Args:
        method: "exact", "gibbs", "mle" or "moments"; "auto" takes the first that the model has.
        level: the probability of the intervals.
        interval: for a method with a choice, such as "profile", "log-normal" or "wald" for "mle".
        chains: for "gibbs", by default 4.
        draws: kept from each chain, by default 2,500.
        warmup: sweeps before the first draw, by default 500.
        thin: sweeps for each draw, by default 1. Models that mix slowly have larger defaults.
        seed: the same seed gives the same result.
    """
    sampler = {"chains": chains, "draws": draws, "warmup": warmup, "thin": thin}
    analysis = Analysis(model, method, level=level, interval=interval, seed=seed, **sampler)
    return fit_analysis(analysis, data)


def fit_analysis(analysis: Analysis, data: Data) -> Fit:
    (result,) = fit_batch([(analysis, data)])
    if isinstance(result, Error):
        raise result
    return result


def fit_batch(
    jobs: Sequence[tuple[Analysis, Data]], with_criteria: bool = False
) -> list[Fit | Error]:
    """Each job's fit or its failure. Jobs of one structure share a compiled call."""
    results: dict[int, Fit | Error] = {}
    alike = defaultdict(list)
    for index, (analysis, data) in enumerate(jobs):
        try:
            if isinstance(analysis.model, Selection):
                raise Error("several models at once are fitted by compare")
            data = checked(data)
            inputs = (
                np.int64(analysis.seed),
                analysis.traced_model(),
                (suited(analysis.model, data), data if with_criteria else None),
                analysis.settings(ONE_FIT),
            )
        except Error as problem:
            results[index] = problem
            continue
        leaves, structure = jax.tree.flatten(inputs)
        alike[structure, *map(np.shape, leaves)].append((index, data, inputs))
    for group in alike.values():
        try:
            outputs = _run([inputs for *_, inputs in group])
            for (index, data, _), output in zip(group, outputs, strict=True):
                results[index] = _assemble(jobs[index][0], data, output)
        except Error as problem:
            results |= {index: problem for index, *_ in group}
    return [results[index] for index in range(len(jobs))]


class _Output(NamedTuple):
    summary: Summary
    tails: dict[str, Tail]
    draws: dict[str, Array]
    diagnostics: dict[str, dict[str, Array]]
    tables: dict[str, tuple[Array, Array]]
    betas: dict[str, tuple[Array, Array]]


def _run(batch: list[Any]) -> Iterator[_Output]:
    _, model, (data, _), settings = batch[0]
    kept = settings.chains * settings.draws * (2 * data.occasions + 1) * bool(sweeps(settings))
    if kept > MOST_KEPT:
        raise Error(
            f"these chains and draws would keep {kept:,} numbers, past the limit of "
            f"{MOST_KEPT:,}. Ask for fewer, and thin them (--thin)"
        )
    cells = max(np.size(leaf) for leaf in jax.tree.leaves(data))
    work = len(batch) * cells * model.effort(settings.method) * (sweeps(settings) or 3000)
    brief = work < _BRIEF_WORK
    if len(batch) == 1:
        yield jax.device_get(compiled(_compute, brief=brief)(*batch[0]))
        return
    lanes = max(min(len(batch), _BATCH, MOST_KEPT // max(4 * kept, 1)), 1)
    for start in range(0, len(batch), lanes):
        part = batch[start : start + lanes]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(part * lanes)[:lanes])
        outputs = jax.device_get(compiled(_compute_many, brief=brief)(*stacked))
        for lane in range(len(part)):
            yield jax.tree.map(functools.partial(np.take, indices=lane, axis=0), outputs)


def _compute(
    seed: Array, model: Model, both: tuple[Data, Data | None], settings: Settings
) -> _Output:
    """`both` holds the data as the model needs them and, if criteria are wanted, as given."""
    data, given = both
    output = _posterior(
        jax.random.key(seed, impl="threefry2x32"), model, data, settings, given is not None
    )
    if given is None:
        return output
    values, deviances = criteria(model, given, jax.tree.map(jnp.concatenate, output.draws))
    # Ten stretches of each chain are long enough to be independent.
    stretches = deviances[: len(deviances) // 40 * 40].reshape(40, -1).mean(1)
    values["posterior_aic_mcse"] = stretches.std(ddof=1) / 40**0.5
    flags = output.summary.flags | {
        "negative_pd": (values["pd_mean"] < 0) | (values["pd_median"] < 0)
    }
    return output._replace(summary=output.summary._replace(flags=flags, extras=values))


def posterior_draws(fit: Fit) -> dict[str, np.ndarray]:
    """The draws of a Bayesian fit; an exact one that has none makes independent ones."""
    if fit.draws:
        return fit.draws
    if fit.method != "exact":
        raise Error(f"a fit by {fit.method} has no posterior")
    analysis = Analysis(fit.model, fit.method, **fit._options)
    inputs = (
        np.int64(analysis.seed),
        analysis.traced_model(),
        suited(fit.model, fit.data),
        analysis.settings(ONE_FIT),
    )
    brief = fit.data.occasions * fit.model.effort("exact") < 50
    return jax.device_get(compiled(_fresh_draws, brief=brief)(*inputs))


def _fresh_draws(seed: Array, model: Model, data: Data, settings: Settings) -> dict[str, Array]:
    return _exact_draws(jax.random.key(seed, impl="threefry2x32"), exact(model, data), settings)


def _exact_draws(key: Array, posterior: Any, settings: Settings) -> dict[str, Array]:
    drawn = posterior.draws(key, settings.chains * settings.draws)
    return {name: x.reshape(settings.chains, -1, *x.shape[1:]) for name, x in drawn.items()}


def _posterior(
    key: Array, model: Model, data: Data, settings: Settings, with_draws: bool
) -> _Output:
    if settings.method == "gibbs":
        chains = sample_chains(key, model, data, settings)
        summary = chain_summary(chains, model, data, settings)
        return _Output(
            summary, model.tails(data), chains.draws, _diagnose_all(chains.draws), {}, {}
        )
    if settings.method != "exact":
        return _Output(point_estimate(model, key, data, settings), {}, {}, {}, {}, {})

    posterior = exact(model, data)
    parts = exact_parts(posterior, jnp.append(settings.levels, TABLE_ENDS))
    summary = posterior_summary(parts, model.sizes(data), posterior.status)
    tables = {name: tabulate(n, *parts[name][2][-2:]) for name, n in posterior.sizes().items()}
    draws, betas = {}, {}
    if hasattr(posterior, "conditionals"):
        sizes = tables["N"][0]
        betas = posterior.conditionals(0.5 * (sizes[:-1] + 1 + sizes[1:]))
    if with_draws or getattr(posterior, "needs_draws", False):
        draws = _exact_draws(key, posterior, settings)
    return _Output(summary, model.tails(data), draws, {}, tables, betas)


_compute_many = jax.vmap(_compute)


def _diagnose_all(draws: dict[str, Array]) -> dict[str, dict[str, Array]]:
    """In one call, which compiles once."""
    columns = [values.reshape(*values.shape[:2], -1) for values in draws.values()]
    found = diagnose(jnp.concatenate(columns, 2))._asdict()
    ends = np.cumsum([column.shape[2] for column in columns])
    return {
        name: {
            k: x[end - column.shape[2] : end].reshape(values.shape[2:]) for k, x in found.items()
        }
        for (name, values), column, end in zip(draws.items(), columns, ends, strict=True)
    }


def _summarise_draws(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    pooled = draws.reshape(-1, *draws.shape[2:])
    levels = [0.5, (1 - level) / 2 - 1e-12, (1 + level) / 2 - 1e-12]
    quantiles = np.quantile(pooled, np.clip(levels, 0, 1), 0, method="inverted_cdf")
    with np.errstate(all="ignore"):
        return dict(zip(_COLUMNS, [*quantiles, pooled.mean(0), pooled.std(0, ddof=1)], strict=True))


def elements(model: Model, name: str, shape: tuple[int, ...]) -> list[tuple[str, tuple[int, ...]]]:
    """The label and the index of each element of a recorded quantity."""
    return list(zip(model.labels(name, shape), np.ndindex(shape), strict=True))


def _estimates(model: Model, output: _Output, level: float) -> dict[str, dict[str, Any]]:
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
    found |= output.summary.estimates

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


def _distributions(model: Model, output: _Output) -> dict[str, Distribution]:
    found = {}
    for name in output.summary.estimates if output.tails else ():
        for label, index in elements(
            model, name, np.shape(output.summary.estimates[name]["estimate"])
        ):
            if name in output.tables:
                found[label] = from_cdf(*(np.asarray(x)[:, *index] for x in output.tables[name]))
            else:
                found[label] = from_draws(np.asarray(output.draws[name])[:, :, *index])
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


def _assemble(analysis: Analysis, data: Data, output: _Output) -> Fit | Error:
    model, summary = analysis.model, output.summary
    if summary.status != Status.OK:
        for tail in output.tails.values():
            if (
                not model.outside_marks
                and np.max(tail.bound) < data.seen
                and tail is output.tails["N"]
            ):
                return Error(
                    f"the bound on N, {np.max(tail.bound):.0f}, is below the {data.seen:.0f} animals seen"
                )
        return messages.failure(model, int(summary.status))
    estimates, distributions = (
        _estimates(model, output, analysis.level),
        _distributions(model, output),
    )
    for label in distributions if output.tables else ():
        estimates[label] |= plain(peak(distributions[label], analysis.level))
    flags = {code: bool(on) for code, on in summary.flags.items() if code != "unconverged"}
    warnings = _convergence(estimates, distributions) + messages.model_warnings(model, flags)
    warnings += messages.tail_warnings(output.tails) if output.tails else []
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
    )
