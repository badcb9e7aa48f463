"""Draws from all of a model's priors, which must be proper."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.drivers.common.compiling import compiled
from crjax.inference.likelihood.model import Likelihood
from crjax.inference.likelihood.parameters import Params, as_numpyro_needs, shape_of_prior
from crjax.inference.likelihood.stated import (
    defines,
    target_of,
)
from crjax.inference.models.model import Model
from crjax.types.data import Data
from crjax.types.status import Error
from crjax.updates.bits import seeded_key

_FOR_N = "such as crjax.Poisson(200), or one with a max, as in crjax.PowerLaw(1, max=1000)"


def described(model: Model) -> Any:
    """The model as a `Likelihood`, if it can be had as one."""
    as_likelihood = model.capabilities.likelihood
    return as_likelihood() if as_likelihood else model


def prior_draws(model: Model, like: Data, count: int, seed: int, with_size: bool = True) -> Params:
    """By name, each of shape (count, ...). Raises `Error` for a prior that is improper."""
    draw = compiled(_draws, brief=True)
    found = jax.device_get(draw(np.int64(seed), model, like, count=count, with_size=with_size))
    for name, values in found.items():
        if np.isnan(values).any():
            example = f", {_FOR_N}" if name == "N" else ""
            raise Error(
                f"the prior of {name} in {model.name} is improper, or depends on the data. This "
                f"needs a proper one{example}"
            )
    return found


def _draws(seed: Array, model: Model, like: Data, count: int, with_size: bool) -> Params:
    found = {}
    for place, (name, (prior, shape)) in enumerate(_priors(model, like).items()):
        if name == "N" and not with_size:
            continue
        if prior is None:
            raise Error(f"{name} in {model.name} has no prior")
        key = jax.random.fold_in(seeded_key(seed), 2 + place)
        found[name] = jax.vmap(partial(_draw, prior, shape))(jax.random.split(key, count))
    return found


def _draw(prior: Any, shape: tuple[int, ...], key: Array) -> Array:
    try:
        with as_numpyro_needs():
            return prior.sample(key, shape[: len(shape) - len(shape_of_prior(prior))]).astype(float)
    except NotImplementedError:
        return jnp.full(shape, jnp.nan)


def _priors(model: Model, like: Data) -> dict[str, tuple[Any, tuple[int, ...]]]:
    """Each with the shape of its parameter."""
    source = described(model)
    fields = {name: x for name, x in vars(source).items() if hasattr(x, "log_prob")}
    if isinstance(source, Likelihood):
        coordinates = target_of(source, like).coordinates
        declared = {name: block.parameter for name, block in coordinates.blocks.items()}
        fields = (
            {"N": source.N}
            if defines(source, "log_missed") or not defines(source, "log_likelihood")
            else {}
        )
    elif hasattr(source, "parameters"):
        declared = source.parameters(like)
        fields = {name: prior for name, prior in fields.items() if name == "N"}
    else:
        key = seeded_key(jnp.int64(0))
        recorded = jax.eval_shape(lambda: model.record(model.init(key, like), like))
        return {name: (fields[name], x.shape) for name, x in recorded.items() if name in fields}
    sizes = {name: (prior, ()) for name, prior in fields.items()}
    return sizes | {name: (one.prior, one.shape) for name, one in declared.items()}
