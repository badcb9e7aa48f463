"""The verdict says what was checked and what is assumed, and its advice is new."""

import itertools

import numpy as np
import pytest
from checks import LIMIT, RATS
from scipy import special

import crjax as cj
from crjax.drivers.common import messages
from crjax.drivers.common.advice import DEFAULT_FIT, without_advice
from crjax.drivers.common.registry import MODELS
from crjax.drivers.fitting import deaths


def population(rng, N, t=6, p=0.3, survival=1, births=0, spread=0, response=0, trend=0, lost=0):
    arrival = np.repeat(np.arange(t), [N] + [round(births * N)] * (t - 1))
    alive = np.cumprod(
        rng.random((len(arrival), t)) < np.where(np.arange(t) > arrival[:, None], survival, 1), 1
    )
    alive = (alive > 0) & (np.arange(t) >= arrival[:, None])
    own = special.logit(p) + spread * rng.normal(size=len(arrival))
    caught, removed = np.zeros_like(alive), np.zeros(len(arrival), bool)
    for j, time in enumerate(np.linspace(-trend, trend, t)):
        chance = special.expit(own + time + response * caught.any(1))
        caught[:, j] = alive[:, j] & ~removed & (rng.random(len(own)) < chance)
        removed |= caught[:, j] & (rng.random(len(own)) < lost)
    seen = caught.any(1)
    return cj.Histories(caught[seen] * 1.0, lost=removed[seen] * 1.0 if lost else None)


def alarms(replicates, **design):
    rng = np.random.default_rng(0)
    found = [deaths.p_value(population(rng, **design)) for _ in range(replicates)]
    return np.mean([p is not None and p < deaths.ALARM for p in found])


def codes(result):
    return [one["code"] for one in result.warnings]


@pytest.mark.parametrize(
    "design",
    [
        {"N": 300},
        {"N": 300, "spread": 1.2, "response": 1},
        {"N": 300, "spread": 1.2, "response": -1},
        {"N": 300, "spread": 1, "response": 1, "trend": -0.8},
        {"N": 300, "spread": 1, "response": -1, "trend": -0.8},
        {"N": 300, "spread": 1, "lost": 0.2},
        {"N": 300, "births": 0.2},
        {"N": 40, "t": 18, "p": 0.05, "spread": 1},
        {"N": 1500, "t": 4, "spread": 1.5, "response": 1, "trend": -0.8},
    ],
    ids=str,
)
def test_false_alarms_of_the_closure_test_stay_under_5_percent(design):
    assert alarms(1500, **design) < 0.05


@pytest.mark.parametrize("births", [0, 0.2])
def test_it_finds_that_a_fifth_died_between_occasions(births):
    assert alarms(400, N=400, survival=0.8, births=births) > 0.99 - LIMIT * 0.005


@pytest.mark.parametrize("marked_only", [False, True])
def test_its_score_is_the_sum_over_pairs(marked_only):
    caught = population(np.random.default_rng(1), 90, survival=0.8).patterns > 0
    each = np.zeros(len(caught))
    for i, j in itertools.combinations(range(6), 2):
        own = (caught[:, i] != caught[:, j]) & (caught[:, :i].any(1) | (not marked_only))
        if own.any():
            early, gone = caught[own, i], ~caught[own, j + 1 :].any(1)
            each[own] += (early - early.mean()) * (gone - gone.mean()) * np.sqrt(5 - j)
    found = deaths._pairs(caught, np.ones(len(caught)), marked_only)
    assert found == pytest.approx((each.sum(), each @ each))


def test_a_fit_of_histories_tests_closure_unasked():
    dying = population(np.random.default_rng(0), 400, survival=0.8)
    for fit in (cj.fit(dying), cj.fit(cj.Jolly(), dying)):
        assert "not_closed" in codes(fit) and "No check failed" not in repr(fit)
    assert "no deaths" in repr(fit)
    assert cj.check(cj.fit(cj.M0(), dying)).closure["deaths"] == pytest.approx(
        deaths.p_value(dying)
    )
    assert deaths.p_value(cj.Strata([dying, dying, RATS])) < deaths.p_value(dying)
    assert deaths.p_value(dying.replace(lists=tuple("abcdef"))) is None


@pytest.mark.quick
def test_it_tells_what_was_checked_and_no_more():
    closed = cj.fit(cj.M0(), population(np.random.default_rng(0), 200))
    assert "No check failed; this assumes that the population was closed" in repr(closed)
    assert "closure, by a test for deaths" in " ".join(closed.to_dict()["checked"])
    assert cj.fit(cj.Chapman(), cj.read("bears")).to_dict()["checked"] == ["that the data limit N"]


@pytest.mark.quick
@pytest.mark.parametrize("kind", MODELS.values(), ids=MODELS)
def test_every_model_says_what_it_assumes(kind):
    if kind.__module__.startswith("crjax."):
        assert len((kind(0.1) if kind is cj.Shadow else kind()).assumes.split()) > 5


def test_advice_is_never_what_was_just_run():
    rising = cj.Counts([10, 30, 90, 270])
    assert DEFAULT_FIT in repr(cj.fit(cj.Removal(cj.Beta(2, 2)), rising)).replace("\n", " ")
    for fit in (cj.fit(rising), cj.fit(cj.Removal(), rising)):
        assert "poor_fit" in codes(fit) and "--model" not in repr(fit)
    assert "sensitivity" in repr(fit)
    assert "sensitivity" not in repr(cj.sensitivity(cj.Removal(), rising, {"p": [cj.Beta(1, 1)]}))


@pytest.mark.quick
@pytest.mark.parametrize(
    "done", [DEFAULT_FIT, "`crjax compare`", "`crjax sensitivity`", "--highest-interaction"]
)
def test_such_advice_can_be_taken_out_of_every_message(done):
    texts = [*messages.WARNINGS.values()]
    for kind in MODELS.values():
        texts += [*kind.caveats.values(), *kind.advice.values()]
    naming = [text for text in texts if done in text]
    assert naming and not any(done in without_advice(text, [done]) for text in naming)
    assert (
        without_advice("No. Bound N (--n-max)", ["--n-max"]) == "No. Lower the bound on N (--n-max)"
    )


def test_a_stratum_that_stops_a_fit_is_named():
    good = cj.Histories([[1, 0], [0, 1], [1, 1]], [30, 20, 9], lists=("a", "b"))
    data = cj.Strata({"coast": good, "hills": good.replace(frequencies=[5, 4, 0])})
    with pytest.raises(cj.Error, match=r"^stratum 'hills': there is no estimate.*--by$"):
        cj.fit(cj.LogLinear(), data)


def test_lists_that_hold_everyone_are_not_said_to_overlap_too_little():
    with pytest.raises(cj.Error, match="everyone seen is on every list") as refusal:
        cj.fit(cj.Histories([[1, 1, 1]], [50], lists=tuple("abc")))
    assert "too few overlaps" not in str(refusal.value)
