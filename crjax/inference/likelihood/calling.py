"""Calling a model's own methods, so that a mistake in one ends in a sentence."""

import traceback
from collections.abc import Callable, Container, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.inference.likelihood.parameters import Params
from crjax.types.data import Counts, Data
from crjax.types.pytree import DType
from crjax.types.status import Error

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_FOR_ONE_ANIMAL = (
    "it is the log chance for one animal at random from the whole population. Sum it over "
    "occasions, but never over animals. If it depends on their covariates, use huggins or logistic"
)
_LIBRARIES = tuple(str(Path(file).parent) for file in (jax.__file__, np.__file__))


def called(place: str, method: Callable[[Params], Any], params: Params, data: Data) -> Any:
    """`method(params)`. `place` is such as "Timed.log_likelihood"."""
    try:
        return method(dict(params))
    except Error as problem:
        raise Error(f"{place}: {problem}", problem.status) from None
    except Exception as problem:
        cause = _cause(problem, method, params, data)
        raise Error(f"{place}{_line(problem)} {cause}") from None


def _cause(problem: Exception, method: Callable[[Params], Any], params: Params, data: Data) -> str:
    if isinstance(problem, _NEEDS_A_VALUE):
        culprits = " and ".join(_needing_values(method, params)) or "the data or a field"
        return (
            f"uses the value of {culprits} in plain Python or NumPy, as in an `if`, a shape or "
            "np.log. JAX traces that value, so use jax.numpy, and jnp.where in place of a branch"
        )
    if isinstance(problem, KeyError) and params:
        return f"asks for {problem}, but the parameters are {', '.join(params)}"
    if isinstance(problem, AttributeError) and isinstance(data, Counts) and problem.obj is data:
        return "needs whole capture histories; counts per occasion are not enough"
    first_line, *_ = str(problem).splitlines() or [""]
    shapes = [f"{name} has the shape {jnp.shape(value)}" for name, value in params.items()]
    here = "; ".join([*shapes, f"the data are {type(data).__name__} on {data.occasions} occasions"])
    return f"fails with {type(problem).__name__}: {first_line.rstrip('.')}. Here {here}"


def _needing_values(method: Callable[[Params], Any], params: Params) -> list[str]:
    """The parameters that make it fail when they alone are traced."""
    known: dict[str, Any] = {name: np.full(jnp.shape(value), 0.5) for name, value in params.items()}

    def fails(traced: Params) -> bool:
        def attempt(traced: Params) -> None:
            with jax.ensure_compile_time_eval():
                method(known | traced)

        try:
            jax.eval_shape(attempt, traced)
        except Exception as problem:
            return isinstance(problem, _NEEDS_A_VALUE)
        return False

    return [] if fails({}) else [name for name in params if fails({name: params[name]})]


def _line(problem: Exception) -> str:
    """The model's own line at which it failed."""
    ours = (*_LIBRARIES, str(Path(__file__).parents[2]) + "/")
    frames = traceback.extract_tb(problem.__traceback__)
    own = [one for one in frames if not one.filename.startswith(ours)]
    own = [one for one in own if "site-packages" not in one.filename] or own
    if not own:
        return ""
    code = f" (`{own[-1].line}`)" if own[-1].line else ""
    return f", at line {own[-1].lineno} of {Path(own[-1].filename).name}{code},"


def one_number(place: str, value: Any, dtype: DType) -> Array:
    if not _is_numeric(value):
        raise Error(f"{place} must return a number, not {type(value).__name__}")
    if shape := np.shape(value):
        remedy = _FOR_ONE_ANIMAL if place.endswith("log_missed") else "sum it"
        raise Error(f"{place} must return one number, not an array of shape {shape}; {remedy}")
    return jnp.asarray(value).astype(dtype)


def by_name(place: str, values: object, taken: Container[str], dtype: DType) -> Params:
    if not isinstance(values, Mapping) or not all(map(_is_numeric, values.values())):
        raise Error(f"{place} must return a dict of numbers or arrays, by name")
    for name in values:
        if name in taken or not isinstance(name, str):
            raise Error(f"{place} gives {name!r}; each estimand needs a name of its own")
    return {name: jnp.asarray(value).astype(dtype) for name, value in values.items()}


def _is_numeric(value: object) -> bool:
    return isinstance(value, Array | np.ndarray | np.generic | float | int)
