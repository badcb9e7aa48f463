"""Calibration: the design that a fit implies, and the coverage that it reports."""

import jax
import numpy as np
import pytest
from checks import LIMIT, RATS
from scipy import stats

import crjax as cj

RABBITS = cj.read("cottontails")
STRATA = cj.Strata([RATS, RABBITS])


@pytest.mark.quick
def test_the_coverage_is_that_of_enumeration():
    level, first, second, both = 0.8, 16, 15, 4
    data = cj.Counts([first, second - both], [0, both])
    fit = cj.fit(cj.Chapman(), data, level=level, interval="log-normal")
    N = round(fit.estimates["N"]["estimate"])
    M, C, R = np.ogrid[1 : N + 1, 1 : N + 1, : N + 1]
    chance = stats.binom.pmf(M, N, first / N) * stats.binom.pmf(C, N, second / N)
    chance = chance * stats.hypergeom.pmf(R, N, M, C)
    seen = M + C - R
    size = (M + 1) * (C + 1) / (R + 1)
    unseen = size - 1 - seen
    with np.errstate(all="ignore"):
        variance = size * (M - R) * (C - R) / ((R + 1) * (R + 2))
        factor = np.exp(stats.norm.isf(0.1) * np.sqrt(np.log1p(variance / unseen**2)))
        covers = (seen + unseen / factor <= N) & (seen + unseen * factor >= N)

    calibration = cj.calibrate(fit, 20_000).to_dict()
    assert calibration["coverage"] == min(row["coverage"] for row in calibration["sizes"])
    (found,) = calibration["rows"]
    assert (found["replicates"], found["average_truth"]) == (20_000, N)
    assert abs(found["coverage"] - chance[covers].sum()) < LIMIT * found["coverage_mcse"]


def test_a_model_that_the_prior_identifies_is_not_flattered():
    calibration = cj.calibrate(cj.fit(cj.Mtb(), cj.read("sunfish")), 256)
    found = calibration.to_dict()
    assert found["rows"][0]["coverage"] > 0.95 and found["coverage"] < 0.05
    assert "0.00 at" in repr(calibration).replace("\n", " ")


@pytest.mark.quick
@pytest.mark.parametrize(
    ("model", "data", "point", "expected"),
    [
        (cj.M0(), RATS, {"N": 90.4, "p": 0.3}, cj.Design(90, [0.3] * 8, [1] * 8)),
        (
            cj.Mb(),
            RATS,
            {"N": 90.6, "p": 0.2, "recapture": 0.5},
            cj.Design(91, [0.2] * 8, [1] + [2.5] * 7),
        ),
        (cj.Zippin(), RATS, {"N": 93, "p": 0.25}, cj.Design(93, [0.25] * 8, [1] * 8)),
        (cj.Schnabel(), RATS, {"N": 100}, cj.Design(100, RATS.caught / 100)),
        (cj.Sequential(), RATS, {"N": 100}, cj.SequentialDesign(100, RATS.caught, 0)),
        (
            cj.Chapman(),
            cj.Counts([8.0], [2.0], at_large=[20.0]),
            {"N": 76},
            cj.SequentialDesign(76, [10], 20),
        ),
        (
            cj.BirthsM0(),
            cj.Counts([5.0, 6, 7], [0.0, 1, 2]),
            {"N": np.array([30, 50, 45]), "p": 0.2},
            cj.BirthsDesign([30, 50, 50], [0.2] * 3, [1] * 3),
        ),
        (
            cj.Stratified(),
            STRATA,
            {"strata": np.array([90, 50]), "p": np.array([0.3, 0.2])},
            cj.StratifiedDesign([90, 50], [0.3, 0.2], [8, 5]),
        ),
        (
            cj.Shadow(0.1),
            cj.read("bears"),
            {"T": 59.7, "p": np.array([0.3, 0.2])},
            cj.ShadowDesign(60, [0.3, 0.2], 0.1),
        ),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_each_family_implies_the_design_of_its_estimates(model, data, point, expected):
    design = model.capabilities.implied_design(point, data)
    assert jax.tree.structure(design) == jax.tree.structure(expected)
    jax.tree.map(np.testing.assert_allclose, design, expected)


def test_a_mixture_is_simulated_with_its_classes():
    point = {"N": 20_000, "weight": np.array([0.7, 0.3]), "p": np.array([0.1, 0.6])}
    design = cj.Mh().capabilities.implied_design(point, RABBITS)
    data = jax.jit(lambda key: cj.simulate(key, design, True))(jax.random.key(0))
    found = np.bincount(np.asarray(data.patterns.sum(1), int), data.frequencies)[1:]
    chances = stats.binom.pmf(np.arange(1, 6)[:, None], 5, point["p"]) @ point["weight"]
    assert np.all(abs(found - 20_000 * chances) < LIMIT * np.sqrt(20_000 * chances))


@pytest.mark.parametrize("model", [cj.Chao(), cj.PollockOtto(), cj.Jolly()], ids=lambda m: m.name)
def test_a_fit_that_implies_no_design_is_refused(model):
    with pytest.raises(cj.Error, match="nothing to simulate from"):
        cj.calibrate(cj.fit(model, RABBITS))
