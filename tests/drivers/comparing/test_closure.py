"""The closure tests, against enumeration, SciPy, and a simulator of their own."""

import itertools

import numpy as np
import pytest
from checks import LIMIT
from scipy import special, stats

import crjax as cj
from crjax.drivers.comparing.closure import closure

pytestmark = pytest.mark.quick
OCCASIONS = 6


def simulated(rng, logit, present=True):
    caught = (rng.random((len(logit), OCCASIONS)) < special.expit(logit)[:, None]) & present
    return cj.Histories(caught[caught.any(1)].astype(float))


def scores(draw, replicates=4000):
    """The normal score of each test, by its name."""
    rng = np.random.default_rng(0)
    tests = [closure(draw(rng)) for _ in range(replicates)]
    return {name: stats.norm.isf([test[name] for test in tests]) for name in tests[0]}


def assert_standard_normal(z):
    assert abs(z.mean()) < LIMIT / np.sqrt(len(z))
    assert abs(z.var() - 1) < LIMIT * np.sqrt(2 / len(z))
    assert abs(np.mean(z > stats.norm.isf(0.05)) - 0.05) < LIMIT * np.sqrt(0.05 * 0.95 / len(z))


def test_each_test_holds_its_level_in_a_closed_population():
    found = scores(lambda rng: simulated(rng, np.full(200, -1.0)))
    assert list(found) == ["otis", "gains", "losses"]
    for z in found.values():
        assert_standard_normal(z)


def test_only_otis_withstands_heterogeneity():
    found = scores(lambda rng: simulated(rng, rng.normal(-1, 1.5, 200)))
    assert_standard_normal(found["otis"])
    assert found["gains"].mean() > 2 and found["losses"].mean() > 2


def test_arrivals_show_as_gains_and_departures_as_losses():
    arrived = np.arange(400)[:, None] < np.linspace(100, 400, OCCASIONS)[None]
    growing = scores(lambda rng: simulated(rng, np.full(400, -0.8), arrived), 400)
    shrinking = scores(lambda rng: simulated(rng, np.full(400, -0.8), arrived[:, ::-1]), 400)
    assert growing["gains"].mean() > 2.5 and shrinking["losses"].mean() > 2.5
    assert_standard_normal(growing["losses"])
    assert_standard_normal(shrinking["gains"])
    assert growing["otis"].mean() > 1


def test_otis_agrees_with_enumeration():
    """Each class of animals with one number of captures adds its mean span, as in secr."""
    data = cj.read("cottontails")
    captures = [
        row.nonzero()[0] for row in np.repeat(data.patterns, data.frequencies.astype(int), 0)
    ]
    excess = variance = 0
    for times in {len(when) for when in captures}:
        observed = [np.ptp(when) for when in captures if len(when) == times]
        spans = [np.ptp(other) for other in itertools.combinations(range(5), times)]
        excess += np.mean(spans) - np.mean(observed)
        variance += np.var(spans) / len(observed)
    assert closure(data)["otis"] == pytest.approx(stats.norm.sf(excess / np.sqrt(variance)))
    assert closure(data)["otis"] == pytest.approx(0.450, abs=5e-4)


def test_gains_agree_with_the_hypergeometric_distribution():
    data = simulated(np.random.default_rng(1), np.full(80, -0.5))
    caught = data.patterns > 0
    excess = variance = 0
    for now in range(1, OCCASIONS - 1):
        later = caught[caught[:, now + 1 :].any(1)]
        marked = later[:, :now].any(1)
        law = stats.hypergeom(len(later), marked.sum(), later[:, now].sum())
        excess += later[marked, now].sum() - law.mean()
        variance += law.var()
    assert closure(data)["gains"] == pytest.approx(stats.norm.sf(excess / np.sqrt(variance)))
