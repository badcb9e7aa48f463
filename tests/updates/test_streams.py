"""Random streams never meet, however they are nested."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import ALARM, keys
from scipy import stats

import crjax as cj
from crjax.updates.bits import numbered_keys, stream


def test_every_way_down_the_tree_has_its_own_numbers():
    """Ten steps overflow the counter, and three indices the places for them."""
    indices = jnp.arange(3)

    def numbers(key):
        found, level = [], [stream(key)]
        for _ in range(3):
            level = [
                child
                for node in level
                for child in (node.branch(0), node.branch(13), *map(node.at, indices))
            ]
            found += [node.uniforms(1, np.float64)[0] for node in level]
        for steps in itertools.product(["branch", "at"], repeat=4):
            node = stream(key).branch(1).branch(1).branch(1).branch(1).branch(1).branch(1)
            for step in steps:
                node = node.branch(0) if step == "branch" else node.at(indices[0])
            found += node.uniforms(2, np.float64)
        return jnp.stack(found)

    neighbours = [jax.random.key(0), jax.random.key(1)]
    neighbours += map(numbered_keys(jax.random.key(2)), indices)
    found = np.concatenate([numbers(key) for key in neighbours])
    assert len(np.unique(found)) == len(found) == 5 * (155 + 32)


def test_nested_indices_do_not_add_up():
    a, b, c, d = jnp.meshgrid(*[jnp.arange(20)] * 4)
    (found,) = stream(jax.random.key(0)).at(a).at(b).at(c).at(d).uniforms(1, np.float64)
    assert len(np.unique(found)) == 20**4
    assert stats.kstest(np.ravel(found), "uniform").pvalue > ALARM


def assert_uncorrelated(residuals):
    """Of shape (replicates, strata, cells): each pair of columns, and each shift of the strata."""
    scores = stats.zscore(residuals)
    columns = scores.reshape(len(scores), -1)
    pairs = (columns.T @ columns)[np.triu_indices(columns.shape[1], 1)] / np.sqrt(len(columns))
    shifts = [
        (scores[:, shift:] * scores[:, :-shift]).mean() * np.sqrt(scores[:, shift:].size)
        for shift in range(1, scores.shape[1])
    ]
    lags = [
        (scores[lag:] * scores[:-lag]).mean() * np.sqrt(scores[lag:].size) for lag in range(1, 200)
    ]
    found = np.concatenate([pairs, shifts, lags])
    assert abs(found).max() < stats.norm.isf(ALARM / 2 / len(found))


def binomial_residuals(counts, size, p):
    """Each count less its mean given the earlier ones, so that none should be correlated."""
    marked = np.cumsum(counts.new, -1) - counts.new
    again = (counts.recaptured - marked * p)[..., 1:]
    return np.concatenate([counts.new - (size - marked) * p, again], -1)


@pytest.mark.parametrize("size", [1000, 60])
def test_strata_occasions_and_replicates_are_independent(size):
    """The two sizes take the two kinds of binomial variate."""
    design = cj.StratifiedDesign([size] * 80, 0.3, 3)
    key_for = numbered_keys(keys(1)[0])
    simulate = jax.jit(jax.vmap(lambda number: cj.simulate(key_for(number), design)))
    strata = jax.device_get(simulate(jnp.arange(4000)))
    assert_uncorrelated(np.stack([binomial_residuals(part, size, 0.3) for part in strata.parts], 1))


def test_shadow_matches_are_multinomial():
    """Without shared profiles, so that all four nested binomials take large counts."""
    design = cj.ShadowDesign(2000, 0.5, 0.0)
    counts = jax.device_get(jax.jit(jax.vmap(lambda key: cj.simulate(key, design)))(keys(40_000)))
    first, both, second_only = counts.new[:, 0], counts.recaptured[:, 1], counts.new[:, 1]
    residuals = [first - 1000, both - first / 2, second_only - (2000 - first) / 2]
    assert_uncorrelated(np.stack(residuals, 1)[:, None])


def test_exact_births_draws_are_independent():
    model, data = cj.BirthsMt(cj.Beta(2, 2), cj.Flat(max=900)), cj.Counts([60, 68, 74], [0, 12, 26])
    draws = cj.fit(model, data).draws
    for name in ("N", "p"):
        scores = stats.zscore(stats.rankdata(draws[name].reshape(-1, 3), axis=0))
        lags = [scores[lag:].T @ scores[:-lag] / np.sqrt(len(scores)) for lag in range(1, 100)]
        assert np.max(np.abs(lags)) < stats.norm.isf(ALARM / 2 / np.size(lags))
