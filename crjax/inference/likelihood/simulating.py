"""Data from a model's own `simulate`, and the design that repeats it."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from crjax.inference.designs.simulation import Replicate, Simulator, distinct, size_rules
from crjax.inference.likelihood.calling import called
from crjax.inference.likelihood.parameters import Params
from crjax.inference.likelihood.stated import (
    target_of,
)
from crjax.types.data import Data, Histories, OneList
from crjax.types.pytree import Rules, cast, float_dtype
from crjax.types.status import Error


def simulated(model: Any, key: Array, params: Params, like: Data) -> Data:
    """Rows of those who were never seen become padding."""
    place, dtype = f"{model.name}.simulate", float_dtype(like)
    like = cast(like, dtype)
    data = called(place, lambda params: model.simulate(key, params, like), params, like)
    if not isinstance(data, Data):
        raise Error(f"{place} must return Histories, Counts or OneList, not {type(data).__name__}")
    data = cast(data, dtype)
    if not isinstance(data, Histories | OneList):
        return data
    rows, frequencies = data.weighted()
    if rows.ndim != 1 + isinstance(data, Histories) or frequencies.shape != rows.shape[:1]:
        raise Error(
            f"{place} gives rows of shape {rows.shape} and frequencies of shape "
            f"{frequencies.shape}; it needs a row for each history, and a frequency for each row"
        )
    frequencies = jnp.where((rows > 0).reshape(len(rows), -1).any(1), frequencies, 0)
    is_bare = data.covariates is None and isinstance(data, Histories) and data.lost is None
    if is_bare and 2**data.occasions <= len(rows):
        merged = distinct(rows > 0, dtype, frequencies)
        return data.replace(patterns=merged.patterns, frequencies=merged.frequencies)
    return data.replace(frequencies=frequencies)


class ModelDesign(Simulator):
    """A model at given values of its parameters. Every estimand has a true value."""

    model: Any
    like: Data
    params: dict[str, Any]
    kind = "your own"
    has_counts = False
    has_only_sizes = False

    def rules(self) -> Rules:
        return size_rules(self.params["N"]) if "N" in self.params else {}

    def animals(self) -> int:
        return len(self.like.weighted()[0]) if isinstance(self.like, Histories | OneList) else 1

    @property
    def gives_covariates(self) -> bool:
        return vars(self.like).get("covariates") is not None

    @property
    def occasions(self) -> int:
        return self.like.occasions

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        params = cast(self.params, float_dtype(self.like))
        data = simulated(self.model, key, params, self.like)
        return Replicate(data, params | target_of(self.model, data).derived(params))
