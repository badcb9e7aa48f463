"""The likelihood of the marked share of each sample (Gazey and Staley 1986).

With M_j marks at large, and new_j unmarked and R_j marked animals in sample j, it varies as

    prod_j  N^-R_j (1 - M_j / N)^new_j                             with replacement
    prod_j  choose(N - M_j, new_j) / choose(N, new_j + R_j)        without
"""

import jax.numpy as jnp
from jax import Array

from crjax.inference.sizes import size
from crjax.numerics.elementary import log, log1p
from crjax.numerics.loops import sum_rows
from crjax.numerics.special import log_rising, poisson_log_pmf
from crjax.types.data import Counts
from crjax.types.priors import Poisson, SizePrior, Tabulated
from crjax.types.pytree import Pytree, static


class Samples(Pytree):
    counts: Counts
    replaced: bool = static()
    may_repeat: bool = static()
    """Whether a sample's unmarked could all be one animal, as the paper allows on its grid."""

    @property
    def least(self) -> Array:
        """The most animals that were known at one time: the marked, and a sample's unmarked."""
        new = jnp.minimum(self.counts.new, 1) if self.may_repeat else self.counts.new
        return (self.counts.at_large + new).max()

    def log_likelihood(self, N: Array) -> Array:
        def term(marked: Array, new: Array, again: Array) -> Array:
            if self.replaced:
                return jnp.where(new > 0, -new * log1p(marked / jnp.maximum(N - marked, 1)), 0)
            of_unmarked = log_rising(N - marked - new + 1, new, N)
            return of_unmarked - log_rising(N - new - again + 1, new + again, N)

        counts = self.counts
        total = sum_rows(term, counts.at_large, counts.new, counts.recaptured)
        return total - counts.recaptured.sum() * log(N)

    def on_table(self, prior: Tabulated) -> Array:
        """The log posterior of each size of a tabulated prior, less a constant."""
        weights = self.log_likelihood(jnp.maximum(prior.sizes, self.least))
        if prior.weights is not None:
            weights += jnp.log(prior.weights)
        return jnp.where(prior.sizes >= self.least, weights, -jnp.inf)


class Excess(Pytree):
    """The log posterior of N - `least`, less a constant, under a prior on every whole number."""

    samples: Samples
    least: Array
    prior: SizePrior

    def log_weight(self, excess: Array) -> Array:
        N = self.least + excess
        if isinstance(self.prior, Poisson):
            return self.samples.log_likelihood(N) + poisson_log_pmf(N, self.prior.mean)
        return self.samples.log_likelihood(N) - size.exponent(self.prior) * log(N)
