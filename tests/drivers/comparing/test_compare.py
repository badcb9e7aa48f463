import json

import numpy as np
import pytest
from checks import RATS, reference
from scipy import stats

import crjax as cj

RABBITS = cj.read("cottontails")


@pytest.fixture(scope="module")
def comparison():
    return cj.compare(RABBITS)


def test_all_eight_match_table_2_19(comparison):
    for case in reference("gosky-2004", "gosky/table2.19"):
        name = case["model"] + "-additive" * (case["model"] == "Mtb")
        fit, found, errors = (
            comparison.fits[name],
            comparison.criteria[name],
            case["mc_error"] or {},
        )
        error = np.hypot(found["posterior_aic_mcse"], errors.get("aic") or 0)
        assert abs(found["posterior_aic"] - case["recomputed"]["aic"]) < 5 * error, name
        ess = fit.estimates["N"].get("ess", np.inf)
        assert ess > 1000 and fit.estimates["N"].get("r_hat", 1) < 1.01
        for size, share in case["cdf"].items():
            allowed = 5 * np.sqrt(max(share * (1 - share), 1 / ess) / ess) + 1e-6
            assert abs(fit.distribution().cdf(int(size)) - share) < allowed, (name, size)


def test_weights_and_the_average(comparison):
    found = json.loads(json.dumps(comparison.to_dict(), allow_nan=False))
    values, weights = (
        np.array([model[key] for model in found["models"]]) for key in ("posterior_aic", "weight")
    )
    assert np.all(np.diff(values) > 0) and found["failed"] == [] and found["n_max"] == 833
    np.testing.assert_allclose(weights, np.exp(-values / 2) / np.exp(-values / 2).sum())
    upper = found["averaged"]["upper"]
    below, reached = weights @ [
        fit.distribution().cdf([upper - 1, upper]) for fit in comparison.fits.values()
    ]
    assert below < 0.975 <= reached
    assert "seen+800" in str(comparison)


def test_dic(comparison):
    found, draws = comparison.criteria["M0"], comparison.fits["M0"].draws
    N, p, caught = draws["N"].mean(), draws["p"].mean(), RABBITS.patterns.sum(1)
    assert found["pd_mean"] == pytest.approx(
        found["posterior_aic"]
        - 4
        + 2 * float(cj.log_likelihood(cj.M0(), {"N": N, "p": p}, RABBITS))
    )
    cells = np.append(p**caught * (1 - p) ** (5 - caught), (1 - p) ** 5)
    whole = stats.multinomial(50, np.append(cells, 1 - cells.sum())).logpmf(
        [*RABBITS.frequencies, 17, 0]
    )
    one_row_each = cj.Histories(np.repeat(RABBITS.patterns, RABBITS.frequencies.astype(int), 0))
    assert cj.log_likelihood(cj.M0(), {"N": 50, "p": p}, one_row_each) == pytest.approx(whole)
    assert comparison.criteria["Mbh"]["pd_mean"] < 0
    assert "negative_pd" in [warning["code"] for warning in comparison.fits["Mbh"].warnings]


def test_counts_fit_what_they_allow_and_a_misfit_is_named():
    result = cj.compare(
        cj.Counts([60, 5, 40, 3], [0, 4, 50, 6]), cj.Selection(models=[cj.M0, cj.Mh])
    )
    assert list(result.fits) == ["M0"] and "whole capture histories" in result.failed["Mh"]
    assert [warning["code"] for warning in result.warnings] == ["poor_fit", "counts_only"]
    with pytest.raises(cj.Error, match="not a model of one closed population"):
        cj.compare(RATS, cj.Selection(models=[cj.BirthsM0]))


def test_predictive_checks_centre_on_their_expectation(comparison):
    checks, draws = comparison.checks["M0"].predictive, comparison.fits["M0"].draws
    N, p = draws["N"].reshape(-1, 1), draws["p"].reshape(-1, 1)
    np.testing.assert_allclose(
        checks["new_captures"]["expected"], (N * p * (1 - p) ** np.arange(5)).mean(0), rtol=0.03
    )
    assert checks["capture_frequencies"]["observed"].tolist() == [24, 4, 4, 1, 0]
    assert (
        checks["capture_frequencies"]["p_value"]
        < comparison.checks["Mh"].predictive["capture_frequencies"]["p_value"]
    )
