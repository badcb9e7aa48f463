"""What every exact posterior offers."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from crjax.inference.summary import Moments
from crjax.numerics.quantiles import shortest_by_quantiles
from crjax.types.priors import Beta
from crjax.types.pytree import Numbers, Pytree, float_dtype
from crjax.updates.bits import Key, stream


class ExactPosterior(Pytree):
    """The posterior of a size. Its results are NaN unless the scalar `status` is OK."""

    status: Array
    needs_draws: ClassVar[bool] = False
    """Whether only `draws` can summarise the parameters other than the sizes."""

    @property
    def mean(self) -> Array:
        raise NotImplementedError

    @property
    def sd(self) -> Array:
        raise NotImplementedError

    def cdf(self, size: Numbers) -> Array:
        raise NotImplementedError

    def quantile(self, q: Numbers) -> Array:
        raise NotImplementedError

    def interval(self, level: Numbers = 0.95) -> Array:
        """The equal-tailed interval, with its two ends along the first axis."""
        return self.quantile(jnp.stack([(1 - level) / 2, (1 + level) / 2]))

    def hpd(self, level: Numbers = 0.95) -> Array:
        """The shortest interval, with its two ends along the first axis."""
        return shortest_by_quantiles(self.quantile, jnp.asarray(level, float_dtype(self)))

    def moments(self, levels: Array) -> dict[str, Moments]:
        """Of each size, by the name under which `sample` records it."""
        return {"N": Moments(self.mean, self.sd, self.quantile(levels))}

    def sample(self, key: Key, draws: int) -> Array:
        """Independent draws of the size, shape (draws,)."""
        return self.quantile(stream(key).spread((draws,)).uniform(float_dtype(self)))

    def draws(self, key: Array, draws: int) -> dict[str, Array]:
        """Independent joint draws, named and shaped as those of `sample`."""
        return {"N": self.sample(key, draws)}

    def conditionals(self, sizes: Array) -> dict[str, Beta]:
        """Of each probability that is Beta given N: its law at each of `sizes`."""
        return {}

    def support(self) -> Array | None:
        """The possible sizes, if they are only a listed few."""
        return None

    def parts(self, levels: Array) -> dict[str, Array]:
        """What its model's `summaries` needs."""
        return {}

    def flags(self) -> dict[str, Array]:
        """Whether each of its own warnings applies."""
        return {}
