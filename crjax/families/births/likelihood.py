"""The likelihood of ordered sizes (Chen, Lee, Hsieh and Ungchusak 1999).

Each occasion's new captures are binomial out of the animals not yet marked. With seen_j animals
seen up to and including occasion j, and a flat prior on N_1 <= ... <= N_t,

    L = prod_j  choose(N_j - seen_j + new_j, new_j)  p_j^caught_j  (1 - p_j)^(N_j - spared_j)

Under M0 and Mt, both caught_j and spared_j are all the captures of occasion j. Under Mb and Mtb,
where recaptures have probabilities of their own, they are new_j and seen_j.

So each p is Beta given the sizes, in `Samples.conditional`; and each size is a truncated negative
binomial given p and its neighbours, in `Samples.size_conditional`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.families.births.growth import Factor
from crjax.numerics.elementary import log, log1p
from crjax.numerics.special import log_rising, log_rising_ratio
from crjax.types.priors import Beta


class Truncated(NamedTuple):
    """A count k within [low, high], with the weight Gamma(k + shape) / k! q^k."""

    shape: Array
    log_q: Array
    low: Array
    high: Array


class Samples(NamedTuple):
    """The occasions, each of shape (occasions,); or the scalars of one occasion."""

    new: Array
    seen: Array
    """Up to and including this occasion: the least that its size can be."""
    caught: Array
    spared: Array
    law: Beta
    """A value for each occasion, or one of shape (1,) that they share."""
    growth: Factor | None = None
    """The prior on the sizes at one rate of growth; None if it is flat."""

    @property
    def shares_p(self) -> bool:
        return len(self.law.a) < len(self.new)

    def rows(self) -> "Samples":
        """To go through one by one. A shared law is left out, since it belongs to no row."""
        return self._replace(law=Beta(None, None)) if self.shares_p else self

    def at_rate(self, factors: Factor | None, index: Array | int) -> "Samples":
        return self._replace(growth=jax.tree.map(lambda x: x[index], factors))

    def conditional(self, sizes: Array) -> Beta:
        """p_j | N ~ Beta(a + caught_j, b + N_j - spared_j). For a shared p, sum both over j."""
        caught = self.caught
        missed = sizes - self.spared
        if self.shares_p:
            caught = caught.sum(keepdims=True)
            missed = missed.sum(keepdims=True)
        return Beta(self.law.a + caught, self.law.b + missed)

    def size_conditional(self, log_q: Array, below: Array, above: Array) -> Truncated:
        """Of one occasion: N_j - seen_j | p_j ~ NegativeBinomial(new_j + 1, q = 1 - p_j),
        truncated to N_(j-1) <= N_j <= N_(j+1).
        """
        low = jnp.maximum(below - self.seen, 0)
        return Truncated(self.new + 1, log_q, low, above - self.seen)

    def log_weight(self, size: Array) -> Array:
        """Of one occasion, less a constant: the binomial coefficient alone if p is shared, and
        otherwise that times B(a + caught, b + N - spared), which sums its own p out.
        """
        scale = size + 1
        ways = log_rising(size - self.seen + 1, self.new, scale)
        if self.law.a is None:
            return ways + self.new * log(scale)
        shape = self.law.a + self.caught
        integrated = log_rising(self.law.b + size - self.spared, shape, scale)
        return ways - integrated - (shape - self.new) * log(scale)

    def slope(self, size: Array) -> Array:
        """That of `log_weight`, with log(x + 1/2) - 1/x for the digamma function."""

        def of_rising(x: Array, count: Array) -> Array:
            return log1p(count / (x + 0.5)) + count / (x * (x + count))

        return self._of_both_factors(of_rising, size)

    def curvature(self, size: Array) -> Array:
        """The derivative of `slope`, roughly."""
        return self._of_both_factors(lambda x, count: -count / ((x + 0.5) * (x + count)), size)

    def _of_both_factors(self, of_rising: Callable[[Array, Array], Array], size: Array) -> Array:
        ways = of_rising(size - self.seen + 1, self.new)
        if self.law.a is None:
            return ways
        return ways - of_rising(self.law.b + size - self.spared, self.law.a + self.caught)

    def log_ratio(self, to: Array, start: Array) -> Array:
        """The change in `log_weight` and in the log prior, accurate for any counts."""
        ways = log_rising_ratio(to - self.seen + 1, start - self.seen + 1, self.new)
        if self.growth:
            ways += self.growth.log_weight(to) - self.growth.log_weight(start)
        if self.law.a is None:
            return ways
        b = self.law.b - self.spared
        return ways - log_rising_ratio(b + to, b + start, self.law.a + self.caught)

    def tail_exponents(self) -> Array:
        """A size can grow large only with all later ones, so the worst final run decides."""
        slack = self.caught - self.new - 1
        if self.growth:
            slack += self.growth.decay
        if self.shares_p:
            return jnp.full_like(slack, 1) + slack.sum() + self.law.a[0]
        return 1 + jax.lax.cummin(jax.lax.cumsum(slack + self.law.a, reverse=True))

    @property
    def magnitude(self) -> Array:
        """The captures, real and prior."""
        return self.caught.sum() + self.law.a.sum()
