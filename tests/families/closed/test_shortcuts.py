"""The summaries that studies use, against enumeration."""

import functools
import json

import jax
import numpy as np
import oracles
import pytest

import crjax as cj
from crjax.drivers.studies import precision
from crjax.families.closed import in_float32, shortcuts

LEVELS = np.array([0.5, 0.025, 0.975])
LANES = 16


def simulated(N, p, occasions, lanes=LANES):
    rng, marked, columns = np.random.default_rng(0), np.zeros(lanes, int), []
    for _ in range(occasions):
        columns.append((rng.binomial(N - marked, p), rng.binomial(marked, p)))
        marked = marked + columns[-1][0]
    return cj.Counts(*np.moveaxis(np.array(columns, float), 0, 2))


@functools.partial(jax.jit, static_argnums=2)
def summaries(model, data, effort):
    one = lambda data: shortcuts.summary(model.problem(data), data.occasions, LEVELS, effort)
    return jax.vmap(one)(data)


def share_that_count(model, data, effort, reach):
    """Each summary that counts must be right."""
    counts, (means, sds, quantiles) = jax.device_get(summaries(model, data, effort))
    for lane in np.flatnonzero(counts):
        own = jax.tree.map(lambda x, lane=lane: x[lane], data)
        expected = oracles.summary(*oracles.closed(model, own, reach))
        assert quantiles[lane].tolist() == [expected[k] for k in ("estimate", "lower", "upper")]
        assert abs(means[lane] - expected["mean"]) <= 2e-6 * expected["sd"] + 1e-12
        assert sds[lane] == pytest.approx(expected["sd"], rel=2e-6, abs=1e-12)
    return counts.mean()


@pytest.mark.quick
def test_small_posteriors(form):
    model = cj.Mtb(cj.Beta(2, 5))
    assert share_that_count(model, simulated(100, 0.18, 6), shortcuts.SMALL, 5000) == 1
    assert 0 < share_that_count(model, simulated(160, 0.18, 6), shortcuts.SMALL, 9000) < 1
    assert share_that_count(model, simulated(5000, 0.18, 6), shortcuts.SMALL, 0) == 0


def test_any_size_and_any_bound(form):
    for N, p, prior, reach in [
        (100, 0.18, cj.PowerLaw(1), 3000),
        (100, 0.9, cj.PowerLaw(1), 500),
        (100, 0.18, cj.PowerLaw(0, max=110), 110),
        (60, 0.06, cj.PowerLaw(1, max=20_000), 20_000),
        (1000, 0.18, cj.PowerLaw(1, max=1010), 1010),
        (20_000, 0.1, cj.PowerLaw(1), 30_000),
    ]:
        assert share_that_count(cj.Mt(N=prior), simulated(N, p, 6), shortcuts.ANY, reach) > 0.9
    other_power = cj.Mt(N=cj.PowerLaw(0.5))
    assert share_that_count(other_power, simulated(100, 0.18, 6), shortcuts.ANY, 0) == 0


def test_one_probability_on_many_occasions_and_a_poisson_prior_with_a_second_peak():
    data = simulated(100, 0.05, 17)
    model = lambda mean: cj.Mb(cj.Beta(1, 1), cj.Poisson(mean))
    assert share_that_count(model(120), data, shortcuts.ANY, 1000) > 0.9
    for mean in (300, 3000):
        share_that_count(model(mean), data, shortcuts.ANY, 5000)


def test_tails_without_moments_and_a_million_animals_agree_with_the_general_method():
    general = jax.jit(
        jax.vmap(lambda model, data: cj.exact(model, data).moments(LEVELS), (None, 0))
    )
    for N, a in [(100, 0.25), (100, 0.4), (10**6, 0.25), (10**6, 2)]:
        model, data = cj.Mtb(cj.Beta(a, 1)), simulated(N, 0.18, 6)
        counts, found = jax.device_get(summaries(model, data, shortcuts.ANY))
        expected = jax.device_get(general(model, data))["N"]
        assert counts.mean() > 0.9 and found.mean[counts] == pytest.approx(expected.mean[counts])
        assert a < 0.3 or found.sd[counts] == pytest.approx(expected.sd[counts])
        # Past a million, one more animal adds less to the cdf than the 1e-9 that either can tell.
        assert np.all(abs(found.quantiles - expected.quantiles)[counts] <= (N > 100))


def test_a_level_on_a_step_of_the_cdf_is_left_to_the_general_method():
    model, data = cj.Mt(), simulated(400, 0.18, 6, lanes=1)
    data = jax.tree.map(lambda x: x[0], data)
    cdf = np.cumsum(oracles.closed(model, data, 3000)[1])
    step = np.searchsorted(cdf, 0.5)
    at = jax.jit(lambda level: shortcuts.summary(model.problem(data), 6, level, shortcuts.ANY)[0])
    assert not at(cdf[step : step + 1]) and at(cdf[step : step + 1] - 1e-4)


def test_a_study_packs_what_each_shortcut_leaves_and_keeps_the_order():
    model = cj.Mt(N=cj.PowerLaw(1, max=5000))
    study = cj.Study({"d": cj.Design(100, [0.18] * 6)}, {"a": model}, 600)
    results = cj.run_study(study, keep=True).results
    for index in [*np.argsort(results["upper"])[[0, 300, 500, -1]], 599]:
        expected = oracles.summary(*oracles.closed(model, cj.replay(study, "d", index + 1).data))
        found = {name: results[name][index] for name in expected}
        assert found == pytest.approx(expected, abs=1e-3 * expected["sd"])


@jax.jit
def in_both_precisions(model, data):
    def one(data):
        problem = model.problem(data)
        single = in_float32.summary(problem, data.occasions, LEVELS)
        return single, shortcuts.summary(problem, data.occasions, LEVELS, shortcuts.ANY)

    return jax.vmap(one)(data)


def test_float32_finds_the_very_quantiles_or_says_that_it_cannot(form):
    bounded = cj.PowerLaw(0, max=110)
    for model, N, p, least in [
        (cj.Mtb(cj.Beta(2, 5)), 100, 0.18, 0.98),
        (cj.Mtb(cj.Beta(1.3, 2.7)), 60, 0.3, 0.9),
        (cj.Mtb(cj.Beta(2, 5), bounded), 100, 0.18, 0.98),
        (cj.Mtb(cj.Beta(30.1, 100.3)), 400, 0.25, 0.9),
        (cj.Mtb(cj.Beta(2, 5)), 30, 0.8, 0),
        (cj.Mtb(cj.Beta(2, 5)), 10**6, 0.85, 0),
        (cj.Mtb(cj.Beta(0.25, 1)), 100, 0.18, 0),
    ]:
        data = simulated(N, p, 6, lanes=4096)
        (counts, single), (sure, double) = jax.device_get(in_both_precisions(model, data))
        assert counts.mean() >= least
        both = counts & sure
        assert np.array_equal(single.quantiles[both], double.quantiles[both])
        for name in ("mean", "sd"):
            error = abs(getattr(single, name) - getattr(double, name))
            assert np.all(error[both] <= 1e-3 * double.sd[both])


def test_a_study_that_was_begun_in_float64_goes_on_in_it(tmp_path, monkeypatch):
    def run(replicates, **how):
        study = cj.Study({"d": cj.Design(100, [0.18] * 6)}, {"a": cj.Mt()}, replicates)
        return cj.run_study(study, **how).rows[0]

    with monkeypatch.context() as patch:
        patch.setattr(precision, "float32_test", lambda model, method: None)
        run(256, out=tmp_path, chunk_size=256)
        in_float64 = run(768)
    # Formats 1 to 3 state the type. Later ones choose it anew, always from the first block.
    manifest = tmp_path / "manifest.json"
    stated = {"precision": {"d": {"a": "float64"}}}
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | stated))
    run(512, out=tmp_path)
    assert run(768, out=tmp_path) == in_float64
    usual = run(768)
    assert usual["average_sd"] != in_float64["average_sd"]
    assert usual["average_width"] == in_float64["average_width"]
