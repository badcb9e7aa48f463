"""Shared tools of the tests.

A statistical check allows five standard errors, so it raises a false alarm once in 1.7 million
runs; with some 2,000 such checks, a new seed or machine fails about once in 800.
"""

import contextlib
import functools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import crjax as cj
from crjax.drivers.common.compiling import known_options

SHARED = Path(__file__).parents[2] / "shared"
LIMIT = 5
ALARM = 2 * stats.norm.sf(LIMIT)

RATS = cj.Counts([19.0, 17, 16, 8, 6, 8, 7, 1], [0.0, 9, 17, 19, 27, 29, 20, 27])
thorough = functools.partial(pytest.param, marks=pytest.mark.thorough)

fast = functools.partial(
    jax.jit,
    compiler_options=known_options(
        {
            "xla_backend_optimization_level": 3,
            "xla_cpu_use_fusion_emitters": True,
            "xla_cpu_prefer_vector_width": 512,
        }
    ),
)


@contextlib.contextmanager
def as_a_user():
    """JAX's default settings, in all threads."""
    defaults = {
        "jax_enable_x64": False,
        "jax_numpy_dtype_promotion": "standard",
        "jax_numpy_rank_promotion": "allow",
    }
    before = {name: jax.config.values[name] for name in defaults}
    try:
        for name, value in defaults.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def shared(*parts):
    if not (path := SHARED.joinpath(*parts)).exists():
        pytest.skip("needs the shared material")
    return path


def reference(name, prefix):
    cases = json.loads(shared("reference", f"{name}.json").read_text())
    found = [case for case in cases if case["id"].startswith(prefix)]
    assert found
    return found


def keys(count, seed=0):
    return jax.random.split(jax.random.key(seed), count)


def as_float32(tree):
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), tree)


def assert_means(values, expected, sd=None):
    """`values` has one independent row per chain. With `sd`, a bias of 0.5% of it must show."""
    values = np.asarray(values, float)
    error = values.std(0, ddof=1) / np.sqrt(len(values))
    gap = values.mean(0) - expected
    assert np.all(abs(gap) <= LIMIT * error + 1e-12), (values.mean(0), expected, error)
    if sd is not None:
        assert np.all(LIMIT * error <= 0.005 * np.asarray(sd)), f"too few draws: {error / sd}"


def in_batches(batch, sd):
    """Rows of `batch(seed)`, until a bias of 0.5% of `sd` would show in the first columns."""
    rows = []
    for seed in range(40):
        rows += list(np.asarray(batch(seed)))
        errors = np.std(rows, 0, ddof=1)[: np.size(sd)] / np.sqrt(len(rows))
        if sd is None or np.all(LIMIT * errors <= 0.005 * np.asarray(sd)):
            break
    return np.array(rows)


def chain_means(model, data, statistics, sd=None, draws=2000, warmup=300):
    """The mean of `statistics(draw)` in each of 256 independent chains; with `sd`, of more."""

    def batch(seed):
        states = _started(keys(256, 2 * seed + 1), model, data, None)
        return _chain_means(keys(256, 2 * seed), states, model, data, statistics, draws, warmup)

    return in_batches(batch, sd)


@functools.partial(jax.jit, static_argnums=3)
def _started(keys, model, data, data_axis):
    """Apart from the sweeps, since a start is not worth optimising."""
    return jax.vmap(model.init, (0, data_axis))(keys, data)


@functools.partial(fast, static_argnums=(5, 6))
def _chain_means(keys, states, model, data, statistics, draws, warmup):
    def one(key, state):
        chain = cj.sample(key, model, data, draws, warmup, state=state)
        return jax.vmap(statistics)(chain.draws).mean(0)

    return jax.vmap(one)(keys, states)


def _size_statistics(points, draw):
    size = draw["N"].astype(jnp.float64)
    return jnp.concatenate([jnp.log(size)[None], (size <= points).astype(size.dtype)])


def assert_samples(model, data, sizes, pmf):
    """The chains match this posterior in the mean of log N and in three points of the cdf."""
    cdf = np.cumsum(pmf)
    places = np.searchsorted(cdf, [0.025, 0.5, 0.975])
    mean = pmf @ np.log(sizes)
    sd = np.sqrt(pmf @ (np.log(sizes) - mean) ** 2)
    statistics = jax.tree_util.Partial(_size_statistics, np.asarray(sizes, float)[places])
    means = chain_means(model, data, statistics, sd)
    assert_means(means[:, 0], mean, sd)
    assert_means(means[:, 1:], cdf[places])


def uniformity(ranks, bins=20):
    """The smaller p-value of a test of the histogram and one of the mean."""
    ranks = np.asarray(ranks)
    counts = np.histogram(ranks, bins, (0, 1))[0]
    assert counts.sum() == len(ranks)
    z = (ranks.mean() - 0.5) * np.sqrt(12 * len(ranks))
    return min(stats.chisquare(counts).pvalue, 2 * stats.norm.sf(abs(z)))


@functools.partial(fast, static_argnums=(4, 5, 6))
def _calibration_draws(keys, states, model, data, draws, warmup, thin):
    one = lambda key, state, data: cj.sample(key, model, data, draws, warmup, thin, state)[:2]
    return jax.vmap(one)(keys, states, data)


def calibration_ranks(model, data, truth, draws=39, warmup=200, thin=10):
    """Simulation-based calibration (Talts et al. 2018): where each true value falls among draws."""
    count = len(next(iter(truth.values())))
    assert count >= 2000
    states = _started(keys(count, 1), model, data, 0)
    drawn, status = jax.device_get(
        _calibration_draws(keys(count), states, model, data, draws, warmup, thin)
    )
    assert not status.any()
    rng, ranks = np.random.default_rng(0), {}
    for name, values in truth.items():
        below, ties = ((test(drawn[name], values[:, None])).sum(1) for test in (np.less, np.equal))
        spread = (below + rng.random(below.shape) * (ties + 1)) / (draws + 1)
        ranks |= {f"{name} {i}": column for i, column in enumerate(spread.reshape(count, -1).T)}
    return ranks


def assert_calibrated(ranks):
    failed = {name: np.histogram(r, 20)[0] for name, r in ranks.items() if uniformity(r) <= ALARM}
    assert not failed, failed
