"""The part of a fit that runs on the device, and how it is batched and compiled."""

import functools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.drivers.common.analysis import MOST_KEPT, work_of
from crjax.drivers.common.compiling import compiled
from crjax.drivers.fitting.checks import Inputs, Request
from crjax.drivers.fitting.tabulated import TABLE_ENDS, Table, tabulate
from crjax.inference.criteria import criteria, with_criteria
from crjax.inference.diagnostics import diagnose_each
from crjax.inference.limits import Tail
from crjax.inference.posterior import ExactPosterior
from crjax.inference.routes import exact, point_route, suits_float32
from crjax.inference.sampling import sample_chains
from crjax.inference.summary import Summary, chain_summary, pooled_chains, posterior_summary
from crjax.types.priors import Beta
from crjax.types.pytree import cast
from crjax.types.status import Error
from crjax.updates.bits import seeded_key

_BATCH = 256
_BRIEF_WORK = 5e6
_STRETCHES = 40
"""Ten for each of four chains, which leaves them long enough to be independent."""


class Output(NamedTuple):
    summary: Summary
    tails: dict[str, Tail] = {}
    draws: dict[str, Array] = {}
    diagnostics: dict[str, dict[str, Array]] = {}
    tables: dict[str, Table] = {}
    """The exact cdf of each size."""
    betas: dict[str, Beta] = {}
    """The law of each probability, between each two sizes of the table."""


def _compute(inputs: Inputs, in_float32: bool) -> Output:
    seed, model, data, settings, _ = inputs
    key = seeded_key(jnp.asarray(seed))
    if settings.method == "exact":
        output = _exact(key, inputs)
    elif settings.method == "gibbs":
        output = _gibbs(key, inputs, in_float32)
    else:
        output = Output(point_route(model).estimate(key, data, settings))
    return _with_criteria(output, inputs)


def _exact(key: Array, inputs: Inputs) -> Output:
    _, model, data, settings, for_criteria = inputs
    posterior = exact(model, data)
    sizes = posterior.moments(jnp.append(settings.levels, TABLE_ENDS))
    *_, low, high = sizes["N"].quantiles
    table = tabulate(posterior, low, high)
    needs_draws = posterior.needs_draws or for_criteria is not None
    return Output(
        posterior_summary(sizes, model.sizes(data), posterior.status),
        tails=model.tails(data),
        draws=_as_chains(key, posterior, inputs) if needs_draws else {},
        tables={"N": table},
        betas=posterior.conditionals(table.middles),
    )


def _gibbs(key: Array, inputs: Inputs, in_float32: bool) -> Output:
    _, model, data, settings, _ = inputs
    dtype = np.float32 if in_float32 else np.float64
    chains = sample_chains(key, cast(model, dtype), cast(data, dtype), settings)
    draws = cast(chains.draws, np.float64)
    summary = chain_summary(draws, model.sizes(data), chains.status, settings)
    return Output(summary, model.tails(data), draws, diagnose_each(draws))


def _with_criteria(output: Output, inputs: Inputs) -> Output:
    if inputs.for_criteria is None:
        return output
    values, deviances = criteria(inputs.model, inputs.for_criteria, pooled_chains(output.draws))
    used = len(deviances) // _STRETCHES * _STRETCHES
    means = deviances[:used].reshape(_STRETCHES, -1).mean(1)
    values["posterior_aic_mcse"] = means.std(ddof=1) / _STRETCHES**0.5
    return output._replace(summary=with_criteria(output.summary, values))


def _as_chains(key: Array, posterior: ExactPosterior, inputs: Inputs) -> dict[str, Array]:
    chains, draws = inputs.settings.chains, inputs.settings.draws
    drawn = posterior.draws(key, chains * draws)
    return {name: x.reshape(chains, draws, *x.shape[1:]) for name, x in drawn.items()}


def run(requests: Mapping[int, Request]) -> Iterator[tuple[int, Output | Error]]:
    """The output of each request, by its number."""
    alike: dict[object, dict[int, Inputs]] = defaultdict(dict)
    for number, request in requests.items():
        leaves, structure = jax.tree.flatten(request.inputs)
        alike[structure, *map(np.shape, leaves)][number] = request.inputs
    for batch in alike.values():
        try:
            outputs = _run_alike(list(batch.values()))
            yield from zip(batch, outputs, strict=True)
        except Error as problem:
            yield from ((number, problem) for number in batch)


def _run_alike(batch: list[Inputs]) -> Iterator[Output]:
    first = batch[0]
    sweeps = first.settings.sweeps
    work = len(batch) * first.data.occasions * work_of(first.model, first.settings)
    brief = work * (sweeps or 3000) < _BRIEF_WORK
    # A long run of a sampler is worth the check: float32 compiles and runs twice as fast.
    long_run = not brief and sweeps > 0
    suits = compiled(suits_float32, brief=True)
    in_float32 = long_run and all(suits(inputs.model, inputs.data) for inputs in batch)

    if len(batch) == 1:
        compute = compiled(_compute, ("in_float32",), brief)
        yield jax.device_get(compute(first, in_float32=in_float32))
        return
    compute = compiled(_compute_many, ("in_float32",), brief)
    lanes = max(min(len(batch), _BATCH, MOST_KEPT // (4 * first.kept)), 1)
    for start in range(0, len(batch), lanes):
        part = batch[start : start + lanes]
        filled = [part[lane % len(part)] for lane in range(lanes)]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *filled)
        outputs = jax.device_get(compute(stacked, in_float32=in_float32))
        for lane in range(len(part)):
            yield jax.tree.map(functools.partial(np.take, indices=lane, axis=0), outputs)


def _compute_many(inputs: Inputs, in_float32: bool) -> Output:
    return jax.vmap(functools.partial(_compute, in_float32=in_float32))(inputs)


def independent_draws(inputs: Inputs) -> dict[str, np.ndarray]:
    """From an exact posterior, shaped as chains."""
    brief = inputs.data.occasions * work_of(inputs.model, inputs.settings) < 50
    return jax.device_get(compiled(_independent_draws, brief=brief)(inputs))


def _independent_draws(inputs: Inputs) -> dict[str, Array]:
    key = seeded_key(jnp.asarray(inputs.seed))
    return _as_chains(key, exact(inputs.model, inputs.data), inputs)
