"""Priors as text, such as "beta:2,5": reading them, and writing them."""

import inspect
import json
import re
from collections.abc import Callable, Mapping

import jax
import numpy as np

from crjax.drivers.common.arguments import check_rules, look_up
from crjax.types import priors
from crjax.types.priors import Prior, Tabulated
from crjax.types.pytree import Numbers
from crjax.types.status import Error

Kinds = Mapping[str, Callable[..., Prior]]
P_PRIORS: Kinds = {
    "beta": priors.Beta,
    "logit-normal": priors.LogitNormal,
    "hier-beta": priors.HierBeta,
    "hier-logit-normal": priors.HierLogitNormal,
}
N_PRIORS: Kinds = {
    "flat": priors.Flat,
    "power": priors.PowerLaw,
    "poisson": priors.Poisson,
    "growth": priors.Growth,
    "grid": priors.Tabulated.grid,
}
_NAMES: dict[object, str] = {kind: name for name, kind in {**P_PRIORS, **N_PRIORS}.items()}
_UNKNOWN_SD = "half-normal:"


def parse_prior(spec: str | list[str], known: Kinds) -> Prior:
    """A prior from "beta:2,5", "beta:[1,2],5", or a list with one such text for each occasion."""
    if isinstance(spec, list):
        parts = [parse_prior(one, known) for one in spec]
        if len({jax.tree.structure(part) for part in parts}) != 1:
            raise Error(f"a list of priors needs one or more, all of one kind, not {spec}")
        return jax.tree.map(lambda *values: np.array(values), *parts)

    name, _, text = spec.partition(":")
    kind = look_up(name, known, "prior")
    text = "0" if text.strip() == "flat" else text
    text, unknown, scale = text.lower().partition(_UNKNOWN_SD)
    try:
        if unknown:
            prior = kind(*parse_numbers(text.rstrip(", ")), sigma_scale=float(scale))
        else:
            prior = kind(*parse_numbers(text))
    except Error:
        raise
    except (TypeError, ValueError):
        form = _form(name, kind)
        raise Error(f"cannot read the prior {spec!r}; write it as {form}, with numbers") from None
    check_rules(prior)
    return prior


def parse_numbers(text: str) -> list[Numbers]:
    as_json = re.sub(r"[^\s,\[\]]+", lambda number: json.dumps(float(number.group())), text)
    return json.loads(f"[{as_json}]")


def _form(name: str, kind: Callable[..., Prior]) -> str:
    parameters = inspect.signature(kind).parameters.values()
    fields = [field.name.upper() for field in parameters if field.kind != field.KEYWORD_ONLY]
    return f"{name}:{','.join(fields)}".rstrip(":")


def parse_bounds(n_max: str | int) -> dict[str, float]:
    """The two bounds of a prior on N, from 5000 or "seen+800"."""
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


def spec(value: Prior | Numbers) -> str:
    """A prior or a number as an option would give it."""
    if isinstance(value, Tabulated):
        kind = "grid" if value.weights is None else "table"
        return f"{kind}:{value.sizes[0]:.0f},{value.sizes[-1]:.0f},{len(value.sizes)}"
    if isinstance(value, Prior):
        return _prior_spec(value)
    if np.ndim(value):
        return f"[{','.join(map(spec, value))}]"
    return f"{value:g}" if isinstance(value, float | np.ndarray) else str(value)


def _prior_spec(prior: Prior) -> str:
    given = {name: value for name, value in vars(prior).items() if value is not None}
    limits = ""
    for name, start in [("max", ""), ("max_unseen", "seen+")]:
        bound = given.pop(name, np.inf)
        if np.any(np.isfinite(bound)):
            limits += f" up to {start}{spec(bound)}"
    parts = [
        _UNKNOWN_SD + spec(x) if name == "sigma_scale" else spec(x) for name, x in given.items()
    ]
    name = _NAMES.get(type(prior), type(prior).__name__)
    return f"{name}:{','.join(parts)}".rstrip(":") + limits
