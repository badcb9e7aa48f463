"""A test for deaths and departures that effects of time, behaviour and heterogeneity do not fool.

Take the animals that were caught on just one of two occasions i < j. If logit p adds an effect of
the animal to one of the occasion, the odds that it was i are the same for all of them, whatever
else their histories hold (Rasch's conditioning). Under deaths, those odds are higher among those
that were never seen after j. The score sums that association over the pairs of occasions.

Heterogeneity and a response to capture together raise the score a little, which shows in large
studies. They raise the score for gains about ten times as much, so an eighth of that is taken off.
And the score counts only if one of two others, which those two effects cannot bias, agrees.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from crjax.drivers.common.data import frequencies_of
from crjax.types.data import Data, Histories, Strata, is_ordered

ALARM = 0.04
"""The p-value below which a fit warns."""
_SHARE_OF_GAINS = 1 / 8
_WEAKER = 8
"""The score among the marked has little power, and so gets an eighth as much of the error rate."""
_MOST_PAIRED = 100
"""Of more occasions, evenly spaced ones make the pairs."""


class Score(NamedTuple):
    """A statistic less its expectation under closure. A large excess speaks against closure."""

    excess: float
    variance: float

    @classmethod
    def total(cls, scores: Iterable["Score"]) -> "Score":
        return cls(*np.sum([(0.0, 0.0), *scores], 0))

    @property
    def z(self) -> float:
        """0 if the data cannot make the test."""
        return float(self.excess / np.sqrt(self.variance)) if self.variance > 1e-9 else 0.0

    @property
    def p_value(self) -> float:
        return _upper_tail(self.z)


def _upper_tail(z: float) -> float:
    return math.erfc(z / math.sqrt(2)) / 2


def first_and_last(caught: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return caught.argmax(1), caught.shape[1] - 1 - caught[:, ::-1].argmax(1)


def p_value(data: Data) -> float | None:
    """Over all strata. None unless there are histories, in order, that can show deaths."""
    parts = data.parts if isinstance(data, Strata) else [data]
    usable = [one for one in parts if isinstance(one, Histories) and is_ordered(one)]
    each = [_released(one) for one in usable if one.occasions > 2]
    of_all = Score.total(_pairs(*one, marked_only=False) for one in each)
    if not of_all.variance > 1e-9:
        return None
    of_marked = Score.total(_pairs(*one, marked_only=True) for one in each)
    early = Score.total(_early_recaptures(*one) for one in each)
    bias = _SHARE_OF_GAINS * max(Score.total(gains(*one) for one in each).z, 0)
    return max(_upper_tail(of_all.z - bias), min(_WEAKER * of_marked.p_value, early.p_value))


def _released(data: Histories) -> tuple[np.ndarray, np.ndarray]:
    """Leaving out the lost weighs each capture alike, which changes none of these odds."""
    return data.patterns > 0, frequencies_of(data) - (0 if data.lost is None else data.lost)


def _pairs(caught: np.ndarray, animals: np.ndarray, marked_only: bool) -> Score:
    """Each animal adds, over the pairs, (caught on i - its mean) (not seen after j - its mean).

    The variance is the sum of their squares. Among animals marked before i, no response to capture
    has any effect.
    """
    t, (first, last) = caught.shape[1], first_and_last(caught)
    paired = np.unique(np.linspace(0, t - 1, _MOST_PAIRED).round().astype(int))
    hit, miss = caught[:, paired] * 1.0, ~caught[:, paired] * 1.0
    counts_at_i = first[:, None] < paired if marked_only else 1.0
    is_gone = last[:, None] <= paired
    # Each kind of animal in a pair, as its factor at i and its factor at j.
    on_i, on_j = (hit * counts_at_i, miss), (miss * counts_at_i, hit)

    def count(at_i: np.ndarray, at_j: np.ndarray, among: np.ndarray | float = 1.0) -> np.ndarray:
        return (at_i.T * animals) @ (at_j * among)

    either = np.maximum(count(*on_i) + count(*on_j), 1)
    share_on_i = count(*on_i) / either
    share_gone = (count(*on_i, is_gone) + count(*on_j, is_gone)) / either
    # The more occasions follow, the more it means never to be seen again.
    weights = (paired[:, None] < paired) * np.sqrt(t - 1 - paired)

    def terms(at_i: np.ndarray, at_j: np.ndarray, residual: np.ndarray) -> np.ndarray:
        weighted = weights * residual
        return (at_j * (is_gone * (at_i @ weighted) - at_i @ (weighted * share_gone))).sum(1)

    each = terms(*on_i, 1 - share_on_i) + terms(*on_j, -share_on_i)
    return Score(animals @ each, animals @ each**2)


def _early_recaptures(caught: np.ndarray, animals: np.ndarray) -> Score:
    """Without an effect of time, k recaptures fall at random on the n occasions after the first.

    The sum of their lags has the mean k (n + 1) / 2 and the variance k (n - k)(n + 1) / 12.
    """
    t, (first, _) = caught.shape[1], first_and_last(caught)
    k, n = caught.sum(1) - 1, t - 1 - first
    lags = caught @ np.arange(t) - (k + 1) * first
    return Score(animals @ (k * (n + 1) / 2 - lags), animals @ (k * (n - k) * (n + 1) / 12))


def gains(caught: np.ndarray, animals: np.ndarray) -> Score:
    """Among animals caught later, are the unmarked caught less than the marked?

    Each inner occasion gives one of the two-by-two tables of Stanley and Burnham (1999), and
    Mantel and Haenszel's one-sided score pools them, where they add chi-squares. Backwards in time
    it is the test for losses.
    """
    first, last = first_and_last(caught)
    excess = variance = 0.0
    for occasion in range(1, caught.shape[1] - 1):
        later = animals * (last > occasion)
        was_marked, is_caught = first < occasion, caught[:, occasion]
        n, marked, now = later.sum(), later @ was_marked, later @ is_caught
        if n > 1:
            excess += later @ (was_marked & is_caught) - marked * now / n
            variance += marked * now * (n - marked) * (n - now) / (n * n * (n - 1))
    return Score(excess, variance)
