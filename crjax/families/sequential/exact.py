"""The exact posterior of sequential Bayes."""

import jax
import jax.numpy as jnp
from jax import Array

from crjax.families.sequential.likelihood import Excess, Samples
from crjax.inference.models.limits import Tail
from crjax.inference.sizes.distribution import size_distribution
from crjax.inference.sizes.posterior import ExactPosterior
from crjax.numerics.form import dot
from crjax.types.priors import Poisson, SizePrior, Tabulated
from crjax.types.pytree import Numbers
from crjax.types.status import unless_failed


class TablePosterior(ExactPosterior):
    """A posterior on the sizes of a `Tabulated` prior, with the methods of any exact posterior."""

    points: Array
    _probabilities: Array

    def support(self) -> Array:
        return self.points

    @property
    def mean(self) -> Array:
        return unless_failed(self.status, dot(self._probabilities, self.points))

    @property
    def sd(self) -> Array:
        return jnp.sqrt(dot(self._probabilities, (self.points - self.mean) ** 2))

    @property
    def mode(self) -> Array:
        return unless_failed(self.status, self.points[jnp.argmax(self._probabilities)])

    def cdf(self, size: Numbers) -> Array:
        places = jnp.searchsorted(self.points, jnp.asarray(size).astype(self.points.dtype), "right")
        return unless_failed(self.status, jnp.pad(jnp.cumsum(self._probabilities), (1, 0))[places])

    def pmf(self, size: Numbers) -> Array:
        return self.cdf(size) - self.cdf(jnp.ceil(jnp.asarray(size)) - 1)

    def quantile(self, q: Numbers) -> Array:
        wanted = jnp.asarray(q).astype(self.points.dtype) - 1e-14
        places = jnp.searchsorted(jnp.cumsum(self._probabilities), wanted)
        return unless_failed(self.status, self.points[jnp.minimum(places, len(self.points) - 1)])

    def hpd(self, level: Numbers = 0.95) -> Array:
        ordered = -jnp.sort(-self._probabilities)
        inside = self._probabilities >= ordered[jnp.searchsorted(jnp.cumsum(ordered), level)]
        lower = jnp.where(inside, self.points, jnp.inf).min()
        upper = jnp.where(inside, self.points, 0).max()
        return unless_failed(self.status, jnp.stack([lower, upper]))


def posterior(
    samples: Samples, prior: SizePrior | Tabulated, tail: Tail, status: Array
) -> ExactPosterior:
    if isinstance(prior, Tabulated):
        return TablePosterior(status, prior.sizes, jax.nn.softmax(samples.on_table(prior)))
    least = samples.least
    peak_below = prior.mean + least if isinstance(prior, Poisson) else None
    weight = Excess(samples, least, prior)
    return size_distribution(weight, least, tail.bound - least, tail.exponent, status, peak_below)
