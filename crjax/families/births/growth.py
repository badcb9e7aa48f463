"""The prior on growth, as a weight on each size.

With S = N + 1, the first size has the weight 1 / S, and each later one follows Pareto's law,

    P(N_j >= n | N_(j-1) = m) = ((m + 1) / (n + 1))^rate

so that log growth is exponential with the mean 1 / rate. One rate serves all occasions, and takes
one of four values with equal chances. In the product over occasions, the powers of the sizes in
between cancel. That leaves

    S_1^(rate - 1)  prod_{j > 1} (1 - (S_j / (S_j + 1))^rate)  S_t^-rate
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.numerics.elementary import log, log1p
from crjax.types.priors import Growth

_TIMES_TYPICAL = np.array([1 / 8, 1 / 2, 2, 8])
"""The mean log growth at each rate."""


class Factor(NamedTuple):
    """Each size's share of the prior at one rate: shape (occasions,), or one size's scalars."""

    rate: Array
    power: Array
    follows: Array
    """Whether there is a size before it."""
    unit: Array
    """Sizes are measured in this, which keeps their high powers small."""

    def _stops(self, size: Array) -> Array:
        return -jnp.expm1(-self.rate * log1p(1 / (size + 1)))

    def log_terms(self, size: Array) -> tuple[Array, Array]:
        """What is raised to the power; and the factor of a size that follows another."""
        return log((size + 1) / self.unit), log(self._stops(size))

    def slopes(self, size: Array) -> tuple[Array, Array]:
        """Those of the `log_terms`."""
        return 1 / (size + 1), self.rate * (1 - 1 / self._stops(size)) / ((size + 1) * (size + 2))

    def log_weight(self, size: Array) -> Array:
        of_size, of_stopping = self.log_terms(size)
        return self.power * of_size + jnp.where(self.follows, of_stopping, 0)

    def ratio(self, size: Array) -> Array:
        """Of the weight of size + 1 to that of size."""
        of_stopping = jnp.where(self.follows, self._stops(size + 1) / self._stops(size), 1)
        return jnp.exp(self.power * log1p(1 / (size + 1))) * of_stopping

    @property
    def decay(self) -> Array:
        """The power of 1 / size as which the weight falls."""
        return jnp.where(self.follows, 1, 0) - self.power


def factors(prior: Growth, seen: Array) -> Factor:
    """At every rate, the least last: shape (rates, occasions)."""
    rate = (1 / (prior.typical * jnp.asarray(_TIMES_TYPICAL, seen.dtype)))[:, None]
    place = np.arange(len(seen))[None]
    power = jnp.where(place == 0, rate - 1, 0) - jnp.where(place == len(seen) - 1, rate, 0)
    return Factor._make(jnp.broadcast_arrays(rate, power, place > 0, seen[-1] + 1))
