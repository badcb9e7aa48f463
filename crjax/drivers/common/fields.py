"""A model's options are its fields. Each one's annotation and default say what it takes."""

import functools
import typing
from collections.abc import Container
from typing import Any

from crjax.drivers.common.own_code import is_ours
from crjax.drivers.common.specs import N_PRIORS, P_PRIORS, Kinds, parse_numbers, parse_prior
from crjax.inference.models.family import Option
from crjax.inference.models.model import Model
from crjax.types.priors import Prior, ProbabilityPrior
from crjax.types.pytree import fields_of, is_static
from crjax.types.status import Error

SPEC = str | list[str]
_NUMBERS = str | float | list[float] | list[list[float]]


def priors_of(kind: type[Model], field: str) -> Kinds:
    """The priors that a field takes, by their names in an option; none if it is no prior."""
    hint, default = typing.get_type_hints(kind)[field], fields_of(kind)[field].default
    kinds: list[Any] = [
        one for one in (*(typing.get_args(hint) or [hint]), type(default)) if _is_prior(one)
    ]
    if not kinds and field != "N":
        return {}
    ours = [one for one in kinds if issubclass(one, Prior)]
    is_of_size = any(one is not Prior and not issubclass(one, ProbabilityPrior) for one in ours)
    others: Kinds = {_dashed(one.__name__): one for one in kinds if one not in ours}
    return {**(N_PRIORS if is_of_size or field == "N" else P_PRIORS), **others}


def _is_prior(kind: object) -> bool:
    return isinstance(kind, type) and hasattr(kind, "log_prob")


def _dashed(name: str) -> str:
    """HalfNormal as half-normal."""
    return "".join(f"-{c.lower()}" if c.isupper() else c for c in name).lstrip("-")


def own_options(kind: type[Model], taken: Container[str]) -> dict[str, Option]:
    """For the fields that a user's class declares. A name that is `taken` gets model_ before it."""
    declared = {
        name
        for own in kind.__mro__
        if not is_ours(own) and own is not object
        for name in getattr(own, "__annotations__", ())
    }
    options = [_option(kind, name) for name in fields_of(kind) if name in declared]
    options = [one._replace(name="model_" * (one.name in taken) + one.name) for one in options]
    return {one.name: one for one in options}


def _option(kind: type[Model], field: str) -> Option:
    description = f"{kind.name}: its field {field}."
    if known := priors_of(kind, field):
        parse = functools.partial(parse_prior, known=known)
        return Option(f"{field.lower()}_prior", SPEC, description, "SPEC", field, parse, True)
    hint = typing.get_type_hints(kind)[field]
    if hint is bool:
        return Option(field, bool, description, "", field)
    if hint is str or is_static(fields_of(kind)[field]):
        choices = (hint, *typing.get_args(hint))
        is_whole = any(one is int or type(one) is int for one in choices)
        return Option(
            field, int if is_whole else str, description, "K" if is_whole else "NAME", field
        )
    return Option(field, _NUMBERS, description, "X", field, functools.partial(_numbers, field))


def _numbers(field: str, value: Any) -> Any:
    """A number, or several with commas between them."""
    if not isinstance(value, str):
        return value
    try:
        numbers = parse_numbers(value)
    except ValueError:
        numbers = []
    if not numbers:
        raise Error(f"{field} needs a number, or several with commas between, not {value!r}")
    return numbers if len(numbers) > 1 else numbers[0]
