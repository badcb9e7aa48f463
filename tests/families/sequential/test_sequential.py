import jax
import numpy as np
import oracles
import pytest
from checks import assert_means, assert_samples, keys, reference
from published import assert_matches
from scipy import stats

import crjax as cj

TURTLES = cj.read("mud-turtles")
YEARS = [cj.read(f"nuttall-{year}") for year in (1974, 1975)]


def test_the_tables_match_the_reference():
    for table, data in [("1C", cj.read("simulated")), ("2B", TURTLES)]:
        for case in reference("gazey-staley-1986", f"gazey_staley/table{table}"):
            prior, expected = case["prior"], case["recomputed"]
            N = (
                cj.Tabulated.grid(*prior["linspace"])
                if "linspace" in prior
                else cj.Flat(max=prior["integers"][1])
            )
            found = cj.fit(cj.Sequential(N, case["model"]), data).estimates["N"]
            assert_matches(
                found,
                {name: expected[name] for name in ("mean", "sd", "median", "mode", "q025", "q975")},
            )
            assert [found["hpd_lower"], found["hpd_upper"]] == pytest.approx(
                expected["hpd"], abs=0 if "linspace" in prior else 1
            )


def test_the_minimum_population():
    fit = cj.fit(cj.Sequential(cj.Tabulated.grid(200, 8200, 801)), TURTLES)
    assert fit.to_dict()["minimum"] == 640
    assert 1 - fit.distribution().cdf(639) == pytest.approx(0.95174887)


@pytest.mark.parametrize("sampling", ["inverse", "hypergeometric"])
def test_both_routes_agree_with_scipy_when_some_animals_die(sampling):
    data = cj.Counts([12.0, 8, 5], [0.0, 3, 6], released=[10.0, 9, 11])
    model, sizes = cj.Sequential(cj.PowerLaw(1, max=900), sampling), np.arange(21.0, 901)
    law = stats.binom(data.caught, [0, 10, 16] / sizes[:, None])
    if sampling == "hypergeometric":
        law = stats.hypergeom(sizes[:, None].astype(int), [0, 10, 16], data.caught.astype(int))
    pmf = oracles.normalised(law.logpmf(data.recaptured).sum(1) - np.log(sizes))
    assert_matches(cj.fit(model, data).estimates["N"], oracles.summary(sizes, pmf))
    if sampling == "inverse":
        assert_samples(model, data, sizes, pmf)


def test_two_populations_match_the_reference():
    for case in reference("gazey-staley-1986", "gazey_staley/cottontail")[:2]:
        low, high = case["prior"]["integers"]
        fits = [
            cj.fit(cj.Sequential(cj.Tabulated.grid(low, high, high - low + 1)), data)
            for data in YEARS
        ]
        found, expected = cj.contrast(*fits), case["recomputed"]
        assert found.probabilities["second_larger"] == pytest.approx(expected["p_increase"])
        assert_matches(
            found.estimates["difference"],
            {k: v for k, v in expected["1974_minus_1975"].items() if k != "mode"},
        )
        as_prior = cj.Sequential(fits[0].distribution().as_prior())
        for later in (cj.update(fits[0], YEARS[1]), cj.fit(as_prior, YEARS[1])):
            assert_matches(later.estimates["N"], expected["combined"])

    sizes = np.arange(low, high + 1.0)
    ratios, joint = (
        np.divide.outer(sizes, sizes).ravel(),
        np.outer(*(f.distribution().pmf(sizes) for f in fits)).ravel(),
    )
    expected = oracles.summary(np.sort(ratios), joint[np.argsort(ratios)])
    assert_matches(
        found.estimates["ratio"], {name: expected[name] for name in ("estimate", "lower", "upper")}
    )


def test_a_classical_fit_can_be_contrasted_and_says_how():
    found = cj.contrast(*(cj.fit(cj.Chapman(), YEARS[0]) for _ in range(2)))
    assert found.probabilities["first_larger"] == pytest.approx(
        found.probabilities["second_larger"], abs=1e-3
    )
    assert [warning["code"] for warning in found.warnings] == ["approximate"]


def test_the_posterior_after_each_occasion():
    steps = cj.successive(cj.Sequential(), TURTLES)
    assert list(steps.failed) == [f"occasion {j}" for j in range(1, 13)]
    assert steps.fits["occasion 39"].estimates["N"]["upper"] == 4356
    assert steps.fits["occasion 13"].estimates["N"]["mean"] is None


@pytest.mark.parametrize(("growth", "share"), [(0, 0.2), (0.05, 0.2 / 1.05), (-0.05, 0.2)])
def test_the_simulator(growth, share):
    design = cj.SequentialDesign(1000, [50, 50], marked=200, growth=growth)
    data = jax.device_get(jax.jit(jax.vmap(cj.simulate, (0, None)))(keys(20_000), design))
    assert_means(data.recaptured[:, 0], 50 * share)
    np.testing.assert_array_equal(data.at_large[:, 1], 200 + data.new[:, 0])


def codes(prior, data):
    return [warning["code"] for warning in cj.fit(cj.Sequential(prior), data).warnings]


def test_what_the_method_cannot_see_is_named():
    grid, data = cj.Tabulated.grid(1000, 1299, 300), cj.Counts([100, 50], [0, 50])
    assert "grid_too_high" in codes(grid, data)
    assert "many_losses" in codes(grid, cj.Counts([600, 200], [0, 40], at_large=[0, 200]))
    heavy = cj.fit(cj.Sequential(), cj.Counts([20, 20], [0, 2])).distribution().as_prior()
    assert "bound_sets_moments" in codes(heavy, cj.Counts([5], [0], at_large=[40]))
    assert cj.Sequential(cj.Tabulated([50, 400], [1, 0])).status(data) == cj.Status.INVALID_DATA
    marked_before = cj.Counts([40], [10], at_large=[1000])
    assert cj.Sequential(cj.Flat(max_unseen=500)).bound(marked_before) == 1540
