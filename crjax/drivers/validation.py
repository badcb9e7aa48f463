"""Checks on the host, whose errors name the place and the cause."""

import dataclasses
import difflib
import typing
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from crjax.models.base import Model
from crjax.types.data import MOST_OCCASIONS, Counts, Data, Histories, Strata
from crjax.types.priors import Prior
from crjax.types.pytree import Pytree
from crjax.types.status import Error

MOST_COUNT = 1e11


@contextmanager
def located(place: str) -> Iterator[None]:
    """Start the message of any `Error` with its place."""
    try:
        yield
    except Error as problem:
        raise Error(f"{place}: {problem}", problem.status) from None


def suggestion(word: Any, known: Iterable[str]) -> str:
    """The end of a message about a name that is not among the `known`."""
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(str(word).lower(), by_lower, n=1)
    hint = f"Did you mean {by_lower[close[0]]!r}? " if close else ""
    return f"{hint}Choose from: {', '.join(by_lower.values())}"


def look_up(word: Any, known: dict[str, Any], what: str) -> Any:
    """The entry of that name, in any letter case."""
    for name, value in known.items():
        if name.lower() == str(word).strip().lower():
            return value
    raise Error(f"unknown {what} {word!r}. {suggestion(word, known)}")


def whole(value: Any, name: str, least: int, most: float) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, int | np.integer)
        or not least <= value <= most
    ):
        raise Error(f"{name} must be a whole number from {least:,} to {most:,.0f}, not {value!r}")
    return int(value)


def on_host(tree: Any) -> Any:
    """Every leaf as a NumPy float64 array."""
    try:
        return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), tree)
    except (TypeError, ValueError) as problem:
        raise Error(f"{type(tree).__name__} must hold numbers: {problem}") from None


def _is_prior(kind: Any) -> bool:
    first = (typing.get_args(kind) or [kind])[0]
    return isinstance(first, type) and issubclass(first, Prior)


def check_rules(thing: Any) -> None:
    """Refuse a model, prior or design if it, or a part of it, breaks one of its `rules`."""
    if not isinstance(thing, Pytree):
        return
    for field in dataclasses.fields(thing):  # type: ignore[arg-type]
        value, kind = getattr(thing, field.name), typing.get_type_hints(type(thing))[field.name]
        if isinstance(thing, Model) and _is_prior(kind) and not isinstance(value, kind):
            kinds = [k.__name__ for k in typing.get_args(kind) or [kind] if k is not type(None)]
            raise Error(
                f"{thing.name} takes as {field.name} a {' or '.join(kinds)}, not a "
                f"{type(value).__name__}"
            )
        check_rules(value)
    try:
        rules = on_host(thing).rules() if hasattr(thing, "rules") else {}
    except ValueError as problem:
        raise Error(f"the values in {type(thing).__name__} do not go together: {problem}") from None
    for rule, holds in rules.items():
        if not np.all(holds):
            raise Error(f"{type(thing).__name__}: {rule}")


def _refuse_first(wrong: np.ndarray, place: str, message: str, *columns: np.ndarray) -> None:
    for index in np.flatnonzero(wrong)[:1]:
        raise Error(
            f"{place} {index + 1}: " + message.format(*(f"{c[index]:.15g}" for c in columns))
        )


def _check_numbers(values: np.ndarray, place: str, name: str) -> None:
    _refuse_first(np.isnan(values), place, f"{name} is missing")
    _refuse_first(values < 0, place, name + " is negative ({})", values)
    _refuse_first(
        values > MOST_COUNT, place, name + f" ({{}}) is past the limit of {MOST_COUNT:g}", values
    )
    _refuse_first(values != np.floor(values), place, name + " is not a whole number ({})", values)


def host_counts(data: Any) -> Counts:
    """As `data.counts()`, in NumPy."""
    if isinstance(data, Histories):
        patterns = np.asarray(data.patterns) > 0
        weights = (
            np.ones(len(patterns)) if data.frequencies is None else np.asarray(data.frequencies)
        )
        new = np.bincount(patterns.argmax(1), weights * patterns.any(1), data.occasions)
        caught, released = np.array([weights[column].sum() for column in patterns.T]), None
        if data.lost is not None:
            released = (
                caught - np.bincount(patterns[:, ::-1].argmax(1), data.lost, data.occasions)[::-1]
            )
        data = Counts(new, caught - new, released)
    if data.recaptured is None or data.at_large is not None:
        return data
    added = data.new if data.released is None else data.released - data.recaptured
    return data.replace(at_large=np.cumsum(added) - added)


def _check_counts(data: Counts) -> None:
    given = {name: values for name, values in vars(data).items() if values is not None}
    for name, values in given.items():
        if values.ndim != 1 or values.shape != data.new.shape:
            raise Error(f"{name} has shape {values.shape}; each count needs one value per occasion")
    if data.recaptured is None and len(given) > 1:
        raise Error("released and at_large need the numbers recaptured too")
    for name in sorted(given, key=lambda name: name == "new"):
        if name == "new" and data.recaptured is not None:
            _check_numbers(data.caught, "occasion", "caught")
            _refuse_first(
                data.new < 0,
                "occasion",
                "{} recaptured, but only {} caught",
                data.recaptured,
                data.caught,
            )
        _check_numbers(given[name], "occasion", name)
    if data.released is not None:
        _refuse_first(
            data.released > data.caught,
            "occasion",
            "{} released, but only {} caught",
            data.released,
            data.caught,
        )
    if data.recaptured is not None:
        marked = host_counts(data).at_large
        message = "{} recaptured, but only {} marked animals were at large"
        _refuse_first(data.recaptured > marked, "occasion", message, data.recaptured, marked)


def _check_histories(data: Histories) -> None:
    if data.patterns.ndim != 2:
        raise Error(f"patterns need the shape (histories, occasions), not {data.patterns.shape}")
    for row, column in np.argwhere((data.patterns != 0) & (data.patterns != 1))[:1]:
        value = data.patterns[row, column]
        raise Error(f"history {row + 1}, occasion {column + 1}: {value:g} is neither 0 nor 1")
    weights = np.ones(len(data.patterns)) if data.frequencies is None else data.frequencies
    if weights.shape != data.patterns.shape[:1]:
        raise Error(f"there are {len(data.patterns)} histories but {weights.size} frequencies")
    _check_numbers(weights, "history", "the frequency")
    if data.lost is not None:
        if data.lost.shape != weights.shape:
            raise Error(f"there are {len(weights)} histories but {data.lost.size} numbers lost")
        _check_numbers(data.lost, "history", "the number lost")
        _refuse_first(data.lost > weights, "history", "{} lost, of only {}", data.lost, weights)
    _refuse_first(~data.patterns.any(1) & (weights > 0), "history", "the animal was never caught")


def merged(data: Histories) -> Histories:
    """Each distinct history once."""
    packed = np.ascontiguousarray(np.packbits(data.patterns > 0, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    frequencies = np.bincount(inverse, data.frequencies).astype(float)
    lost = np.bincount(inverse, data.lost)[frequencies > 0] if np.any(data.lost) else None
    return Histories(data.patterns[first[frequencies > 0]], frequencies[frequencies > 0], lost)


def checked(data: Data, allow_empty: bool = False) -> Any:
    """The data in NumPy float64, if they could be real."""
    if isinstance(data, Error):
        raise data
    if not isinstance(data, Data):
        raise Error(f"data must be Counts or Histories, not {type(data).__name__}; see crjax.read")
    if isinstance(data, Strata):
        parts = {}
        for name, part in zip(data.names, data.parts, strict=True):
            with located(f"stratum {name!r}"):
                parts[name] = checked(part, allow_empty=True)
        if not allow_empty and not any(part.seen > 0 for part in parts.values()):
            raise Error("no animal was caught in any stratum")
        return Strata(parts)
    data = on_host(data)
    if isinstance(data, Histories):
        _check_histories(data)
    elif isinstance(data, Counts):
        _check_counts(data)
    if not 1 <= data.occasions <= MOST_OCCASIONS:
        raise Error(f"there are {data.occasions:,} occasions; crjax takes 1 to {MOST_OCCASIONS:,}")
    if not allow_empty and not (data.seen > 0 or np.any(getattr(data, "recaptured", None))):
        raise Error("no animal was caught on any occasion, so there is nothing to estimate from")
    return merged(data) if isinstance(data, Histories) else data


def pooled(data: Strata) -> Data:
    if len({part.occasions for part in data.parts}) > 1:
        raise Error("the strata differ in their number of occasions; use the stratified model")
    if all(isinstance(part, Histories) for part in data.parts):
        parts = [p if p.lost is not None else p.replace(lost=0 * p.frequencies) for p in data.parts]
        return merged(jax.tree.map(lambda *rows: np.concatenate(rows), *parts))
    parts = [host_counts(part).replace(released=None) for part in data.parts]
    if len({part.recaptured is None for part in parts}) > 1:
        raise Error("only some strata have recaptures, so they cannot be pooled")
    return jax.tree.map(lambda *counts: sum(counts), *parts)


def suited(model: Model, data: Any) -> Data:
    """Checked data in the plainest form that the model can use."""
    if model.needs == "strata":
        if not isinstance(data, Strata):
            raise Error(f"{model.name} needs Strata; in a file, a column named stratum")
        for name, part in zip(data.names, data.parts, strict=True):
            if part.seen == 0:
                raise Error(
                    f"stratum {name!r}: no animal was caught, so its size cannot be estimated"
                )
        return data.replace(parts=[_suited_counts(model, part) for part in data.parts])
    data = pooled(data) if isinstance(data, Strata) else data
    if model.needs == "histories":
        if not isinstance(data, Histories):
            raise Error(
                f"{model.name} needs whole capture histories; counts per occasion are not enough"
            )
        if not model.accepts_losses:
            _suited_counts(model, data)
        return data.replace(lost=None) if not model.accepts_losses else data
    return _suited_counts(model, data)


def _suited_counts(model: Model, data: Data) -> Counts:
    counts = host_counts(data)
    if counts.recaptured is None:
        if model.needs != "new":
            raise model._without_recaptures()
    elif not model.outside_marks:
        if not model.accepts_losses:
            message = (
                f"only {{}} of the {{}} marked animals were at large, and {model.name} "
                "cannot account for losses"
            )
            marked = np.cumsum(counts.new) - counts.new
            _refuse_first(counts.at_large < marked, "occasion", message, counts.at_large, marked)
        marked = np.cumsum(counts.new) - counts.new
        message = (
            "{} marked animals are at large, but only {} were caught before. Add the marking as "
            "an earlier occasion, or use the sequential model"
        )
        _refuse_first(counts.at_large > marked, "occasion", message, counts.at_large, marked)
        if counts.released is not None:
            expected = host_counts(counts.replace(at_large=None)).at_large
            message = "at_large is {}, but the numbers released make it {}"
            _refuse_first(
                counts.at_large != expected, "occasion", message, counts.at_large, expected
            )
        most = np.append(0, (counts.at_large + counts.new)[:-1])
        message = "{} marked animals are at large, but the occasion before leaves at most {}"
        _refuse_first(counts.at_large > most, "occasion", message, counts.at_large, most)
    return counts
