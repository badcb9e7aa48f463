"""Studies that share a pool, against exact posteriors and the general methods."""

import functools
import json

import jax.numpy as jnp
import numpy as np
import pytest
from checks import LIMIT
from own_models import FOUR, RELEASES, Survival, Timed

import crjax as cj
from crjax.drivers.studies import pools
from crjax.drivers.studies.jobs import Job

DESIGN = cj.Design(80, [0.2, 0.3, 0.25, 0.35])
EXACT = cj.Mt(cj.Beta(1, 1), N=cj.PowerLaw(1))
POOLED = cj.Analysis(Timed(), "pool")
DEMANDING = cj.Analysis(Timed(), "pool", level=0.998)


@pytest.fixture(autouse=True)
def _small_pools(monkeypatch):
    monkeypatch.setattr(pools, "SIZES", (2**16, 2**18))


def run(analysis, replicates, design=DESIGN, **how):
    study = cj.Study({"d": design}, {"a": analysis}, replicates)
    return cj.run_study(study, keep=True, progress=False, **how)


@functools.cache
def pooled(analysis=POOLED):
    return run(analysis, 600)


def test_a_users_likelihood_gets_its_exact_posterior():
    (row,), found, exact = pooled().rows, pooled().results, run(EXACT, 600)
    assert row["from_pool"] > 570 and row["failed"] == 0
    for name in ("lower", "estimate", "upper", "mean"):
        errors = (found[name] - exact.results[name]) / exact.results["sd"]
        # The general route, at 1,000 draws, is off by 0.2 SD at the upper end.
        assert np.sqrt(np.mean(errors**2)) < 0.1 and abs(errors.mean()) < 0.05
    assert row["bias_mcse"] > np.std(found["estimate"], ddof=1) / 600**0.5


def test_the_data_sets_that_a_pool_leaves_get_the_general_method():
    (row,), found = pooled(DEMANDING).rows, pooled(DEMANDING).results
    assert 100 < row["from_pool"] < 590 and row["failed"] == 0
    usual = pooled().results
    assert np.all(abs(found["mean"] - usual["mean"]) < 0.3 * usual["sd"])


@pytest.mark.parametrize(
    ("method", "share_left", "draws"),
    [("auto", 0.1, 4000), ("auto", 0.5, 1000), ("pool", 0.5, 4000)],
)
def test_they_get_more_draws_unless_that_would_cost_more_than_no_pool(method, share_left, draws):
    job = Job("d", DESIGN, {"a": cj.Analysis(cj.Averaged(), method)}, 0, {"a": "float32"}, "cpu")
    own = pools.Pools(job, "a", pilot=None, device=None)
    own._share_left = share_left
    assert own.last_resort.settings("a").draws == draws


def test_a_larger_pool_serves_more_and_changes_none_that_the_smaller_served(monkeypatch):
    def with_the_larger_from(start):
        monkeypatch.setattr(pools.Pools, "_start_of_the_larger", lambda self, share: start)
        return run(DEMANDING, 400)

    one, both = with_the_larger_from(np.inf), with_the_larger_from(256)
    changed = one.results["mean"] != both.results["mean"]
    assert changed.sum() == both.rows[0]["from_pool"] - one.rows[0]["from_pool"] > 0
    assert not changed[:256].any()


def test_rows_do_not_depend_on_the_chunks_the_shards_or_the_length(tmp_path):
    run(DEMANDING, 300, out=tmp_path, chunk_size=256)
    for share in (2, 1):
        last = run(DEMANDING, 600, out=tmp_path, shard=(share, 2))
    assert last.results["replicate"].max() == 600
    assert cj.load_study(tmp_path).rows == pooled(DEMANDING).rows


def test_auto_takes_the_pool_from_a_set_replicate_unless_draws_are_given(monkeypatch):
    monkeypatch.setattr(pools, "_COMPILING", 2**17)
    found = run(Timed(), 600)
    assert 300 < found.rows[0]["from_pool"] <= 600 - 256
    assert np.array_equal(found.results["mean"][256:], pooled().results["mean"][256:])
    assert "from_pool" not in run(Timed(), 256).rows[0]
    assert not cj.Analysis(Timed(), draws=1000).may_pool


def test_a_study_that_was_stored_without_a_pool_goes_on_without(tmp_path, monkeypatch):
    monkeypatch.setattr(pools, "first_pooled", lambda job, label: 0)
    run(cj.Analysis(Timed(), "gibbs"), 4, out=tmp_path)
    assert "from_pool" not in run(Timed(), 8, out=tmp_path).rows[0]
    stored = json.loads((tmp_path / "manifest.json").read_text())["study"]
    assert stored["replicates"] == 8 and stored["analyses"]["a"]["method"] == "gibbs"
    with pytest.raises(cj.Error, match="method was"):
        run(POOLED, 8, out=tmp_path)


class Tempered(Timed):
    """The weight of the data depends on their number, so it is not linear in the counts."""

    def log_likelihood(self, params, data):
        first = data.counts().caught[0]
        return super().log_likelihood(params, data) - 0.02 * first**2 * jnp.log(params["p"][1]) ** 2


@pytest.mark.thorough
def test_a_likelihood_that_is_not_linear_is_found_out(monkeypatch):
    with pytest.raises(cj.Error, match="not linear in the counts"):
        run(cj.Analysis(Tempered(), "pool"), 8)
    monkeypatch.setattr(pools, "first_pooled", lambda job, label: 0)
    (row,) = run(Tempered(), 8).rows
    assert "from_pool" not in row and row["failed"] == 0


def test_a_bound_that_matters_is_not_ignored():
    with pytest.raises(cj.Error, match="the bound on N matters"):
        run(cj.Analysis(Timed(N=cj.PowerLaw(1, max=90)), "pool"), 8)


@pytest.mark.quick
def test_where_there_can_be_no_pool_asking_for_one_is_refused():
    with pytest.raises(cj.Error, match="no method 'pool'"):
        cj.Analysis(cj.Mt(), "pool")
    with pytest.raises(cj.Error, match="shared by the data sets of a study"):
        cj.fit(Timed(), FOUR, "pool")
    weighed = cj.LogisticDesign(50, -1, occasions=3, covariates="normal")
    for model, design in [(cj.Averaged(), weighed), (cj.Averaged(N=cj.PowerLaw(0.5)), DESIGN)]:
        with pytest.raises(cj.Error, match="the method pool needs"):
            run(cj.Analysis(model, "pool"), 8, design)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "like", "truth"),
    [
        (Survival(), RELEASES, {"phi": 0.7, "p": 0.6}),
        (Timed(), cj.Histories(np.ones((80, 3))), {"N": 80, "p": 0.4}),
    ],
)
def test_parameters_are_scored_too_with_a_size_or_without(model, like, truth):
    design = model.design(like, **truth)
    found, usual = (run(cj.Analysis(model, way), 256, design) for way in ("pool", "gibbs"))
    assert [row["estimand"] for row in found.rows] == [row["estimand"] for row in usual.rows]
    assert found.rows[0]["from_pool"] > 240
    for name in ("lower", "estimate", "upper"):
        errors = (found.results[name] - usual.results[name]) / usual.results["sd"]
        assert abs(errors.mean()) < 0.05 and errors.std() < 0.2


@pytest.mark.thorough
def test_a_pool_serves_several_levels_and_its_error_counts_in_the_pairs():
    analyses = {"pool": cj.Analysis(Timed(), "pool"), "exact": cj.Mt(cj.Beta(1, 1))}
    study = cj.Study({"d": DESIGN}, analyses, 512, levels=[0.5, 0.9], reference="exact")
    result = cj.run_study(study, keep=True)
    assert result.rows == cj.run_study(study, chunk_size=256).rows
    widths = (result.results["upper"] - result.results["lower"]).reshape(2, 2, -1)
    for row, gaps in zip(result.rows, widths[0] - widths[1], strict=False):
        assert row["from_pool"] > 480 and row["width_difference"] == pytest.approx(gaps.mean())
        assert abs(row["width_difference"]) < 0.02 * row["average_width"]
        assert row["width_difference_mcse"] > gaps.std(ddof=1) / np.sqrt(512)


@pytest.mark.thorough
def test_averaged_has_the_same_answers_and_evidence_by_both_routes():
    design = cj.LogisticDesign(120, -0.8, [0.3, 0, -0.3], 0.4, 0.6)
    analyses = {"pool": cj.Analysis(cj.Averaged(), "pool"), "general": cj.Averaged()}
    result = cj.run_study(cj.Study({"d": design}, analyses, 128), keep=True, progress=False)
    (pool, general), found = result.rows, result.results
    assert pool["from_pool"] > 115 and set(pool) == {*general, "from_pool"}
    evidence = "average_log_marginal_likelihood"
    # The particles' estimate of their integral has an SD of about 0.02.
    assert abs(pool[evidence] - general[evidence]) < LIMIT * 0.02
    for name, most in [("lower", 0.005), ("estimate", 0.01), ("upper", 0.06)]:
        one, other = np.log(found[name]).reshape(2, -1)
        assert abs(np.mean(one - other)) < most
