"""Holding results against the recomputed tables of the papers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import as_float32, assert_means, chain_means

import crjax as cj

SUNFISH = cj.read("sunfish")
NAMES = {"median": "estimate", "q025": "lower", "q975": "upper"}


def assert_matches(found, expected):
    for name, value in expected.items():
        assert found[NAMES.get(name, name)] == (
            None if value == "inf" else pytest.approx(value, rel=2e-6)
        ), name


def sunfish(seen):
    """Only the catches and the number seen matter; the paper's tables used 137."""
    shift = np.eye(14)[-1] * (138 - seen)
    return cj.Counts(SUNFISH.new - shift, SUNFISH.recaptured + shift)


def mean_and_cdf(points, draw):
    size = draw["N"].astype(float)
    return jnp.append(size, (size <= points).astype(float))


def assert_reference(model, data, expected, resolved=True):
    """Quantiles are checked on both sides: the cdf reaches its level there, and not one below.

    If `resolved`, a bias of 0.5% of the SD would show; otherwise 512,000 draws are taken.
    """
    points = np.array([expected[name] for name in ("q025", "median", "q975")], float)
    statistics = jax.tree_util.Partial(mean_and_cdf, np.append(points, points - 1))
    sd = None if expected["sd"] == "inf" else expected["sd"]
    means = chain_means(as_float32(model), as_float32(data), statistics, sd if resolved else None)
    gaps, errors = (
        means.mean(0)[1:] - np.tile([0.025, 0.5, 0.975], 2),
        means.std(0)[1:] / np.sqrt(len(means)),
    )
    assert np.all(gaps[:3] > -5 * errors[:3]) and np.all(gaps[3:] < 5 * errors[3:])
    if sd:
        assert_means(means[:, 0], expected["mean"], sd if resolved else None)
