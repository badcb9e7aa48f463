"""A user's function that JAX cannot trace, applied to one data set at a time."""

import contextlib
import functools
import logging
import statistics
import threading
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Var

from crjax.drivers.common.activity import doing
from crjax.drivers.common.compiling import compiled
from crjax.drivers.studies.blocks import key_of
from crjax.inference.models.own_function import OwnEstimator, understood
from crjax.inference.summary import Settings, Summary
from crjax.types.data import Data
from crjax.types.status import Error, Status
from crjax.updates.bits import as_key

_ONE_AT_A_TIME = threading.Lock()
"""Such code need not be safe for threads."""


def is_traceable(model: OwnEstimator, data: Data) -> bool:
    """One whose answer ignores its arguments may have caught JAX's complaint, and is not."""
    with jax.enable_x64(True), contextlib.suppress(Exception):
        key = jax.eval_shape(as_key, np.zeros(2, np.uint32))
        traced = jax.make_jaxpr(model.answer)(key, data, 0.95).jaxpr
        varying = set(traced.invars[:-1])
        for equation in traced.eqns:
            if any(isinstance(x, Var) and x in varying for x in equation.invars):
                varying.update(equation.outvars)
        return any(isinstance(x, Var) and x in varying for x in traced.outvars)
    return False


def answers(
    words: np.ndarray, model: OwnEstimator, settings: Settings, data: Data, numbers: np.ndarray
) -> Iterator[Summary | Exception]:
    """For each number, and its row of the data: the summary, or what the function raised."""
    for place, number in enumerate(numbers):
        key = compiled(key_of, brief=True)(words, np.int32(number))
        own = jax.tree.map(lambda leaf, place=place: leaf[place].copy(), data)
        with _ONE_AT_A_TIME, doing("running your function on the host"), jax.enable_x64(True):
            try:
                found = [model.answer(key, own, float(x)) for x in np.ravel(settings.level)]
            except Exception as problem:
                found = problem  # type: ignore[assignment]
        yield found if isinstance(found, Exception) else _summary(found, settings)


def _summary(by_level: list[Any], settings: Settings) -> Summary:
    each = []
    for answer, level in zip(by_level, np.ravel(settings.level), strict=True):
        z = statistics.NormalDist().inv_cdf((1 + level) / 2)
        estimates, diagnostics = understood(answer, settings.replace(level=level), z, np)
        status: Any = np.int32(Status.OK)
        each.append(Summary(estimates, status, {}, diagnostics))
    return _stacked(each) if np.ndim(settings.level) else each[0]


def first_answer(found: Iterable[Summary | Exception]) -> Summary:
    """A function that always raises has a fault, and not just a hard data set."""
    problems = []
    for one in found:
        if isinstance(one, Summary):
            return one
        problems.append(one)
    raise Error(
        f"the function failed on all of {len(problems)} data sets, first with "
        f"{_in_words(problems[0])}"
    ) from problems[0]


def joined(found: list[Summary | Exception], like: Summary, run: str) -> Summary:
    """With a row for each data set. One on which the function raised has no estimate."""
    failure = jax.tree.map(np.zeros_like, like)
    failure = failure._replace(status=np.full_like(like.status, Status.NO_ESTIMATE))
    for kind in {type(one).__name__ for one in found if isinstance(one, Exception)}:
        _tell_once(run, kind)
    return _stacked([failure if isinstance(one, Exception) else one for one in found])


def _stacked(summaries: list[Summary]) -> Summary:
    try:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *summaries)
    except ValueError:
        raise Error(
            "the function must return the same names and shapes for every data set. Give NaN "
            "where it has no value, or raise an exception"
        ) from None


def _in_words(problem: Exception) -> str:
    return f"{type(problem).__name__}: {problem}"


@functools.lru_cache(64)
def _tell_once(run: str, kind: str) -> None:
    logging.getLogger("crjax").warning(
        "Your function raised %s on some data sets. They count as failures", kind
    )
