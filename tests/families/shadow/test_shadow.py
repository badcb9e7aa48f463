import itertools

import jax
import numpy as np
import pytest
from checks import assert_means, keys, reference
from scipy import optimize, special

import crjax as cj


def counts(z):
    return cj.Counts([z[1] + z[2], z[0]], [0 * z[2], z[2]])


def cells(q1, q2, rate):
    first, second, neither = (q * np.exp(rate * (q - 1)) for q in (q1, q2, q1 * q2))
    return np.array([neither, first - neither, second - neither, 1 - first - second + neither])


def log_likelihood(z, T, q1, q2, rate):
    unseen = T - sum(z)
    return (
        special.gammaln(T + 1)
        - special.gammaln(unseen + 1)
        + special.xlogy([unseen, *z], np.maximum(cells(q1, q2, rate), 0)).sum()
    )


def points(z, rates, method):
    def one(z, rate):
        found = cj.estimate(cj.Shadow(rate), counts(z), method, draws=20)
        return found.status, {name: values["estimate"] for name, values in found.estimates.items()}

    return jax.device_get(jax.jit(jax.vmap(one))(np.array(z, float), np.array(rates, float)))


@pytest.mark.parametrize("method", ["mle", "moments"])
def test_matches_the_reference(method):
    cases = reference("gosky-2004", "gosky/table3.4") + reference("gosky-2004", "gosky/sas_example")
    _, found = points(
        [case["data"]["z"] for case in cases], [case["data"]["lambda"] for case in cases], method
    )
    expected = [
        [case["recomputed"][method][name] for name in ("N", "T", "q1", "q2")] for case in cases
    ]
    np.testing.assert_allclose(
        np.column_stack([found["N"], found["T"], 1 - found["p"]]), expected, rtol=1e-6
    )


def test_no_optimiser_does_better_on_boundaries_included():
    cases = [
        (z, rate) for z in itertools.product([0, 1, 40], [0, 3], [0, 1, 25]) for rate in (0, 0.5, 5)
    ]
    status, found = points(*zip(*cases, strict=True), "mle")
    for (z, rate), failed, T, p, N in zip(
        cases, status, found["T"], found["p"], found["N"], strict=True
    ):
        assert bool(failed) == (z[2] == 0)
        if not failed:
            loss = lambda x, z=z, rate=rate: (
                -log_likelihood(z, sum(z) + np.exp(x[0]), *special.expit(x[1:]), rate)
            )
            best = optimize.minimize(loss, [2, 1, 1], method="Nelder-Mead", options={"fatol": 1e-9})
            assert log_likelihood(z, T, *(1 - p), rate) > -best.fun - 1e-6, (z, rate)
            assert N >= T - 1e-9 >= sum(z) - 2e-9


def test_the_simulator_and_the_predictor_agree_with_their_formulas():
    design = cj.ShadowDesign(40, [0.2, 0.5], 0.8)
    data, truth = jax.device_get(jax.jit(jax.vmap(design.replicate))(keys(40_000)))
    both = data.recaptured[:, 1]
    assert_means(
        np.column_stack([data.new[:, 1], data.new[:, 0] - both, both]),
        40 * cells(0.8, 0.5, 0.8)[1:],
    )
    assert_means(np.column_stack([truth["N"], (truth["N"] - 72) ** 2]), [72, 32])
    # Larger groups are seen more: the covariance follows from the generating function.
    assert_means(
        (truth["N"] - 72) * (40 - data.new.sum(1)), 40 * cells(0.8, 0.5, 0.8)[0] * 0.8 * (0.4 - 1)
    )


def test_a_design_can_require_a_recapture():
    design = cj.ShadowDesign(25, 0.1, 0, require_recapture=True)
    both = np.asarray(
        jax.jit(jax.vmap(lambda key: cj.simulate(key, design).recaptured[1]))(keys(4000))
    )
    assert both.min() == 1
    assert_means(both, 0.25 / (1 - 0.99**25))


def test_the_bootstrap_agrees_with_one_in_numpy():
    """Without shadows the estimate is Petersen's, and the second stage's N is the first's."""
    fit = cj.fit(cj.Shadow(0), cj.read("bears"), "moments", level=0.8).to_dict()
    rng = np.random.default_rng(0)

    def stage(T, p1, p2):
        first = rng.binomial(T, p1)
        both = rng.binomial(first, p2)
        second = both + rng.binomial(T - first, p2)
        usable = both > 0
        size = first[usable] * second[usable] / both[usable]
        return size, first[usable] / size, second[usable] / size

    size, p1, p2 = stage(np.full(400_000, 60), 16 / 60, 15 / 60)
    true = np.round(size).astype(int)
    for end, level in [("lower", 0.1), ("upper", 0.9)]:
        error, found = 5 * np.sqrt(0.09 / 4900), fit["estimates"]["N"][end]
        assert np.mean(true < found) - error < level < np.mean(true <= found) + error
    failed = 1 - len(stage(true, p1, p2)[0]) / 400_000
    assert abs(fit["bootstrap_failed"] - 5000 * failed) < 5 * np.sqrt(5000 * failed)
    assert (
        fit["marginal_lower"]
        < fit["conditional_2_lower"]
        < 60
        < fit["conditional_2_upper"]
        < fit["marginal_upper"]
    )
    assert fit["conditional_1_lower"] < 60 < fit["conditional_1_upper"]


def test_the_rate_from_a_share():
    assert cj.Shadow.from_share(1 - np.exp(-0.1), "profiles").shadow_rate == pytest.approx(0.1)
    assert cj.Shadow.from_share(1 - np.exp(-0.1) / 1.1, "animals").shadow_rate == pytest.approx(0.1)
