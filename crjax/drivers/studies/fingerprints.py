"""What a study's code computes, so that a resume notices a change: in a user's own, or in ours."""

import hashlib
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from crjax.drivers.common.analysis import IN_A_STUDY, Analysis
from crjax.drivers.common.arguments import on_host
from crjax.drivers.common.own_code import has_own_code
from crjax.drivers.studies.jobs import animals_for
from crjax.drivers.studies.study import Study, describe, digest
from crjax.inference.likelihood.model import Likelihood
from crjax.inference.likelihood.stated import (
    target_of,
)
from crjax.inference.models.estimators import OwnEstimator
from crjax.inference.models.model import Model
from crjax.inference.routes import summarise
from crjax.inference.simulation import OwnDesign, Simulator
from crjax.inference.summary import Settings
from crjax.types.data import Data
from crjax.updates.bits import as_key


class Fingerprints(NamedTuple):
    functions: dict[str, str]
    """By design, of all the plain functions that it involves. Formats 1 and 2 have only these."""
    code: dict[str, str]
    """Of each design and analysis that holds a user's class or function, by its place in words."""


def revisions(study: Study) -> dict[str, dict[str, int]]:
    """By analysis and model: the revision of the method that it uses."""

    def of(analysis: Analysis) -> dict[str, int]:
        method = analysis.settings(IN_A_STUDY).method
        return {model.name: model.revisions.get(method, 1) for model in _models(analysis)}

    return {name: of(analysis) for name, analysis in study.analyses.items()}


def _models(analysis: Analysis) -> tuple[Model, ...]:
    return analysis.model.members or (analysis.model,)


def is_all_ours(study: Study) -> bool:
    return not has_own_code([*study.designs.values(), *study.analyses.values()])


def has_own_classes(study: Study) -> bool:
    parts = [*study.designs.values(), *(analysis.model for analysis in study.analyses.values())]
    return has_own_code([part for part in parts if not isinstance(part, OwnDesign | OwnEstimator)])


def fingerprints(study: Study) -> Fingerprints:
    """A digest is of the traced program, so it covers the functions and constants that it calls."""
    code = {}
    with jax.enable_x64(True):
        key = jax.eval_shape(as_key, np.zeros(2, np.uint32))
        for name, design in study.designs.items():
            if has_own_code(design):
                forms = sorted({animals_for(one.model, design) for one in study.analyses.values()})
                traced = [_traced(partial(design.replicate, animals=rows), key) for rows in forms]
                code[f"the design {name!r}"] = digest(traced).hex()
        for name, analysis in study.analyses.items():
            if has_own_code(analysis):
                designs = (study.designs[label] for label in sorted(study.designs))
                traced = [text for design in designs for text in _analysed(analysis, design, key)]
                code[f"the analysis {name!r}"] = digest(traced).hex()
        return Fingerprints(_of_functions(study, key), code)


def _analysed(analysis: Analysis, design: Simulator, key: Array) -> list[str]:
    simulate = partial(design.replicate, animals=animals_for(analysis.model, design))
    data, settings = jax.eval_shape(simulate, key).data, analysis.settings(IN_A_STUDY)

    def traced(model: Model) -> str:
        if isinstance(model, Likelihood) and type(model).step is Likelihood.step:
            # Its fields are constants here, since NumPyro orders the leaves of a prior by chance.
            return _traced(partial(_what_it_states, model), data)
        return _traced(_what_it_does, key, model, data, settings)

    return [traced(on_host(model)) for model in _models(analysis) if has_own_code(model)]


def _what_it_does(key: Array, model: Model, data: Data, settings: Settings) -> object:
    """As little of our own code as can be, so that a new crjax changes few digests."""
    if isinstance(model, OwnEstimator):
        return model.function(key, data)
    if settings.method != "gibbs":
        return summarise(key, model, data, settings)
    state, info = model.step(key, model.init(key, data), data)
    return (
        model.adapt(state),
        model.record(state, data),
        info,
        model.status(data),
        model.sizes(data),
    )


def _what_it_states(model: Likelihood, data: Data) -> object:
    target = target_of(model, data)
    x = target.coordinates.centre()
    priors = {
        name: block.parameter.prior.log_prob(target.coordinates.natural(x)[name])
        for name, block in target.coordinates.blocks.items()
        if block.parameter.prior is not None
    }
    return target.at(x), target.estimands(x, target.seen), priors


def _traced(function: Callable[..., Any], *arguments: Any) -> str:
    # JAX would otherwise reuse the trace of a function whose globals have changed.
    traced = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    return _text(traced) + hashlib.sha256(b"".join(_constants(traced))).hexdigest()


def _text(traced: ClosedJaxpr) -> str:
    return re.sub(r"0x[0-9a-f]+| at \S+:\d+", "", str(traced))


def _constants(part: Any) -> Iterator[bytes]:
    """The text of a program leaves out its arrays."""
    if isinstance(part, ClosedJaxpr):
        yield from map(_as_bytes, part.consts)
        part = part.jaxpr
    if isinstance(part, Jaxpr):
        for equation in part.eqns:
            yield from (_as_bytes(x.val) for x in equation.invars if isinstance(x, Literal))
            yield from _constants(list(equation.params.values()))
    elif isinstance(part, list | tuple):
        for item in part:
            yield from _constants(item)


def _as_bytes(value: Any) -> bytes:
    is_key = isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()


def _of_functions(study: Study, key: Array) -> dict[str, str]:
    models = (study.analyses[name].model for name in sorted(study.analyses))
    functions = [model.function for model in models if isinstance(model, OwnEstimator)]
    found = {}
    for name, design in study.designs.items():
        traced = [jax.make_jaxpr(design.function)(key)] if isinstance(design, OwnDesign) else []
        if functions:
            animals = design.animals() if design.gives_covariates else 0
            data = jax.eval_shape(partial(design.replicate, animals=animals), key).data
            traced += [jax.make_jaxpr(function)(key, data) for function in functions]
        if traced:
            found[name] = digest([[_text(one), describe(one.consts)] for one in traced]).hex()
    return found
