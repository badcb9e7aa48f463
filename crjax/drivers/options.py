"""The options of an analysis, under the same names on the command line and in study files."""

import dataclasses
import inspect
import json
import re
from typing import Annotated, Any, TypeVar

import jax
import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from crjax.drivers.analysis import Analysis
from crjax.drivers.catalogue import MODELS, N_PRIORS, P_PRIORS
from crjax.drivers.validation import check_rules, look_up, suggestion
from crjax.inference.selection import Selection
from crjax.inference.shadow import Shadow
from crjax.models.base import Model
from crjax.types.priors import Tabulated
from crjax.types.status import Error

Schema = TypeVar("Schema", bound=BaseModel)
Spec = str | list[str] | None


def _option(description: str, metavar: str, sets: str | None = None) -> Any:
    """`sets` names a field of the model; without it the option is a field of `Analysis`."""
    return Field(description=description, json_schema_extra={"metavar": metavar, "sets": sets})


class Options(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    method: Annotated[str | None, _option("auto, exact, gibbs, mle or moments.", "NAME")] = None
    p_prior: Annotated[
        Spec,
        _option(
            "Prior on capture: beta:A,B, logit-normal:MU,SIGMA, hier-beta:RATE or "
            "hier-logit-normal:ETA,TAU,SIGMA, where SIGMA may be half-normal:SCALE.",
            "SPEC",
            "p",
        ),
    ] = None
    recapture_prior: Annotated[
        Spec, _option("Prior on recapture: beta:A,B.", "SPEC", "recapture")
    ] = None
    n_prior: Annotated[
        Spec,
        _option(
            "Prior on N: flat, power:DELTA, poisson:MEAN or, for sequential, grid:LOW,HIGH,POINTS.",
            "SPEC",
            "N",
        ),
    ] = None
    n_max: Annotated[
        str | int | None, _option("Bound on N: a whole number, or seen+K.", "BOUND", "N")
    ] = None
    by_occasion: Annotated[
        bool | None, _option("stratified: let capture vary by occasion.", "", "by_occasion")
    ] = None
    weight_prior: Annotated[
        Spec, _option("Mixtures: prior on class weights, beta:A,B.", "SPEC", "weight")
    ] = None
    classes: Annotated[
        int | None, _option("Mixtures: number of classes; by default 2.", "K", "classes")
    ] = None
    sampling: Annotated[
        str | None, _option("sequential: binomial, hypergeometric or inverse.", "NAME", "sampling")
    ] = None
    shadow_rate: Annotated[
        str | float | None,
        _option(
            "shadow: the rate, or the share with a match as animals:SHARE or profiles:SHARE.",
            "LAMBDA",
            "shadow_rate",
        ),
    ] = None
    level: Annotated[
        float | None, _option("Probability of the intervals; by default 0.95.", "P")
    ] = None
    interval: Annotated[
        str | None, _option("Kind of interval, where a method has several.", "NAME")
    ] = None
    chains: Annotated[int | None, _option("Number of chains.", "K")] = None
    draws: Annotated[int | None, _option("Draws kept from each chain.", "K")] = None
    warmup: Annotated[int | None, _option("Sweeps before the first draw.", "K")] = None
    thin: Annotated[int | None, _option("Sweeps for each draw.", "K")] = None
    seed: Annotated[int | None, _option("Seed of the random numbers; by default 0.", "K")] = None


def option_detail(name: str, detail: str) -> Any:
    extra: Any = Options.model_fields[name].json_schema_extra
    return extra[detail]


def validated(schema: type[Schema], values: Any, also: tuple[str, ...] = ()) -> Schema:
    """The values as `schema` has them; the first fault becomes an `Error`."""
    try:
        return schema.model_validate(values)
    except ValidationError as problems:
        faults = problems.errors()
        fault = next((f for f in faults if f["type"] == "extra_forbidden"), faults[0])
        key = fault["loc"][0]
        if fault["type"] == "extra_forbidden":
            raise Error(
                f"unknown key {key!r}. {suggestion(key, [*schema.model_fields, *also])}"
            ) from None
        if fault["type"] == "missing":
            raise Error(f"the key {key!r} is missing") from None
        raise Error(f"{key} = {fault['input']!r}: {fault['msg'].lower()}") from None


def parse_prior(spec: str | list[str], known: dict[str, Any]) -> Any:
    """A prior from "beta:2,5", "beta:[1,2],5", or a list with one such text for each occasion."""
    if isinstance(spec, list):
        parts = [parse_prior(one, known) for one in spec]
        if len({jax.tree.structure(part) for part in parts}) != 1:
            raise Error(f"a list of priors needs one or more, all of one kind, not {spec}")
        return jax.tree.map(lambda *values: np.array(values), *parts)

    name, _, text = spec.partition(":")
    kind = look_up(name, known, "prior")
    fields = [p for p in inspect.signature(kind).parameters.values() if p.kind != p.KEYWORD_ONLY]
    form = f"{name}:{','.join(field.name.upper() for field in fields)}".rstrip(":")
    text = "0" if text.strip() == "flat" else text
    text, unknown, scale = text.lower().partition("half-normal:")
    try:
        text, named = (text.rstrip(", "), {"sigma_scale": float(scale)}) if unknown else (text, {})
        number = r"[^\s,\[\]]+"
        values = json.loads("[" + re.sub(number, lambda m: json.dumps(float(m[0])), text) + "]")
        prior = kind(*values, **named)
    except Error:
        raise
    except (TypeError, ValueError):
        raise Error(f"cannot read the prior {spec!r}; write it as {form}, with numbers") from None
    check_rules(prior)
    return prior


def spec(value: Any) -> str:
    """A prior or a number as an option would give it."""
    names = {kind: name for name, kind in (P_PRIORS | N_PRIORS).items()}
    if isinstance(value, Tabulated):
        kind = "grid" if value.weights is None else "table"
        return f"{kind}:{value.sizes[0]:.0f},{value.sizes[-1]:.0f},{len(value.sizes)}"
    if type(value) not in names:
        return (
            f"[{','.join(map(spec, value))}]"
            if np.ndim(value)
            else f"{value:g}"
            if isinstance(value, float | np.ndarray)
            else str(value)
        )
    prefixes = {"sigma_scale": "half-normal:"}
    given = {name: x for name, x in vars(value).items() if x is not None}
    bounds = {
        "seen+" * (name != "max"): given.pop(name)
        for name in ("max", "max_unseen")
        if name in given
    }
    text = ",".join(prefixes.get(name, "") + spec(x) for name, x in given.items())
    limits = [f" up to {start}{spec(x)}" for start, x in bounds.items() if np.any(np.isfinite(x))]
    return f"{names[type(value)]}:{text}".rstrip(":") + "".join(limits)


def _bounds(n_max: str | int) -> dict[str, float]:
    text = str(n_max).replace(" ", "").lower()
    try:
        value = float(text.removeprefix("seen+"))
    except ValueError:
        value = np.nan
    if not (value >= 0 and (value.is_integer() or value == np.inf)):
        raise Error(
            f"n_max must be a whole number or seen+K, such as 5000 or seen+800, not {n_max!r}"
        )
    if text.startswith("seen+"):
        return {"max": np.inf, "max_unseen": value}
    return {"max": value, "max_unseen": np.inf}


def _shadow_rate(given: str | float) -> float:
    of, _, text = str(given).rpartition(":")
    try:
        value = float(text)
    except ValueError:
        raise Error(f"cannot read the shadow rate {given!r}; write 0.1 or animals:0.1") from None
    return Shadow.from_share(value, of).shadow_rate if of else value


def fields_of(model: type[Model]) -> dict[str, dataclasses.Field[Any]]:
    return {field.name: field for field in dataclasses.fields(model)}  # type: ignore[arg-type]


def build_model(kind: type[Model], given: dict[str, Any]) -> Model:
    """The model with the fields that these options set."""
    fields, values = fields_of(kind), {}
    for option, value in given.items():
        if (field := option_detail(option, "sets")) not in fields:
            raise Error(f"{kind.name} does not take {option} (--{option.replace('_', '-')})")
        if option.endswith("_prior"):
            values[field] = parse_prior(value, N_PRIORS if field == "N" else P_PRIORS)
        elif option == "shadow_rate":
            values[field] = _shadow_rate(value)
        elif option != "n_max":
            values[field] = value
    if "n_max" in given:
        if isinstance(values.get("N"), Tabulated):
            raise Error("a grid has its own upper end; leave out n_max")
        values["N"] = values.get("N", fields["N"].default).replace(**_bounds(given["n_max"]))
    for option in Options.model_fields:
        field = fields.get(option_detail(option, "sets"))
        if field and field.default is dataclasses.MISSING and field.name not in values:
            raise Error(f"{kind.name} needs {option} (--{option.replace('_', '-')})")
    return kind(**values)


def split_options(values: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options given for the model, and those given for the `Analysis`."""
    given = validated(Options, values, also=("model",)).model_dump(exclude_none=True)
    of_model = {name: value for name, value in given.items() if option_detail(name, "sets")}
    return of_model, {name: value for name, value in given.items() if name not in of_model}


def build_selection(of_model: dict[str, Any], names: Any = None) -> Any:
    """The eight closed models, or those named, under the priors that these options give."""
    selection = build_model(Selection, of_model)
    if names is not None and not isinstance(names, list):
        raise Error(f'models must be a list such as ["M0", "Mt"], not {names!r}')
    return (
        selection
        if names is None
        else selection.replace(models=[look_up(n, MODELS, "model") for n in names])
    )


def build_analysis(model: str, values: dict[str, Any]) -> Analysis:
    if str(model).lower() == Selection.name:
        of_model, of_analysis = split_options({k: v for k, v in values.items() if k != "models"})
        return Analysis(build_selection(of_model, values.get("models")), **of_analysis)
    of_model, of_analysis = split_options(values)
    analysis = Analysis(build_model(look_up(model, MODELS, "model"), of_model), **of_analysis)
    priors = [name for name in of_model if name.endswith("_prior") or name == "n_max"]
    if priors and analysis.method.lower() in ("mle", "moments"):
        raise Error(f"{analysis.method} uses no prior or bound; leave out {' and '.join(priors)}")
    return analysis
