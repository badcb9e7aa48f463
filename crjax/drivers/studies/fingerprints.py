"""What a study's code computes, so that a resume notices a change: in a user's own, or in ours."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from crjax.drivers.common.analysis import IN_A_STUDY, Analysis
from crjax.drivers.common.arguments import on_host
from crjax.drivers.common.own_code import has_own_code
from crjax.drivers.common.own_likelihood import what_it_states
from crjax.drivers.common.traces import text_of, trace_of
from crjax.drivers.studies import host
from crjax.drivers.studies.jobs import animals_for
from crjax.drivers.studies.sources import source_of
from crjax.drivers.studies.study import Study, describe, digest
from crjax.inference.designs.simulation import OwnDesign, Simulator
from crjax.inference.likelihood.model import Likelihood
from crjax.inference.models.model import Model
from crjax.inference.models.own_function import HOST, OwnEstimator
from crjax.inference.routes import summarise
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


def of_part(study: Study, designs: Sequence[str], analyses: Sequence[str]) -> Fingerprints:
    """Of only these, such as those that were stored before the study grew."""
    own = {name: study.analyses[name] for name in analyses}
    return _fingerprints(Study({name: study.designs[name] for name in designs}, own, 1))


class _Traceable:
    """`host.is_traceable` traces the function, so it is asked once for each shape of data."""

    def __init__(self) -> None:
        self._known: dict[object, bool] = {}

    def __call__(self, model: OwnEstimator, data: Data) -> bool:
        shapes, structure = jax.tree.flatten(data)
        if (kind := (id(model.function), structure, *shapes)) not in self._known:
            self._known[kind] = host.is_traceable(model, data)
        return self._known[kind]


def _fingerprints(study: Study) -> Fingerprints:
    """A digest is of the traced program, so it covers the functions and constants that it calls."""
    code, traceable = {}, _Traceable()
    with jax.enable_x64(True):
        key = jax.eval_shape(as_key, np.zeros(2, np.uint32))
        for name, design in study.designs.items():
            if has_own_code(design):
                forms = sorted({animals_for(one.model, design) for one in study.analyses.values()})
                traced = [trace_of(partial(design.replicate, animals=rows), key) for rows in forms]
                code[f"the design {name!r}"] = digest(traced).hex()
        for name, analysis in study.analyses.items():
            if has_own_code(analysis):
                designs = (study.designs[label] for label in sorted(study.designs))
                each = (_analysed(analysis, design, key, traceable) for design in designs)
                traced = [text for texts in each for text in texts]
                code[f"the analysis {name!r}"] = digest(traced).hex()
        return Fingerprints(_of_functions(study, key, traceable), code)


def _analysed(
    analysis: Analysis, design: Simulator, key: Array, traceable: _Traceable
) -> list[str]:
    simulate = partial(design.replicate, animals=animals_for(analysis.model, design))
    data, settings = jax.eval_shape(simulate, key).data, analysis.settings(IN_A_STUDY)

    def traced(model: Model) -> str:
        if isinstance(model, Likelihood) and type(model).step is Likelihood.step:
            # Its fields are constants here, since NumPyro orders the leaves of a prior by chance.
            return trace_of(partial(what_it_states, model), data)
        if isinstance(model, OwnEstimator):
            if settings.method == HOST or not traceable(model, data):
                return repr(source_of(model.function))
            return trace_of(partial(model.answer, level=settings.level), key, data)
        return trace_of(_what_it_does, key, model, data, settings)

    return [traced(on_host(model)) for model in _models(analysis) if has_own_code(model)]


def _what_it_does(key: Array, model: Model, data: Data, settings: Settings) -> object:
    """As little of our own code as can be, so that a new crjax changes few digests."""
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


def _of_functions(study: Study, key: Array, traceable: _Traceable) -> dict[str, str]:
    models = (study.analyses[name].model for name in sorted(study.analyses))
    plain = [model for model in models if isinstance(model, OwnEstimator) and not model.takes_level]
    found = {}
    for name, design in study.designs.items():
        traced = [jax.make_jaxpr(design.function)(key)] if isinstance(design, OwnDesign) else []
        if plain:
            animals = design.animals() if design.gives_covariates else 0
            data = jax.eval_shape(partial(design.replicate, animals=animals), key).data
            functions = [model.function for model in plain if traceable(model, data)]
            traced += [jax.make_jaxpr(function)(key, data) for function in functions]
        if traced:
            found[name] = digest([[text_of(one), describe(one.consts)] for one in traced]).hex()
    return found
