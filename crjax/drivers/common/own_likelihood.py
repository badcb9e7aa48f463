"""What a user's likelihood does with the data, which shows in its traced program."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal

from crjax.drivers.common.arguments import on_host
from crjax.drivers.common.compiling import compiled, forget_programs, kind_of
from crjax.drivers.common.data import merged, pooled
from crjax.drivers.common.own_code import has_losses, states
from crjax.drivers.common.traces import trace_of
from crjax.inference.likelihood.model import Likelihood
from crjax.inference.likelihood.stated import (
    target_of,
)
from crjax.inference.models.model import Model
from crjax.types.data import Counts, Data, Histories, OneList
from crjax.types.status import Error

_OPTIONAL = ("covariates", "occasion_covariates", "effort")
_traces: dict[object, int] = {}


def _fields_used(model: Likelihood, data: Data) -> set[str]:
    """Those of the data on which the likelihood or a derived quantity depends."""

    def evaluate(data: Data, x: Array) -> object:
        target = target_of(model, data)
        params = target.coordinates.natural(x) | {"N": x[0]}
        return target.at(x), target.derived(params)

    def centre(data: Data) -> Array:
        return target_of(model, data).coordinates.centre()

    with jax.enable_x64(True):
        program = jax.make_jaxpr(evaluate)(data, jax.eval_shape(centre, data)).jaxpr
    needed = {one for one in program.outvars if not isinstance(one, Literal)}
    for equation in reversed(program.eqns):
        if needed.intersection(equation.outvars):
            needed.update(one for one in equation.invars if not isinstance(one, Literal))
    paths = (path for path, _ in jax.tree.leaves_with_path(data))
    return {path[0].name for path, one in zip(paths, program.invars, strict=False) if one in needed}


def what_it_states(model: Likelihood, data: Data) -> object:
    target = target_of(model, data)
    x = target.coordinates.centre()
    priors = {
        name: block.log_prior(target.coordinates.split(x)[name])
        for name, block in target.coordinates.blocks.items()
        if block.parameter.prior is not None
    }
    return target.at(x), target.estimands(x, target.seen), priors


def notice_changes(model: Model, data: Data) -> None:
    """A compiled program holds the globals that it was traced with, which a notebook may change."""
    if not isinstance(model, Likelihood):
        return
    with jax.enable_x64(True):
        trace = hash(trace_of(what_it_states, on_host(model), data))
    kind = kind_of((model, data))
    if _traces.setdefault(kind, trace) != trace:
        _traces.clear()
        _traces[kind] = trace
        forget_programs()


def without_unused(model: Model, data: Data) -> Data:
    """Checked data without the covariates or the effort that a likelihood ignores.

    A warning then says so, as for any other model.
    """
    if not isinstance(model, Likelihood) or model.keeps_strata:
        return data
    data = pooled(data)
    if not (given := [name for name in _OPTIONAL if vars(data).get(name) is not None]):
        return data
    fewer = data.replace(**dict.fromkeys(set(given) - _fields_used(model, data)))
    try:
        _fields_used(model, fewer)
    except Error:
        return data
    return merged(fewer) if isinstance(fewer, Histories | OneList) else fewer


def refuse_ignored_data(model: Model, data: Data) -> None:
    """A likelihood that overlooks the frequencies or the losses would be wrong in silence."""
    if not isinstance(model, Likelihood) or not isinstance(data, Counts | Histories | OneList):
        return
    used = _fields_used(model, data)
    has_frequencies = vars(data).get("frequencies") is not None
    if has_frequencies and used & {"patterns", "times"} and "frequencies" not in used:
        raise Error(
            f"{model.name}.log_likelihood does not use the frequencies, but a row may stand for "
            "any number of animals. Weight each row by the frequencies of data.weighted()"
        )
    ignores_losses = used & {"recaptured", "patterns"} and not used & {
        "at_large",
        "released",
        "lost",
    }
    if ignores_losses and has_losses(data) and not states(model, "accepts_losses"):
        raise Error(
            f"some animals were lost on capture, and {model.name}.log_likelihood takes no account "
            "of that. Let it use data.lost or data.counts().at_large, or set accepts_losses = True"
        )


def fault_of(model: Model, data: Data, in_a_batch: bool = False) -> str | None:
    """A mistake in the model's code that shows on these data, or on all of a batch of them."""
    if not model.capabilities.faults:
        return None
    found = compiled(_faults, brief=True)(on_host(model), data, in_a_batch=in_a_batch)
    return next((sentence for sentence, holds in found.items() if np.all(holds)), None)


def _faults(model: Model, data: Data, in_a_batch: bool) -> dict[str, Array]:
    faults: Any = model.capabilities.faults
    return (jax.vmap(faults) if in_a_batch else faults)(data)
