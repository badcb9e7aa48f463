"""The mean and pmf of N as averages of its conditional distribution over a chain."""

import jax
import jax.numpy as jnp
from jax import Array

from crjax.inference.summed import size_given
from crjax.models.base import Model
from crjax.types.data import Data
from crjax.types.pytree import Numbers


def rao_blackwell(
    model: Model, data: Data, draws: dict[str, Array], sizes: Numbers = ()
) -> tuple[Array, Array]:
    """The posterior mean of N, and its pmf at `sizes`, with less noise than the draws of N give.

    `draws` are those of one chain of a closed model. The mean is a scalar, infinite if it does
    not exist; the pmf has the shape of `sizes`.
    """
    seen, valid = data.counts().seen, model.status(data) == 0

    def given(draw: dict[str, Array]) -> tuple[Array, Array]:
        log_missed = model.captures(draw, data.occasions).log_missed
        law = size_given(model.N, seen, log_missed, valid)  # type: ignore[attr-defined]
        return law.mean, law.pmf(jnp.asarray(sizes))

    means, pmfs = jax.vmap(given)(draws)
    return jnp.where(model.sizes(data)["N"].has_moment(1), means.mean(), jnp.inf), pmfs.mean(0)
