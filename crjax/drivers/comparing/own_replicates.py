"""Counts in the data, and in replicates of them from a fitted model's own `simulate`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.drivers.common.compiling import compiled
from crjax.drivers.common.own_simulation import like_for, likeliest, shapes_for
from crjax.drivers.fitting.result import Fit
from crjax.inference.checks.goodness import by_times
from crjax.inference.likelihood.model import Likelihood
from crjax.inference.likelihood.parameters import Params
from crjax.inference.likelihood.simulating import simulated
from crjax.inference.likelihood.stated import shapes_of
from crjax.inference.summary import pooled_chains
from crjax.types.data import Data, Histories, OneList
from crjax.updates.bits import numbered_keys, seeded_key

_REPLICATES = 500
_MOST_TIMES = 25
ByName = dict[str, np.ndarray]


def own_replicates(fit: Fit) -> tuple[ByName, ByName]:
    """The counts observed, and a row of them for each replicate. Those held fixed are left out."""
    seed, model, data, _, _ = fit.details.request.inputs
    assert isinstance(model, Likelihood)
    values = _values(fit, model, data)
    like = like_for(model, values, list(shapes_for(data, np.max(values.get("N", 0)))))
    cells = int(min(data.times.max() + 1, _MOST_TIMES)) if isinstance(data, OneList) else None
    found = compiled(_replicated, brief=True)(seed, model, values, like, data, cells=cells)
    observed, replicated = jax.device_get(found)
    return observed, {
        name: counts
        for name, counts in replicated.items()
        if name in observed and np.any(counts != observed[name])
    }


def _values(fit: Fit, model: Likelihood, data: Data) -> Params:
    """A row for each replicate: a posterior draw, or the maximum."""
    if not fit.draws:
        size = round(fit.estimates["N"]["estimate"]) if "N" in fit.estimates else None
        point = likeliest(model, data, size)
        return jax.tree.map(lambda x: np.repeat(x[None], _REPLICATES, 0), point)
    draws = pooled_chains(fit.draws)
    places = np.linspace(0, len(next(iter(draws.values()))) - 1, _REPLICATES).astype(int)
    if "N" in draws:
        # The far tail of N would ask for more rows than all the rest.
        places = places[draws["N"][places] <= 20 * np.median(draws["N"])]
    return {name: draws[name][places] for name in shapes_of(model, data)}


def _replicated(
    seed: Array, model: Likelihood, values: Params, like: Data, data: Data, cells: int | None
) -> tuple[Params, Params]:
    key_for = numbered_keys(seeded_key(seed))

    def one(row: tuple[Array, Params]) -> Params:
        number, params = row
        return _counts(simulated(model, key_for(number), params, like), cells)

    numbers = jnp.arange(len(next(iter(values.values()))), dtype=jnp.int32)
    return _counts(data, cells), jax.lax.map(one, (numbers, values))


def _counts(data: Data, cells: int | None) -> Params:
    if isinstance(data, OneList):
        return {"capture_frequencies": by_times(*data.weighted(), cells or _MOST_TIMES)}
    counts = data.counts()
    found = {"new_captures": counts.new}
    if counts.recaptured is not None:
        found["recaptures"] = counts.recaptured
    if isinstance(data, Histories):
        patterns, frequencies = data.weighted()
        found["capture_frequencies"] = by_times(patterns.sum(1), frequencies, data.occasions)
    return found
