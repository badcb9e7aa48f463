"""The mean and pmf of N as averages of its conditional distribution over a chain."""

import jax
import jax.numpy as jnp
from jax import Array

from crjax.inference.models.model import Model
from crjax.inference.routes import capture_model
from crjax.inference.sizes.summed import size_given
from crjax.types.data import Data, covariates_of
from crjax.types.pytree import Numbers
from crjax.types.status import Error


def rao_blackwell(
    model: Model, data: Data, draws: dict[str, Array], sizes: Numbers = ()
) -> tuple[Array, Array]:
    """The posterior mean of N, and its pmf at `sizes`, with less noise than the draws of N give.

    `draws` are those of one chain of a closed model. The mean is a scalar, infinite if it does
    not exist; the pmf has the shape of `sizes`.
    """
    if model.uses_covariates and covariates_of(data):
        raise Error("with covariates of the animals, N has no such law given the rest")
    described = capture_model(model)
    seen = data.counts().seen
    valid = model.status(data) == 0

    def given(draw: dict[str, Array]) -> tuple[Array, Array]:
        log_missed = described.captures(draw, data.occasions).log_missed
        law = size_given(described.size_prior, seen, log_missed, valid)
        return law.mean, law.pmf(jnp.asarray(sizes))

    means, pmfs = jax.vmap(given)(draws)
    return jnp.where(model.sizes(data)["N"].has_moment(1), means.mean(), jnp.inf), pmfs.mean(0)
