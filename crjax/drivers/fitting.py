"""Fit one model to data that a user holds."""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.drivers.analysis import MOST_KEPT, ONE_FIT, Analysis, sweeps
from crjax.drivers.assembling import Output, assemble
from crjax.drivers.compiling import compiled
from crjax.drivers.results import Fit
from crjax.drivers.tabulated import TABLE_ENDS, tabulate
from crjax.drivers.validation import checked, suited
from crjax.inference.criteria import criteria
from crjax.inference.diagnostics import diagnose
from crjax.inference.exact import exact
from crjax.inference.selection import Selection
from crjax.inference.summary import (
    Settings,
    chain_summary,
    exact_parts,
    point_estimate,
    posterior_summary,
    sample_chains,
)
from crjax.models.base import Model
from crjax.types.data import Data
from crjax.types.pytree import cast
from crjax.types.status import Error
from crjax.updates.bits import seeded_key

_BATCH = 256
_BRIEF_WORK = 5e6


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
    """Estimate N from one data set. Raises `Error` if it cannot, with the remedy.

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
                results[index] = assemble(jobs[index][0], data, output)
        except Error as problem:
            results |= {index: problem for index, *_ in group}
    return [results[index] for index in range(len(jobs))]


def _run(batch: list[Any]) -> Iterator[Output]:
    _, model, (data, _), settings = batch[0]
    kept = settings.chains * settings.draws * (2 * data.occasions + 1)
    if kept > MOST_KEPT:
        raise Error(
            f"these chains and draws would keep {kept:,} numbers, past the limit of "
            f"{MOST_KEPT:,}. Ask for fewer, and thin them (--thin)"
        )
    work = len(batch) * data.occasions * model._work(settings.method) * (sweeps(settings) or 3000)
    brief = work < _BRIEF_WORK
    # A long run of a sampler is worth the check: float32 compiles and runs twice as fast.
    suits = lambda *inputs: compiled(_suits_float32, brief=True)(*inputs)
    single = not brief and sweeps(settings) > 0 and all(suits(job[1], job[2][0]) for job in batch)
    if len(batch) == 1:
        yield jax.device_get(compiled(_compute, ("single",), brief)(*batch[0], single=single))
        return
    lanes = max(min(len(batch), _BATCH, MOST_KEPT // (4 * kept)), 1)
    for start in range(0, len(batch), lanes):
        part = batch[start : start + lanes]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(part * lanes)[:lanes])
        outputs = jax.device_get(
            compiled(_compute_many, ("single",), brief)(*stacked, single=single)
        )
        for lane in range(len(part)):
            yield jax.tree.map(functools.partial(np.take, indices=lane, axis=0), outputs)


def _compute(
    seed: Array, model: Model, both: tuple[Data, Data | None], settings: Settings, single: bool
) -> Output:
    """`both` holds the data as the model needs them and, if criteria are wanted, as given."""
    data, given = both
    output = _posterior(seeded_key(seed), model, data, settings, given is not None, single)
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
    brief = fit.data.occasions * fit.model._work("exact") < 50
    return jax.device_get(compiled(_fresh_draws, brief=brief)(*inputs))


def _fresh_draws(seed: Array, model: Model, data: Data, settings: Settings) -> dict[str, Array]:
    return _exact_draws(seeded_key(seed), exact(model, data), settings)


def _exact_draws(key: Array, posterior: Any, settings: Settings) -> dict[str, Array]:
    drawn = posterior.draws(key, settings.chains * settings.draws)
    return {name: x.reshape(settings.chains, -1, *x.shape[1:]) for name, x in drawn.items()}


def _posterior(
    key: Array, model: Model, data: Data, settings: Settings, with_draws: bool, single: bool
) -> Output:
    if settings.method == "gibbs":
        chains = sample_chains(
            key, *cast((model, data), np.float32 if single else np.float64), settings
        )
        chains = chains._replace(draws=cast(chains.draws, np.float64))
        summary = chain_summary(chains, model, data, settings)
        return Output(summary, model.tails(data), chains.draws, _diagnose_all(chains.draws), {}, {})
    if settings.method != "exact":
        return Output(point_estimate(model, key, data, settings), {}, {}, {}, {}, {})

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
    return Output(summary, model.tails(data), draws, {}, tables, betas)


def _compute_many(*inputs: Any, single: bool) -> Output:
    return jax.vmap(functools.partial(_compute, single=single))(*inputs)


def _suits_float32(model: Model, data: Data) -> Array:
    return model.suits_float32(data)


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
