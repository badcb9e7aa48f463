"""The number unseen, as a mixture over the bins of a pool. Data sets lie along the last axis.

    unseen | odds ~ NegativeBinomial(shape, odds / (1 + odds))

So P(unseen <= k) = P(Gamma(k + 1) > odds Gamma(shape)). Cube roots of gamma variates are nearly
normal (Paulson 1942), which leaves an error under 0.001. For small k the terms are summed instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.inference.pool.weighing import Bins
from crjax.numerics.elementary import log, log1p
from crjax.numerics.loops import scan, sum_along
from crjax.numerics.search import crossing

LEAST_SHAPE = 8
"""Below this the approximation is too rough."""
_SUMMED = 24
_HALVINGS = 9


class Mixture(NamedTuple):
    bins: Bins
    shares: Array
    """Shape (bins, data sets)."""
    shape: Array
    mean: Array
    sd: Array

    def cdf(self, unseen: Array) -> Array:
        """At numbers of shape (points, data sets), which need not be whole."""
        mean, variance = (x[None, :, None] for x in self.bins)
        own_mean, own_variance = (x[:, None] for x in _of_cube_root(unseen + 1))
        other_mean, other_variance = (x[None, None] for x in _of_cube_root(self.shape))
        spread = own_variance + mean**2 * other_variance + variance * other_mean**2
        erf = jax.lax.erf((own_mean - mean * other_mean) * jax.lax.rsqrt(2 * spread))
        return (1 + _over_bins(self.shares[None] * erf)) / 2

    def quantiles(self, levels: Array) -> Array:
        """Shape (levels, data sets). Cantelli's inequality brackets each."""
        levels = levels[:, None]
        summed = (self._first_sums()[:, None] < levels[None]).sum(0).astype(levels.dtype)
        reach = jnp.sqrt(levels / (1 - levels))
        low = jnp.maximum(self.mean[None] - 1.1 * self.sd[None] / reach, _SUMMED - 0.5)
        high = jnp.maximum(self.mean[None] + 1.1 * self.sd[None] * reach, low + 1)
        x = crossing(lambda x: levels - self.cdf(jnp.exp(x)), log(low), log(high), _HALVINGS)
        return jnp.where(summed < _SUMMED, summed, jnp.ceil(jnp.exp(x)))

    def _first_sums(self) -> Array:
        odds = (self.bins.mean**3 + 3 * self.bins.mean * self.bins.variance)[:, None]

        def add(terms: Array, unseen: Array) -> tuple[Array, Array]:
            growth = (self.shape + unseen)[None] / (unseen + 1) * (odds / (1 + odds))
            return terms * growth, _over_bins(terms)

        none_unseen = self.shares * jnp.exp(-self.shape[None] * log1p(odds))
        _, pmf = scan(add, none_unseen, jnp.arange(_SUMMED, dtype=odds.dtype))
        return jnp.cumsum(pmf, 0)


def _over_bins(terms: Array) -> Array:
    """Along the last axis but one, in two short sums."""
    *own, _, data_sets = terms.shape
    return sum_along(-2, sum_along(-2, terms.reshape(*own, -1, 8, data_sets)))


def _of_cube_root(shape: Array) -> tuple[Array, Array]:
    """The mean and the variance of the cube root of a gamma variate."""
    root = jnp.cbrt(shape)
    return root * (1 - 1 / (9 * shape)), root * root / (9 * shape)


def mixture_of(
    bins: Bins, shares: Array, shape: Array, odds: Array, odds_variance: Array
) -> Mixture:
    variance = shape * (odds + odds**2 + odds_variance) + shape**2 * odds_variance
    return Mixture(bins, shares, shape, shape * odds, jnp.sqrt(variance))
