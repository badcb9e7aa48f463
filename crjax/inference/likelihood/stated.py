"""From the methods that a `Likelihood` states to its `Target`."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
from jax import Array

from crjax.inference.likelihood.calling import by_name, called, one_number
from crjax.inference.likelihood.parameters import Coordinates, Parameter, Params
from crjax.inference.likelihood.target import Target, as_models_see_them
from crjax.types.data import Data
from crjax.types.pytree import cast, float_dtype
from crjax.types.status import Error

Method = TypeVar("Method", bound=Callable[..., Any])


def left_to_the_model(method: Method) -> Method:
    """Marks a method of the base class that only documents itself."""
    vars(method)["is_left"] = True
    return method


def defines(model: object, name: str) -> bool:
    method = getattr(model, name, None)
    return callable(method) and not hasattr(method, "is_left")


def target_of(model: Any, data: Data) -> Target:
    data = as_models_see_them(data)
    dtype = float_dtype(data)

    def value_of(name: str, params: Params) -> Any:
        method = getattr(model, name)
        return called(f"{model.name}.{name}", lambda params: method(params, data), params, data)

    def scalar(name: str) -> Callable[[Params], Array]:
        return lambda params: one_number(f"{model.name}.{name}", value_of(name, params), dtype)

    def derived(params: Params) -> Params:
        return by_name(f"{model.name}.derived", value_of("derived", params), {"N", *params}, dtype)

    return Target(
        Coordinates.of(_parameters(model, data), dtype),
        scalar("log_likelihood"),
        scalar("log_missed") if defines(model, "log_missed") else None,
        derived,
        data.seen,
        cast(model.N, dtype),
    )


def _parameters(model: Any, data: Data) -> Mapping[str, Parameter]:
    place = f"{model.name}.parameters"
    found = called(place, lambda _: model.parameters(data), {}, data)
    is_dict = isinstance(found, Mapping) and all(isinstance(name, str) for name in found)
    if not (is_dict and found and all(isinstance(one, Parameter) for one in found.values())):
        raise Error(f"{place} must return a dict of one or more crjax.Parameter, by name")
    if "N" in found:
        raise Error(f"{place} must leave out N, which comes with log_missed")
    return found


def outline_of(model: Any, data: Data) -> dict[str, Parameter]:
    """The parameters, from the shapes of the data alone. A prior is good only for being there."""
    found: dict[str, Parameter] = {}
    jax.eval_shape(lambda data: found.update(_parameters(model, as_models_see_them(data))), data)
    return found


def shapes_of(model: Any, data: Data) -> dict[str, tuple[int, ...]]:
    """Of what `simulate` takes."""
    shapes = {name: one.shape for name, one in outline_of(model, data).items()}
    return shapes | ({"N": ()} if defines(model, "log_missed") else {})
