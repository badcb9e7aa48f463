"""What holds for every method: no fixed ceiling, the same warnings, and ends that are precise."""

import itertools

import numpy as np
import pytest
from checks import LIMIT, RATS, thorough
from overlaps import codes, interval, of_cells

import crjax as cj

OF_ONE_METHOD = {
    *("unconverged", "few_effective_draws", "rough_interval"),
    *("boundary", "no_upper_limit", "no_width"),
}
"""About the draws, or about a maximum."""
OF_POSTERIORS = {"prior_matters", "prior_pulls", "no_mean", "no_sd", "bound_sets_moments"}


def expected_histories(classes, occasions=4):
    """`classes` has the size and the chance of capture of each."""
    patterns = np.array(list(itertools.product([0.0, 1], repeat=occasions)))[1:]
    animals = sum(N * np.where(patterns, p, 1 - np.array(p)).prod(1) for N, p in classes)
    return cj.Histories(patterns, np.round(animals))


UNEQUAL = expected_histories([(900, [0.05, 0.2, 0.1, 0.05]), (300, [0.6, 0.9, 0.7, 0.5])])
COMPLETE = of_cells([2470, 490, 1420, 600, 1120, 40, 210])


@pytest.mark.parametrize(
    ("model", "data", "code"),
    [
        (cj.M0(), UNEQUAL, "poor_fit"),
        thorough(cj.Mt(), UNEQUAL, "poor_fit"),
        thorough(cj.Mb(), UNEQUAL, "poor_fit"),
        thorough(cj.Mtb(), UNEQUAL, "prior_identifies"),
        thorough(cj.Removal(), cj.Counts([300, 20, 90, 5], effort=[1, 2, 1, 1]), "poor_fit"),
        thorough(cj.Sequential(), cj.Counts([50, 48, 2], [0, 2, 48]), "poor_fit"),
        thorough(cj.BirthsM0(), UNEQUAL, "poor_fit"),
        thorough(cj.Mh(), UNEQUAL, "poor_fit"),
        thorough(cj.Logistic("0"), UNEQUAL, "poor_fit"),
        (cj.TruncatedPoisson(), UNEQUAL, "few_occasions"),
        thorough(cj.Graphs(), COMPLETE, "complete_graph"),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_each_method_of_a_model_raises_the_same_warnings(model, data, code):
    found = {
        method: set(codes(cj.fit(model, data, method, draws=500))) - OF_ONE_METHOD
        for method in model.methods
    }
    first, *_ = found.values()
    assert code in first
    for method, raised in found.items():
        assert raised == (first - OF_POSTERIORS if method == "mle" else first), found


@pytest.mark.thorough
def test_strata_warn_of_the_complete_graph():
    assert "complete_graph" in codes(cj.fit(cj.Graphs(), cj.Strata([COMPLETE] * 2), draws=200))


@pytest.mark.thorough
def test_the_logistic_maximum_has_no_ceiling_and_is_refused_if_there_is_none():
    large = cj.Counts([500_000, 475_000, 451_250, 428_687], [0, 25_000, 48_750, 71_312])
    found, exact = (cj.fit(model, large, "mle") for model in (cj.Logistic("0"), cj.M0()))
    assert found.estimates["N"]["estimate"] == pytest.approx(10_000_020, abs=5)
    assert interval(found) == pytest.approx(interval(exact), rel=1e-6)
    for scale in (1, 1000):
        rising = cj.Counts(
            scale * np.array([2, 3, 4, 5]) * 1e3, scale * np.array([0, 5, 12, 20]) * 1e2
        )
        with pytest.raises(cj.Error, match="no estimate"):
            cj.fit(cj.Logistic("b"), rising, "mle")


@pytest.mark.parametrize(
    ("model", "method", "N", "p"),
    [
        (cj.Mt(), "mle", 1e18, 1e-8),
        (cj.DeLury(), "mle", 1e14, 1e-6),
        (cj.LogLinear(), "mle", 1e14, 1e-6),
        (cj.Logistic("0"), "importance", 1e11, 0.02),
    ],
)
def test_a_vast_population_is_found(model, method, N, p):
    estimate, lower, upper = interval(
        cj.fit(model, expected_histories([(N, p)]), method, draws=500)
    )
    assert lower < N < upper < 1.1 * N and estimate == pytest.approx(N, rel=0.01)


def test_a_poisson_count_on_few_occasions_warns_however_small_the_chance():
    fit = cj.fit(cj.TruncatedPoisson(), expected_histories([(1e5, 0.02)]), "mle")
    assert fit.estimates["N"]["lower"] > 1e5 and "few_occasions" in codes(fit)


def test_an_interval_past_the_draws_says_so():
    fit = cj.fit(cj.Mt(), RATS, "gibbs", level=0.999999)
    assert codes(fit) == ["rough_interval"] and "--method exact" in repr(fit).replace("\n", " ")


def test_draws_go_on_until_the_ends_are_good_to_2_percent_or_it_says_that_they_are_not():
    _, lower, upper = interval(cj.fit(cj.M0(), data := cj.read("bears")))
    fits = [cj.fit(cj.M0(), data, "gibbs", seed=seed) for seed in range(30)]
    errors = np.array([fit.estimates["N"]["upper"] - upper for fit in fits]) / (upper - lower)
    assert not any(fit.warnings for fit in fits) and fits[0].draws["N"].shape == (4, 2500)
    assert np.sqrt(np.mean(errors**2)) < 0.02 and abs(errors.mean()) < LIMIT * 0.02 / 30**0.5
    assert "rough_interval" in codes(cj.fit(cj.M0(), data, "gibbs", draws=400))


@pytest.mark.thorough
def test_the_upper_limit_of_the_default_does_not_depend_on_the_seed():
    fits = [cj.fit(cj.read("cottontails"), seed=seed) for seed in range(6)]
    _, lower, upper = np.transpose([interval(fit) for fit in fits])
    assert upper.std(ddof=1) < 0.02 * (upper - lower).mean()
    assert not any(fit.warnings for fit in fits)
