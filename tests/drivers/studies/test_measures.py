"""Each measure against its formula on the single replicates, and each error against repetition."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import crjax as cj
from crjax.drivers.studies.histograms import Histogram, bins_of
from crjax.drivers.studies.measures import MEASURES, rounded

pytestmark = pytest.mark.quick
BIN = 2**-12


def normal(key):
    return 100 + 10 * jax.random.normal(key, (2,)), 100


def unrelated_error(key, x):
    """Its standard error is independent of its estimate, as rsimsum's formulas assume."""
    return {"estimate": x[0] + 3, "se": x[1] / 10}


def skewed(key, x, level):
    estimate = 100 * jnp.exp((x[0] - 100) / 40)
    ends = estimate * (1 - level / 3), estimate * (1 + level / 2)
    found = {"estimate": jnp.where(x[1] < 85, jnp.nan, estimate), "sd": estimate / 4}
    return found | dict(zip(["lower", "upper"], ends, strict=True))


STUDY = cj.Study(
    {"d": normal}, {"even": unrelated_error, "skewed": skewed}, 20_000, reference="even"
)


@pytest.fixture(scope="module")
def result():
    return cj.run_study(STUDY, keep=True)


def replicates(result, analysis):
    each = pd.DataFrame(result.results).query("analysis == @analysis and status == 'ok'")
    each = each.set_index("replicate").eval("error = estimate - truth\nwidth = upper - lower")
    outside = (each.lower - each.truth).clip(0) + (each.truth - each.upper).clip(0)
    return each.assign(
        coverage=1.0 * (outside == 0),
        squared_error=each.error**2,
        interval_score=each.width + outside / 0.025,
    )


def with_error(name, values):
    return {name: values.mean(), f"{name}_mcse": values.sem()}


@pytest.mark.parametrize("place", [0, 1])
def test_the_measures_are_those_of_morris_white_and_crowther(result, place):
    row = result.rows[place]
    x = replicates(result, row["analysis"])
    n, variance = len(x), x.sd**2
    model_se = np.sqrt(variance.mean())
    expected = {
        **with_error("bias", x.error),
        **with_error("relative_bias", x.error / x.truth),
        **with_error("interval_score", x.interval_score),
        "rmse_mcse": x.squared_error.sem() / (2 * np.sqrt(x.squared_error.mean())),
        "model_se": model_se,
        "model_se_mcse": np.sqrt(variance.var() / (4 * n * model_se**2)),
        "se_ratio": model_se / x.estimate.std(),
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-8)
    for name, column in [("bias", "error"), ("width", "width"), ("score", "interval_score")]:
        assert row[f"median_{name}"] == pytest.approx(x[column].median(), rel=BIN)
    for end in ("lower", "upper"):
        assert row[f"median_{end}"] - 100 == pytest.approx(x[end].median() - 100, rel=BIN)
    covers = ((x.lower <= x.estimate.mean()) & (x.estimate.mean() <= x.upper)).mean()
    assert row["bias_eliminated_coverage"] == pytest.approx(covers, abs=2 / n)
    error = np.sqrt(covers * (1 - covers) / n)
    assert row["bias_eliminated_coverage_mcse"] == pytest.approx(error, rel=1e-2)


def test_on_normal_errors_the_errors_of_the_spreads_are_rsimsums(result):
    row, x = result.rows[0], replicates(result, "even")
    n, variance = len(x), x.sd**2
    relative = np.sqrt(variance.var() / (4 * n * variance.mean() ** 2) + 1 / (2 * (n - 1)))
    # The kurtosis of so many normal values moves them by an SD of 0.9%.
    assert row["se_ratio_mcse"] == pytest.approx(row["se_ratio"] * relative, rel=0.04)
    assert row["empirical_sd_mcse"] == pytest.approx(
        x.estimate.std() / np.sqrt(2 * n - 2), rel=0.04
    )


def test_differences_are_paired_where_both_have_an_answer(result):
    reference, row = result.rows
    gaps = replicates(result, "skewed").select_dtypes("number") - replicates(
        result, "even"
    ).select_dtypes("number")
    gaps = gaps.dropna(subset="coverage")
    assert row["pairs"] == len(gaps) == 20_000 - row["failed"] and "pairs" not in reference
    for name in ("coverage", "squared_error", "width", "interval_score"):
        expected = with_error(f"{name}_difference", gaps[name])
        assert {key: row[key] for key in expected} == pytest.approx(expected)


def test_each_error_is_the_spread_of_its_measure_over_repeated_studies():
    studies = (dataclasses.replace(STUDY, replicates=2000, seed=seed) for seed in range(200))
    rows = pd.DataFrame(cj.run_study(study, progress=False).rows[1] for study in studies)
    varying = [name for name in MEASURES if name in rows and rows[name].astype(float).std() > 0]
    assert {"se_ratio", "median_bias", "bias_eliminated_coverage"} < set(varying)
    ratios = {
        name: rows[name].std() / np.sqrt((rows[f"{name}_mcse"] ** 2).mean()) for name in varying
    }
    # The SD of 200 values has a standard error of 5%.
    assert {name: ratio for name, ratio in ratios.items() if abs(ratio - 1) > 0.2} == {}


def test_no_measure_depends_on_the_chunks(result):
    assert cj.run_study(STUDY, chunk_size=768).rows == result.rows


@settings(derandomize=True, max_examples=40, deadline=None)
@given(
    st.lists(st.floats(-1e30, 1e30) | st.integers(-4096, 4096), min_size=1, max_size=9),
    st.integers(0, 9),
)
def test_histograms_merge_exactly_and_survive_storing(values, cut):
    bins = np.asarray(bins_of(np.resize(np.array(values, float), 9), np.arange(9) < len(values)))
    whole, merged = Histogram.of(bins), Histogram.of(bins[:cut]) + Histogram.of(bins[cut:])
    assert Histogram.from_text(merged.as_text()).as_text() == whole.as_text()
    for rank, value in enumerate(sorted(values), 1):
        is_exact = isinstance(value, int) and all(isinstance(x, int) for x in values)
        assert whole.at_rank(rank) == pytest.approx(
            value, rel=0 if is_exact else 1.01 * BIN, abs=1e-37
        )


def test_a_median_exists_where_the_mean_does_not():
    open_ended = lambda key, x: (x[0], x[0] - 20, jnp.where(x[1] > 110, jnp.inf, x[0] + 20))
    (row,) = cj.run_study(cj.Study({"d": normal}, {"a": open_ended}, 500)).rows
    assert (row["average_width"], row["interval_score"], row["median_width"]) == (None, None, 40)


@pytest.mark.parametrize(
    ("value", "error", "texts"),
    [
        (0.95123, 0.00214, ("0.9512", "0.0021")),
        (-0.001, 0.31, ("0.00", "0.31")),
        (12_345.6, 567.0, ("12350", "570")),
        (123_456, 0, ("123456", "")),
    ],
)
def test_a_measure_has_the_digits_that_its_error_supports(value, error, texts):
    assert rounded(value, error) == texts
