"""Quick tests that every fit makes unasked: do the data reject the model, and do they limit N?

Counts are compared by Freeman and Tukey's (1950) deviates, which need no logarithm and raise few
false alarms where counts are small.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from crjax.inference.checks.captures import Captures
from crjax.numerics.loops import scan
from crjax.types.data import Counts, Data, Histories, is_timed, sum_before

_PLAINLY = 3.3
"""The normal score past which a model is rejected: one data set in 2,000 by chance."""


class Misfit(NamedTuple):
    """A statistic that is about chi-square, or smaller, if the model holds."""

    statistic: Array
    freedom: Array

    @property
    def score(self) -> Array:
        """The normal score, by Wilson and Hilferty's (1931) cube root."""
        freedom = jnp.maximum(self.freedom, 1)
        variance = 2 / (9 * freedom)
        return (jnp.cbrt(self.statistic / freedom) - 1 + variance) / jnp.sqrt(variance)

    @property
    def rejects(self) -> Array:
        return self.score > _PLAINLY

    def less(self, parameters: int) -> "Misfit":
        return self._replace(freedom=self.freedom - parameters)

    def plus(self, other: "Misfit") -> "Misfit":
        return Misfit(self.statistic + other.statistic, self.freedom + other.freedom)


def _deviates(observed: Array, expected: Array) -> Array:
    return (jnp.sqrt(observed) + jnp.sqrt(observed + 1) - jnp.sqrt(4 * expected + 1)) ** 2


def of_trials(hits: Array, trials: Array, p: Array) -> Misfit:
    """Of binomial counts, along the last axis."""
    trials = jnp.maximum(trials, hits)
    deviates = _deviates(hits, trials * p) + _deviates(trials - hits, trials * (1 - p))
    return Misfit(deviates.sum(-1), (trials > 0).sum(-1).astype(deviates.dtype))


def of_frequencies(observed: Array, expected: Array) -> Misfit:
    freedom = (expected > 0.5).sum().astype(expected.dtype)
    return Misfit(_deviates(observed, expected).sum(), freedom)


def of_cells(observed: Array, expected: Array) -> Misfit:
    """Of a table that may have thousands of small cells, where the deviates' means are far from 1.

    Pearson's terms have the mean 1 however small the cell. Those that expect under 2 are pooled,
    and the rest have the variance 2 + 1 / expected, which scales the chi-square (Satterthwaite).
    """
    is_large = expected >= 2
    pooled = _deviates(*(jnp.where(is_large, 0, x).sum() for x in (observed, expected)))
    cells = is_large.sum().astype(expected.dtype)
    inverse = jnp.where(is_large, 1 / expected, 0)
    scale = 1 + inverse.sum() / jnp.maximum(2 * cells, 1)
    has_pool = (jnp.where(is_large, 0, expected).sum() > 0).astype(expected.dtype)
    statistic = ((observed - expected) ** 2 * inverse).sum() / scale + pooled
    return Misfit(statistic, cells / scale + has_pool)


def by_times(times: Array, frequencies: Array, cells: int) -> Array:
    """How many were seen once, twice and so on; the last cell has all the rest."""
    each = jnp.arange(1, cells + 1, dtype=times.dtype)[:, None]
    return jnp.where(jnp.minimum(times, cells)[None] == each, frequencies[None], 0).sum(1)


def has_extra_ones(once: Array, twice: Array, thrice: Array) -> Array:
    """Whether f1 f3 / f2^2 is plainly above 1, its value for a geometric; a Poisson has 2/3."""
    once, twice, thrice = once + 0.5, twice + 0.5, thrice + 0.5
    excess = jnp.log(once * thrice / twice**2)
    return (excess > 2.33 * jnp.sqrt(1 / once + 4 / twice + 1 / thrice)) & (thrice > 1)


def of_constant_recapture(counts: Counts) -> Misfit:
    p = counts.recaptured.sum() / jnp.maximum(counts.at_large.sum(), 1)
    return of_trials(counts.recaptured, counts.at_large, p).less(1)


def of_marked_shares(counts: Counts, N: Array) -> Misfit:
    """Each sample should hold the share of marks that the population does."""
    caught = jnp.where(counts.at_large > 0, counts.caught, 0)
    return of_trials(counts.recaptured, caught, jnp.minimum(counts.at_large / N, 1)).less(1)


class _Expected(NamedTuple):
    new: Array
    recaptured: Array
    marked: Array


def rejects(captures: Captures, N: Array, data: Data) -> Array:
    """Whether the counts on the occasions, or how often animals were caught, reject these captures.

    Each count is held against its chance given the counts before it. No freedom is taken off for
    the parameters, so they may be a posterior draw (Johnson 2004).
    """
    counts = data.counts()
    chances, expected = _followed(captures)
    waiting = N - sum_before(counts.new)
    found = of_trials(counts.new, waiting, expected.new / (1 - expected.marked))
    if counts.recaptured is not None:
        again = expected.recaptured / jnp.maximum(expected.marked, 1e-30)
        found = found.plus(of_trials(counts.recaptured, counts.at_large, again))
    return (found.rejects & is_timed(data)) | rejects_frequencies(chances, data)


def chances_by_times(captures: Captures) -> Array:
    """That an animal is caught 0, 1, ... t times."""
    chances, _ = _followed(captures)
    return chances


def rejects_frequencies(chances: Array, data: Data) -> Array:
    """Only whole histories without losses tell how often each animal was caught."""
    if not isinstance(data, Histories) or data.lost is not None:
        return jnp.asarray(False)
    patterns, frequencies = data.weighted()
    times = patterns.sum(1).astype(jnp.int32)
    observed = jnp.zeros_like(chances).at[times].add(frequencies)[1:]
    expected = observed.sum() * chances[1:] / chances[1:].sum()
    return of_frequencies(observed, expected).rejects


def _followed(captures: Captures) -> tuple[Array, _Expected]:
    """Follow one animal, by class and by times caught, through the occasions."""
    weights, first, again = captures
    times = jnp.arange(first.shape[1] + 1)[:, None]

    def occasion(shares: Array, row: tuple[Array, Array]) -> tuple[Array, _Expected]:
        first, again = row
        caught = shares * jnp.where(times == 0, first[None], again[None])
        expected = _Expected(caught[0].sum(), caught[1:].sum(), shares[1:].sum())
        return shares - caught + jnp.roll(caught, 1, 0), expected

    start = jnp.where(times == 0, weights[None], 0)
    shares, expected = scan(occasion, start, (first.T, again.T))
    return shares.sum(1), expected


def decline(counts: Counts) -> Array:
    """The score test against N = infinity, where first captures follow the effort alone.

    It says by how many SDs the animals came earlier than that, on the scale of effort spent.
    """
    effort = jnp.ones_like(counts.new) if counts.effort is None else counts.effort
    shares = effort / effort.sum()
    earliness = 0.5 - (jnp.cumsum(shares) - shares / 2)
    return earliness @ counts.new / jnp.sqrt(counts.seen * (shares @ earliness**2))


def clearly_declines(counts: Counts) -> Array:
    return decline(counts) > 1.96
