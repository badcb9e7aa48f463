"""Removal with unequal effort, against sums on a grid; and the regressions, against FSA."""

import json

import jax
import numpy as np
import pytest
from checks import assert_means, assert_samples, shared
from scipy import optimize, special, stats

import crjax as cj

DATA = cj.Counts([31.0, 9, 0, 24, 6], effort=[10.0, 4, 0, 17.5, 8])
SIZES = np.arange(70.0, 401)


def log_likelihood(N, q):
    waiting = N - np.cumsum(DATA.new) + DATA.new
    chance = -np.expm1(-np.multiply.outer(q, DATA.effort))
    ways = special.gammaln(waiting + 1) - special.gammaln(waiting - DATA.new + 1)
    return (
        ways + special.xlogy(DATA.new, chance) + special.xlog1py(waiting - DATA.new, -chance)
    ).sum(-1)


def joint(density):
    """Of N and of p, the chance of capture at the mean effort."""
    p = (np.arange(2000) + 0.5) / 2000
    q = -np.log1p(-p) / DATA.effort.mean()
    terms = np.array([log_likelihood(N, q) - np.log(N) for N in SIZES])
    weights = np.exp(terms - terms.max()) * density(p)
    return p, weights / weights.sum()


def test_exact_and_gibbs_match_the_grid():
    model = cj.Removal(cj.Beta(2, 3), cj.PowerLaw(1, max=400))
    p, weights = joint(stats.beta(2, 3).pdf)
    fit = cj.fit(model, DATA)
    assert fit.distribution().pmf(SIZES[:60]) == pytest.approx(weights.sum(1)[:60], rel=1e-5)
    assert_means(fit.draws["p"].ravel(), weights.sum(0) @ p)
    assert not {"effort", "poor_fit", "prior_matters"} & {w["code"] for w in fit.warnings}
    assert_samples(model, DATA, SIZES, weights.sum(1))


def test_maximum_likelihood_matches_scipy_and_equal_efforts_change_nothing():
    best = optimize.minimize(
        lambda x: -log_likelihood(*x), [90, 0.04], method="Nelder-Mead", tol=1e-10
    )
    found = cj.fit(cj.Removal(), DATA, "mle").estimates
    assert [found["N"]["estimate"], found["q"]["estimate"]] == pytest.approx(best.x, rel=1e-5)
    equal = DATA.replace(effort=np.full(5, 3.0))
    plain = cj.fit(cj.Removal(), DATA.replace(effort=None), "mle").estimates["N"]
    assert cj.fit(cj.Removal(), equal, "mle").estimates["N"] == pytest.approx(plain, rel=1e-6)
    assert "effort" in [warning["code"] for warning in cj.fit(cj.Zippin(), DATA).warnings]


def test_the_regressions_give_the_values_of_fsa():
    data = cj.read(shared("field-data", "smbass.csv"))
    for case in json.loads(shared("reference", "peers.json").read_text())["depletion"]["fits"]:
        kind = cj.Leslie if case["method"] == "Leslie" else cj.DeLuryEffort
        found = cj.fit(kind(case["Ricker.mod"]), data, interval="wald").estimates
        for ours, theirs in [("N", "No"), ("q", "q")]:
            expected = [case[theirs], *case[f"{theirs}_95"], case[f"{theirs}_se"]]
            assert list(found[ours].values()) == pytest.approx(expected, rel=1e-5)


def test_equal_efforts_give_the_probabilities_and_the_marginal_likelihood_of_none():
    plain, model = cj.Counts([30.0, 12, 5]), cj.Removal(cj.Beta(2, 3), cj.PowerLaw(2))

    @jax.jit
    def summary(data):
        posterior = cj.exact(model, data)
        p = posterior.probabilities()["p"]
        return posterior.log_marginal_likelihood, p.mean, p.sd

    np.testing.assert_allclose(
        summary(plain.replace(effort=[2.0, 2, 2])), summary(plain), rtol=1e-9
    )
