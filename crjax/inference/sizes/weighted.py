"""A posterior known through weighted draws from one or more models."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from crjax.inference.summary import Moments
from crjax.numerics.quantiles import shortest_of_draws
from crjax.numerics.search import first_integer
from crjax.updates.bits import Stream


class Weighted(NamedTuple):
    draws: dict[str, Array]
    """What the model records, each of shape (models, draws, ...)."""
    log_weights: Array
    """Shape (models, draws). Each row sums to prior probability times marginal likelihood."""
    status: Array
    flags: dict[str, Array]

    @property
    def weights(self) -> Array:
        return jnp.exp(self.log_weights - logsumexp(self.log_weights))

    @property
    def effective_draws(self) -> Array:
        """Kish's 1 / sum of the squared weights."""
        return 1 / (self.weights**2).sum()

    def moments(self, levels: Array) -> Moments:
        """Of N."""
        sizes, weights = self.draws["N"].ravel(), self.weights.ravel()
        sizes = jnp.where(weights > 0, sizes, jnp.nanmin(sizes))
        mean = weights @ sizes

        def quantile(level: Array) -> Array:
            def reached(size: Array) -> Array:
                return jnp.where(sizes <= size, weights, 0).sum() >= level

            return first_integer(reached, sizes.min(), sizes.max())

        sd = jnp.sqrt(weights @ (sizes - mean) ** 2)
        return Moments(mean, sd, jax.lax.map(quantile, levels))

    def hpd(self, level: Array) -> Array:
        """The shortest interval for N."""
        return shortest_of_draws(self.draws["N"].ravel(), self.weights.ravel(), level)

    def cdf_errors(self, sizes: Array) -> Array:
        """The standard error of the cdf F at each size: sqrt(sum w^2 (1[N <= size] - F)^2)."""
        weights = self.weights.ravel()[None]
        below = (self.draws["N"].ravel()[None] <= sizes[:, None]).astype(weights.dtype)
        cdf = (weights * below).sum(1, keepdims=True)
        return jnp.sqrt(((weights * (below - cdf)) ** 2).sum(1))

    def among(self, models: Array) -> "Weighted":
        """Given that the model is one of those marked."""
        return self._replace(log_weights=jnp.where(models[:, None], self.log_weights, -jnp.inf))

    def resampled(self, bits: Stream, count: int, by_size: bool = False) -> dict[str, Array]:
        """Equally weighted draws, by systematic resampling. `by_size` sorts first, so that the cdf
        of N stays within 1 / count, and shuffles afterwards.
        """
        weights = self.weights.ravel()
        order = jnp.argsort(self.draws["N"].ravel()) if by_size else jnp.arange(len(weights))
        sums = jnp.cumsum(weights[order])
        levels = (jnp.arange(count, dtype=sums.dtype) + 0.5) / count * sums[-1]
        picks = order[jnp.searchsorted(sums, levels)]
        if by_size:
            picks = picks[jnp.argsort(bits.spread((count,)).uniform(sums.dtype))]
        return {
            name: x.reshape(len(weights), *x.shape[2:])[picks] for name, x in self.draws.items()
        }
