"""The options of an analysis, under the same names on the command line and in study files."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, create_model

from crjax.catalogue import FAMILIES
from crjax.drivers.common.analysis import Analysis
from crjax.drivers.common.arguments import look_up, suggestion
from crjax.drivers.common.registry import MODELS
from crjax.drivers.common.specs import N_PRIORS, P_PRIORS, parse_bounds, parse_prior
from crjax.drivers.comparing.selection import Selection
from crjax.inference.models.family import Option
from crjax.inference.models.model import Model
from crjax.types.priors import Tabulated
from crjax.types.pytree import fields_of, has_default
from crjax.types.status import Error

Schema = TypeVar("Schema", bound=BaseModel)
SomeModel = TypeVar("SomeModel", bound=Model)
Given = dict[str, Any]
"""Values by the name of their option."""
_Spec = str | list[str]

_ALL = [
    Option("method", str, "auto, exact, importance, gibbs, mle or moments.", "NAME"),
    Option(
        "p_prior",
        _Spec,
        "Prior on capture: beta:A,B, logit-normal:MU,SIGMA, hier-beta:RATE or "
        "hier-logit-normal:ETA,TAU,SIGMA, where SIGMA may be half-normal:SCALE.",
        "SPEC",
        sets="p",
    ),
    Option("recapture_prior", _Spec, "Prior on recapture: beta:A,B.", "SPEC", sets="recapture"),
    Option(
        "n_prior",
        _Spec,
        "Prior on N: flat, power:DELTA, poisson:MEAN; for births, growth:TYPICAL; for "
        "sequential, grid:LOW,HIGH,POINTS.",
        "SPEC",
        sets="N",
    ),
    Option("n_max", str | int, "Bound on N: a whole number, or seen+K.", "BOUND", sets="N"),
    *(option for family in FAMILIES for option in family.options),
    Option("level", float, "Probability of the intervals; by default 0.95.", "P"),
    Option("interval", str, "Kind of interval, where a method has several.", "NAME"),
    Option("chains", int, "Number of chains.", "K"),
    Option("draws", int, "Draws kept from each chain.", "K"),
    Option("warmup", int, "Sweeps before the first draw.", "K"),
    Option("thin", int, "Sweeps for each draw.", "K"),
    Option("seed", int, "Seed of the random numbers; by default 0.", "K"),
    Option("device", str, "cpu, gpu, or auto, which takes a GPU for large batches.", "NAME"),
]
OPTIONS = {option.name: option for option in _ALL}
STRICT = ConfigDict(extra="forbid", strict=True)
_FIELDS: dict[str, Any] = {option.name: (option.type | None, None) for option in _ALL}
_Schema = create_model("Options", __config__=STRICT, **_FIELDS)


class Split(NamedTuple):
    of_model: Given
    of_analysis: Given


def flag_of(option: str) -> str:
    return f"--{option.replace('_', '-')}"


def validated(schema: type[Schema], values: Given, also: tuple[str, ...] = ()) -> Schema:
    """The values as `schema` has them; the first fault becomes an `Error`."""
    try:
        return schema.model_validate(values)
    except ValidationError as problems:
        faults = problems.errors()
    unknown = [fault for fault in faults if fault["type"] == "extra_forbidden"]
    fault, *_ = unknown or faults
    key, *_ = fault["loc"]
    if unknown:
        raise Error(f"unknown key {key!r}. {suggestion(key, [*schema.model_fields, *also])}")
    if fault["type"] == "missing":
        raise Error(f"the key {key!r} is missing")
    raise Error(f"{key} = {fault['input']!r}: {fault['msg'].lower()}")


def split_options(values: Given) -> Split:
    given = validated(_Schema, values, also=("model",)).model_dump(exclude_none=True)
    of_model = {name: value for name, value in given.items() if OPTIONS[name].sets}
    return Split(of_model, {name: value for name, value in given.items() if name not in of_model})


def build_model(kind: type[SomeModel], given: Given, preset: Mapping[str, Any] = {}) -> SomeModel:
    """The model with the fields that these options set; others are `preset`, or its defaults."""
    fields = fields_of(kind)
    values = dict(preset)
    for name, value in given.items():
        option = OPTIONS[name]
        if option.sets not in fields:
            raise Error(f"{kind.name} does not take {name} ({flag_of(name)})")
        if name != "n_max":
            values[option.sets] = _parsed(option, value)
    if "n_max" in given:
        prior = values.get("N", fields["N"].default)
        if isinstance(prior, Tabulated):
            raise Error("a grid has its own upper end; leave out n_max")
        values["N"] = prior.replace(**parse_bounds(given["n_max"]))
    required = {name for name, field in fields.items() if not has_default(field)}
    for option in OPTIONS.values():
        if option.sets in required - set(values):
            raise Error(f"{kind.name} needs {option.name} ({flag_of(option.name)})")
    return kind(**values)


def _parsed(option: Option, value: Any) -> object:
    if option.parse:
        return option.parse(value)
    if option.name.endswith("_prior"):
        return parse_prior(value, N_PRIORS if option.sets == "N" else P_PRIORS)
    return value


def build_selection(of_model: Given, names: object = None) -> Selection:
    """The eight closed models, or those named, under the priors that these options give."""
    selection = build_model(Selection, of_model)
    if names is None:
        return selection
    if not isinstance(names, list):
        raise Error(f'models must be a list such as ["M0", "Mt"], not {names!r}')
    return selection.replace(models=[look_up(name, MODELS, "model") for name in names])


def build_analysis(model: str, values: Given, preset: Mapping[str, Any] = {}) -> Analysis:
    if str(model).lower() == Selection.name:
        of_model, of_analysis = split_options({k: v for k, v in values.items() if k != "models"})
        return Analysis(build_selection(of_model, values.get("models")), **of_analysis)
    of_model, of_analysis = split_options(values)
    kind = look_up(model, MODELS, "model")
    analysis = Analysis(build_model(kind, of_model, preset), **of_analysis)
    priors = [name for name in of_model if name.endswith("_prior") or name == "n_max"]
    priors += [name for name in of_model if name.endswith("_sd")]
    if priors and analysis.method.lower() in ("mle", "moments"):
        raise Error(f"{analysis.method} uses no prior or bound; leave out {' and '.join(priors)}")
    return analysis
