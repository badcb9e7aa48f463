"""What a user gets without options: the model, the warnings and the first sentence."""

import jax
import numpy as np
import pytest
from checks import RATS

import crjax as cj
from crjax.drivers.common.messages import WARNINGS, warning
from crjax.drivers.common.verdicts import merged, verdict
from crjax.drivers.fitting.choosing import planned

RABBITS = cj.read("cottontails")


def codes(fit):
    return [warning["code"] for warning in fit.warnings]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("data", "kind"),
    [
        (RABBITS, cj.Averaged),
        (RATS, cj.Averaged),
        (cj.read("bears"), cj.Mt),
        (cj.Counts([30, 12, 5]), cj.Removal),
        (cj.Counts([30, 12, 5], [0, 0, 0], [0, 0, 0]), cj.Removal),
        (cj.read("mud-turtles"), cj.Sequential),
        (cj.read("nuttall-1974"), cj.Sequential),
        (cj.Strata([RATS, RABBITS]), cj.Stratified),
        (RABBITS.replace(lists=tuple("abcdef")), cj.LogLinear),
        (cj.Strata([RABBITS.replace(lists=tuple("abcdef"))] * 2), cj.LogLinear),
        (cj.Histories([[1, 1], [0, 1]], lists=("a", "b")), cj.Mt),
        (cj.Histories(np.tri(13), lists=tuple("abcdefghijklm")), cj.Averaged),
        (cj.Counts(np.ones(400), np.arange(400) > 0), cj.Mt),
    ],
)
def test_the_model_follows_from_the_kind_of_data(data, kind):
    choice = planned(data, lambda choice: cj.Analysis(choice.kind(**choice.fields))).choice
    assert choice.kind is kind


@pytest.mark.quick
def test_a_fit_without_a_model_says_why_or_what_is_missing():
    catches = cj.Counts([90, 36, 15])
    fit = cj.fit(data=catches)
    assert fit.estimates == cj.fit(cj.Removal(), catches).estimates
    assert "No check failed; this assumes that every animal had the" in repr(fit).splitlines()[0]
    assert "because the data hold first captures alone" in repr(fit)
    with pytest.raises(cj.Error, match="one occasion"):
        cj.fit(cj.Counts([30]))
    with pytest.raises(cj.Error, match="give the data"):
        cj.fit(cj.Mb())


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (cj.M0(), cj.Counts([20, 22, 18, 25], [0, 0, 0, 0])),
        (cj.Removal(), cj.Counts([10, 20, 30, 40])),
        (cj.Removal(cj.Beta(30, 50)), cj.Counts([10, 20, 30, 40])),
        (cj.MtbAdditive(), cj.Counts([40, 30], [0, 12])),
    ],
)
def test_data_without_an_upper_limit_say_that_the_prior_matters(model, data):
    fit = cj.fit(model, data)
    assert "prior_matters" in codes(fit) and "valid" not in repr(fit)
    assert "No check failed" not in repr(fit)
    assert ("poor_fit" in codes(fit)) == (model.name == "removal")


def test_a_model_that_the_data_reject_says_so_unasked():
    design = cj.LogisticDesign(300, -1.4, heterogeneity=1.5, occasions=6)
    data = jax.device_get(jax.jit(lambda key: cj.simulate(key, design, True))(jax.random.key(0)))
    fit = cj.fit(cj.Mt(), data)
    assert codes(fit) == ["poor_fit"] and "do not rely on it" in repr(fit).splitlines()[0]


def test_a_vague_prior_that_pulls_sparse_data_is_named():
    sparse = cj.read("sunfish")
    assert codes(cj.fit(cj.Mt(cj.Beta(0.5, 0.5)), sparse)) == ["prior_pulls"]
    assert codes(cj.fit(cj.Mt(), sparse)) == []


def test_a_study_counts_as_silent_only_the_misses_without_a_warning():
    designs = {"alike": cj.Design(200, 0.2, occasions=4), "rare": cj.Design(200, 1e-2, occasions=4)}
    study = cj.Study(designs, {"M0": cj.M0()}, 2048)
    result = cj.run_study(study, keep=True)
    alike, rare = result.rows
    assert alike["warned"] < 0.01 and alike["silent_miss"] == pytest.approx(
        1 - alike["coverage"], abs=0.01
    )
    assert rare["warned"] == rare["warnings"]["prior_matters"] / 2048 > 0.5
    # Only data sets with a recapture go unwarned.
    assert rare["silent_miss"] < 1 - rare["coverage"]


@pytest.mark.quick
def test_warnings_with_one_cause_are_merged_and_the_gravest_leads():
    raised = [warning(code) for code in ("no_mean", "pooled", "prior_matters", "unconverged")]
    first, second, third = merged(raised)
    assert (first, third) == (WARNINGS["unconverged"], WARNINGS["pooled"])
    assert second == WARNINGS["prior_matters"] + " N has no mean and no SD."
    assert verdict(raised, "").startswith("do not rely on it")
    assert verdict(raised[:2], "it is closed") == "No check failed; this assumes that it is closed"
