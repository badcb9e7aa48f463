"""Tests of whether a population is closed. Each gives a one-sided normal score."""

from typing import NamedTuple

import numpy as np

from crjax.drivers.common.data import frequencies_of
from crjax.types.data import Histories


class Score(NamedTuple):
    """A statistic less its expectation under closure. A large excess speaks against closure."""

    excess: float
    variance: float


def closure(data: Histories) -> dict[str, float]:
    """One-sided p-values; a test that these data cannot make is left out."""
    from scipy.special import ndtr

    caught, animals = data.patterns > 0, frequencies_of(data)
    scores = {
        "otis": _otis(caught, animals),
        "gains": _gains(caught, animals),
        "losses": _gains(caught[:, ::-1], animals),
    }
    return {
        name: float(ndtr(-score.excess / np.sqrt(score.variance)))
        for name, score in scores.items()
        if score.variance > 0
    }


def _first_and_last(caught: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return caught.argmax(1), caught.shape[1] - 1 - caught[:, ::-1].argmax(1)


def _otis(caught: np.ndarray, animals: np.ndarray) -> Score:
    """Do an animal's captures lie too close together? (Otis et al. 1978.)

    If its k captures fall at random on t occasions, the span from the first to the last has the
    mean (k - 1)(t + 1) / (k + 1), and the variance 2 (t - k)(k - 1)(t + 1) / ((k + 2)(k + 1)^2).
    """
    t, k = caught.shape[1], caught.sum(1)
    first, last = _first_and_last(caught)
    recaught = animals * (k > 1)
    expected = (k - 1) * (t + 1) / (k + 1)
    variance = 2 * (t - k) * (k - 1) * (t + 1) / ((k + 2) * (k + 1.0) ** 2)
    return Score(recaught @ (expected - (last - first)), recaught @ variance)


def _gains(caught: np.ndarray, animals: np.ndarray) -> Score:
    """Among animals caught later, are the unmarked caught less than the marked?

    Each inner occasion gives one of the two-by-two tables of Stanley and Burnham (1999), and
    Mantel and Haenszel's score pools them. Backwards in time it is the test for losses.
    """
    first, last = _first_and_last(caught)
    excess = variance = 0.0
    for occasion in range(1, caught.shape[1] - 1):
        later = animals * (last > occasion)
        was_marked, is_caught = first < occasion, caught[:, occasion]
        n, marked, now = later.sum(), later @ was_marked, later @ is_caught
        if n > 1:
            excess += later @ (was_marked & is_caught) - marked * now / n
            variance += marked * now * (n - marked) * (n - now) / (n * n * (n - 1))
    return Score(excess, variance)
