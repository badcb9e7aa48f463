"""The posterior of one size as a table on the host."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from crjax.inference.sizes.posterior import ExactPosterior
from crjax.numerics.search import bisect
from crjax.types.priors import Tabulated
from crjax.types.pytree import Numbers

KNOTS = 4096
TABLE_ENDS = np.array([1e-10, 1 - 1e-10])


@dataclasses.dataclass(frozen=True, eq=False)
class Distribution:
    """A distribution over whole numbers. Methods are elementwise.

    Its cdf is exact at `sizes`, and linear between them. They are all the whole numbers that
    matter, unless there are more than 4,096 of those.

    Attributes:
        sizes: increasing, shape (knots,).
        cumulative: the cdf there, from 0 to 1, shape (knots,).
    """

    sizes: np.ndarray
    cumulative: np.ndarray
    _tail_exponent: float = np.inf

    def cdf(self, size: ArrayLike) -> Numbers:
        """The probability of this size or less."""
        return np.interp(np.floor(size), self.sizes, self.cumulative)

    def pmf(self, size: ArrayLike) -> Numbers:
        """The probability of this size."""
        size = np.asarray(size)
        return np.where(size == np.floor(size), self.cdf(size) - self.cdf(size - 1), 0)[()]

    def quantile(self, q: ArrayLike) -> Numbers:
        """The smallest size whose cdf reaches q."""
        wanted = np.clip(np.asarray(q, float) - 1e-13, 1e-300, 1)
        above = np.searchsorted(self.cumulative, wanted)
        low, high = self.cumulative[above - 1], self.cumulative[above]
        width = self.sizes[above] - self.sizes[above - 1]
        return self.sizes[above - 1] + np.ceil((wanted - low) / (high - low) * width)

    def minimum(self, probability: ArrayLike = 0.95) -> Numbers:
        """The largest size that the population reaches with at least this probability."""
        return self.quantile(1 - np.asarray(probability) + 1e-12)

    def as_prior(self) -> Tabulated:
        """This posterior as the prior of a later sequential fit."""
        middles, mass = bins(self)
        return Tabulated(np.floor(middles), mass, tail_exponent=self._tail_exponent)


class Table(NamedTuple):
    """A cdf at some sizes, as the device gives it; each has the shape (knots, ...)."""

    sizes: Numbers
    cumulative: Numbers

    @property
    def middles(self) -> Numbers:
        """Of the stretches between the knots."""
        return 0.5 * (self.sizes[:-1] + 1 + self.sizes[1:])


def bins(law: Distribution) -> tuple[np.ndarray, np.ndarray]:
    """The middle and the probability of each stretch between knots that has any."""
    mass = np.diff(law.cumulative)
    return Table(law.sizes, law.cumulative).middles[mass > 0], mass[mass > 0]


def from_cdf(sizes: np.ndarray, cumulative: np.ndarray, exponent: float = np.inf) -> Distribution:
    sizes, first = np.unique(sizes[np.isfinite(sizes)], return_index=True)
    cumulative = np.maximum.accumulate(cumulative[first]) - cumulative[first[0]]
    return Distribution(sizes, cumulative / cumulative[-1], exponent)


def from_draws(draws: np.ndarray, exponent: float) -> Distribution:
    values = np.sort(draws.ravel())
    sizes = np.union1d(values, values - 1)
    return Distribution(sizes, np.searchsorted(values, sizes, "right") / len(values), exponent)


def mixture(parts: list[Distribution], weights: ArrayLike) -> Distribution:
    sizes = np.unique(np.concatenate([part.sizes for part in parts]))
    return from_cdf(sizes, np.asarray(weights) @ np.array([part.cdf(sizes) for part in parts]))


def peak(law: Distribution, level: float) -> dict[str, float]:
    """The mode and the interval of highest probability of an exact table."""
    middles, mass = bins(law)
    widths = np.diff(law.sizes)[np.diff(law.cumulative) > 0]
    density = mass / widths
    top = density.argmax()
    mode = middles[top]
    if widths[top] > 1 and 0 < top < len(mass) - 1:
        near = slice(top - 1, top + 2)
        slopes = np.diff(density[near]) / np.diff(middles[near])
        mode = np.interp(0, -slopes, 0.5 * (middles[near][1:] + middles[near][:-1]))

    # Wide stretches are cut into pieces, and the densest pieces make the interval.
    pieces = np.minimum(widths, 64).astype(int)
    owner = np.repeat(np.arange(len(mass)), pieces)
    place = np.arange(len(owner)) - (np.cumsum(pieces) - pieces)[owner]
    step = (widths / pieces)[owner]
    sizes = (middles - widths / 2)[owner] + (place + 0.5) * step
    heights = np.interp(sizes, middles, density)
    order = np.argsort(-heights, kind="stable")
    reached = np.cumsum((heights * step)[order])
    inside = sizes[order[: np.searchsorted(reached, level * reached[-1] - 1e-13) + 1]]
    return {
        "mode": np.round(mode),
        "hpd_lower": np.round(inside.min()),
        "hpd_upper": np.round(inside.max()),
    }


def tabulate(size: ExactPosterior, low: Array, high: Array) -> Table:
    """Knots and the cdf of an exact distribution; their steps grow as slowly as they can."""
    if (points := size.support()) is not None:
        sizes = jnp.stack([points - 1, points], 1).ravel()
        return Table(sizes, size.cdf(sizes))
    span = jnp.minimum(high, 1e100) - low + 1
    index = jnp.expand_dims(jnp.arange(KNOTS, dtype=span.dtype), range(1, span.ndim + 1))
    # Steps start at one, or at a ten-thousandth of the size where that is enough to be smooth.
    first = jnp.clip(span / (KNOTS - 1), 1, jnp.maximum(1e-4 * low, 1))

    def falls_short(rate: Array) -> Array:
        return first * jnp.sinh(rate * (KNOTS - 1)) / rate < span

    rate = bisect(falls_short, 0 * span + 1e-9, 0 * span + 0.1, 40)
    sizes = low[None] - 1 + jnp.floor((first / rate)[None] * jnp.sinh(rate[None] * index) + 1e-6)
    return Table(sizes, size.cdf(sizes))
