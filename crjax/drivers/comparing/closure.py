"""Tests of whether a population is closed. Each gives a one-sided normal score."""

import numpy as np

from crjax.drivers.common.data import frequencies_of
from crjax.drivers.fitting.deaths import Score, first_and_last, gains
from crjax.types.data import Histories


def closure(data: Histories) -> dict[str, float]:
    """One-sided p-values; a test that these data cannot make is left out."""
    caught, animals = data.patterns > 0, frequencies_of(data)
    scores = {
        "otis": _otis(caught, animals),
        "gains": gains(caught, animals),
        "losses": gains(caught[:, ::-1], animals),
    }
    return {name: score.p_value for name, score in scores.items() if score.variance > 0}


def _otis(caught: np.ndarray, animals: np.ndarray) -> Score:
    """Do an animal's captures lie too close together? (Otis et al. 1978.)

    If its k captures fall at random on t occasions, the span from the first to the last has the
    mean (k - 1)(t + 1) / (k + 1), and the variance 2 (t - k)(k - 1)(t + 1) / ((k + 2)(k + 1)^2).
    The statistic adds up the mean span of each class of k, from 2 to t - 1, that has animals.
    """
    t, times = caught.shape[1], caught.sum(1)
    first, last = first_and_last(caught)
    in_class = np.bincount(times, animals, t + 1)
    k = np.flatnonzero(in_class[2:t]) + 2
    mean_span = np.bincount(times, animals * (last - first), t + 1)[k] / in_class[k]
    expected = (k - 1) * (t + 1) / (k + 1)
    variance = 2 * (t - k) * (k - 1) * (t + 1) / ((k + 2) * (k + 1.0) ** 2)
    return Score((expected - mean_span).sum(), (variance / in_class[k]).sum())
