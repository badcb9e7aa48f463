"""The mean and pmf of N as averages of its conditional distribution over a chain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.inference.distribution import size_distribution
from crjax.models import size
from crjax.models.base import Model
from crjax.types.data import Data
from crjax.types.priors import SizePrior
from crjax.types.pytree import Numbers, cast


class _Conditional(NamedTuple):
    prior: SizePrior
    seen: Array
    log_missed: Array

    def log_weight(self, unseen: Array) -> Array:
        return size.log_weight(self.prior, self.seen, unseen, -self.seen) + unseen * self.log_missed


def rao_blackwell(
    model: Model, data: Data, draws: dict[str, Array], sizes: Numbers = ()
) -> tuple[Array, Array]:
    """The posterior mean of N, and its pmf at `sizes`, with less noise than the draws of N give.

    `draws` are those of one chain of a closed model. The mean is a scalar, infinite if it does
    not exist; the pmf has the shape of `sizes`.
    """
    seen, status = data.counts().seen, model.status(data)
    prior = cast(model.N, seen.dtype)  # type: ignore[attr-defined]

    def given(draw: dict[str, Array]) -> tuple[Array, Array]:
        log_missed = jnp.maximum(model.captures(draw, data.occasions).log_missed, -80).astype(
            seen.dtype
        )
        weight = _Conditional(prior, seen, log_missed)
        law = size_distribution(weight, seen, prior.room(seen), seen + jnp.inf, status)
        return law.mean, law.pmf(jnp.asarray(sizes))

    means, pmfs = jax.vmap(given)(draws)
    return jnp.where(model.sizes(data)["N"].has_moment(1), means.mean(), jnp.inf), pmfs.mean(0)
