"""Checks of names, numbers, models and designs, whose errors name the place and the cause."""

import copy
import difflib
import typing
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

import jax
import numpy as np

from crjax.inference.models.model import Model
from crjax.types.priors import Prior
from crjax.types.pytree import Pytree, Tree, fields_of
from crjax.types.status import Error

Value = TypeVar("Value")


@contextmanager
def located(place: str) -> Iterator[None]:
    """Start the message of any `Error` with its place."""
    try:
        yield
    except Error as problem:
        problem = copy.copy(problem)
        problem.args = (f"{place}: {problem}",)
        raise problem from None


def suggestion(word: object, known: Iterable[str]) -> str:
    """The end of a message about a name that is not among the `known`."""
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(str(word).lower(), by_lower, n=1)
    hint = f"Did you mean {by_lower[close[0]]!r}? " if close else ""
    return f"{hint}Choose from: {', '.join(by_lower.values())}"


def one_of(word: object, known: Iterable[str], what: str) -> str:
    """The known name that the word spells, in any letter case."""
    names = list(known)
    for name in names:
        if name.lower() == str(word).strip().lower():
            return name
    raise Error(f"unknown {what} {word!r}. {suggestion(word, names)}")


def look_up(word: object, known: Mapping[str, Value], what: str) -> Value:
    """The entry of that name, in any letter case."""
    return known[one_of(word, known, what)]


def whole(value: object, name: str, least: int, most: float) -> int:
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        number = int(value)
        if least <= number <= most:
            return number
    raise Error(f"{name} must be a whole number from {least:,} to {most:,.0f}, not {value!r}")


def on_host(tree: Tree) -> Tree:
    """Every leaf as a NumPy float64 array."""
    try:
        return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), tree)
    except (TypeError, ValueError) as problem:
        raise Error(f"{type(tree).__name__} must hold numbers: {problem}") from None


def check_rules(thing: object) -> None:
    """Refuse a model, prior or design if it, or a part of it, breaks one of its `rules`."""
    if not isinstance(thing, Pytree):
        return
    if isinstance(thing, Model):
        _check_kinds_of_prior(thing)
    for name in fields_of(type(thing)):
        check_rules(getattr(thing, name))
    try:
        with np.errstate(invalid="ignore"):
            rules = on_host(thing).rules()
    except ValueError as problem:
        raise Error(f"the values in {type(thing).__name__} do not go together: {problem}") from None
    for rule, holds in rules.items():
        if not np.all(holds):
            raise Error(f"{type(thing).__name__}: {rule}")


def _check_kinds_of_prior(model: Model) -> None:
    """A field's annotation says which priors it takes."""
    hints = typing.get_type_hints(type(model))
    for name in fields_of(type(model)):
        value = getattr(model, name)
        kinds = typing.get_args(hints[name]) or (hints[name],)
        priors = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Prior)]
        if priors and not isinstance(value, hints[name]):
            wanted = " or ".join(kind.__name__ for kind in priors)
            raise Error(f"{model.name} takes as {name} a {wanted}, not a {type(value).__name__}")
