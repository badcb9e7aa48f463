"""A user's function as an analysis, and the forms that its answer may take."""

import inspect
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jax import Array

from crjax.inference.models import requirements
from crjax.inference.models.estimators import Estimator
from crjax.inference.models.requirements import Requirements
from crjax.inference.summary import Estimate, Settings, Summary
from crjax.types.data import Data
from crjax.types.pytree import Numbers, static
from crjax.types.status import Error, Status, flag

HOST = "host"
"""The method of a function that JAX cannot trace: it gets one data set at a time, in NumPy."""
_COLUMNS = ("estimate", "lower", "upper", "sd", "se", "mean")
_AVERAGED = ("estimate", "lower", "upper", "sd", "mean", "width", "truth")
_FORMS = (
    "an estimator must return (estimate, lower, upper), or a dict by name of such triples, of "
    f"dicts with the keys {', '.join(_COLUMNS)} or p_value, and of numbers; NaN means no estimate"
)


class OwnEstimator(Estimator):
    """A user's function of `(key, data)`, and of `level` if it has such a parameter."""

    function: Callable[..., Any] = static()
    name = "your own"
    uses_covariates = True
    found_by = ("moments", HOST)
    intervals = ()

    @property
    def requires(self) -> Requirements:  # type: ignore[override]
        return requirements.named(getattr(self.function, "needs", "new"))

    @property
    def takes_level(self) -> bool:
        try:
            return "level" in inspect.signature(self.function).parameters
        except (TypeError, ValueError):
            return False

    def status(self, data: Data) -> Array:
        return flag(False, Status.OK)

    def answer(self, key: Array, data: Data, level: Numbers) -> Any:
        return self.function(key, data, **({"level": level} if self.takes_level else {}))

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        found = self.answer(key, data, settings.level)
        estimates, diagnostics = understood(found, settings, settings.z, jnp)
        has_none = list(estimates) == ["N"] and jnp.isnan(estimates["N"]["estimate"]).all()
        return Summary(estimates, flag(has_none, Status.NO_ESTIMATE), {}, diagnostics)


def understood(
    answer: Any, settings: Settings, z: Numbers, xp: ModuleType
) -> tuple[dict[str, Estimate], dict[str, Array]]:
    """The estimates and tests, and the diagnostics; `xp` may be NumPy.

    A bare number is an estimate if the study scores that name, and otherwise a diagnostic.
    """
    if not isinstance(answer, tuple | list | Mapping):
        raise Error(_FORMS)
    if not isinstance(answer, Mapping):
        answer = {"N": answer}
    elif "estimate" in answer:
        others = {name: x for name, x in answer.items() if name not in _COLUMNS}
        answer = others | {"N": {name: x for name, x in answer.items() if name in _COLUMNS}}
    estimates, diagnostics = {}, {}
    for name, value in answer.items():
        if isinstance(value, tuple | list):
            if len(value) != 3:
                raise Error(_FORMS)
            value = dict(zip(_COLUMNS, value, strict=False))
        elif name in ("N", *(settings.wanted or ())) and not isinstance(value, Mapping):
            value = {"estimate": value}
        if isinstance(value, Mapping):
            estimates[str(name)] = _estimate(value, settings.level, z, xp)
        elif xp.ndim(value):
            raise Error(f"{name} is not an estimand of this study, so it must be one number")
        elif name in _AVERAGED:
            raise Error(f"average_{name} is a measure of every study; rename your {name!r}")
        else:
            diagnostics[str(name).replace(" ", "_")] = _as_floats(value, xp)
    return estimates, diagnostics


def _estimate(given: Mapping[str, Numbers], level: Numbers, z: Numbers, xp: ModuleType) -> Estimate:
    """With a standard error but no ends, it gets Wald's interval."""
    if set(given) == {"p_value"} and not xp.ndim(given["p_value"]):
        p_value = _as_floats(given["p_value"], xp)
        return {"estimate": p_value, "rejects": p_value < 1 - level}
    is_whole = "estimate" in given and ("lower" in given) == ("upper" in given)
    if not (is_whole and set(given) <= set(_COLUMNS)):
        raise Error(f"{_FORMS}. This one has the keys {', '.join(map(str, given))}")
    values = xp.broadcast_arrays(*(_as_floats(x, xp) for x in given.values()))
    found = {"sd" if name == "se" else name: x for name, x in zip(given, values, strict=True)}
    if "sd" in found and "lower" not in found:
        reach = z * found["sd"]
        found |= {"lower": found["estimate"] - reach, "upper": found["estimate"] + reach}
    return found


def _as_floats(value: Numbers, xp: ModuleType) -> Array:
    return xp.asarray(value).astype(float)
