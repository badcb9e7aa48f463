import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from checks import assert_means, keys

import crjax as cj
from crjax.drivers.common import compiling
from crjax.drivers.common.compiling import compiled
from crjax.inference.designs.closed import ClassesDesign
from crjax.inference.designs.simulation import for_a_grid

DESIGN = cj.Design(60, [0.3, 0.2, 0.25], 0.5)


def rows(designs, analyses, replicates=700, **options):
    return cj.run_study(cj.Study(designs, analyses, replicates, seed=3), **options).rows


def test_the_simulator_has_the_right_histories_and_the_same_counts_either_way(form):
    counts, histories = jax.device_get(
        jax.jit(jax.vmap(lambda key: (cj.simulate(key, DESIGN), cj.simulate(key, DESIGN, True))))(
            keys(20_000)
        )
    )
    np.testing.assert_array_equal(
        jax.vmap(cj.Histories.counts)(histories).recaptured, counts.recaptured
    )
    patterns = histories.patterns[0]
    p = DESIGN.p * np.where(patterns.cumsum(1) > patterns, 0.5, 1)
    assert_means(histories.frequencies, 60 * np.where(patterns, p, 1 - p).prod(1))


def test_first_captures_on_many_occasions_are_multinomial(form):
    p = np.array([0.1, 0, 0.3, 0.05, 0.2, 0.15, 0.1, 0.25, 0.02])
    chances = p * np.cumprod(np.append(1, 1 - p[:-1]))
    simulate = jax.jit(jax.vmap(cj.simulate, (0, None)))
    for N in (40, 3000):
        new, again = (np.asarray(x) for x in jax.tree.leaves(simulate(keys(4000), cj.Design(N, p))))
        assert_means(new, N * chances)
        assert_means(again, N * (p - chances))
        gaps = new - N * chances
        covariance = N * (np.diag(chances) - np.outer(chances, chances))
        assert_means(gaps[:, :, None] * gaps[:, None], covariance)
    assert (simulate(keys(4000), cj.Design(40, np.where(p > 0.25, 1, p))).seen == 40).all()


def test_every_measure_agrees_with_the_replicates_and_those_with_enumeration():
    model = cj.Mb(cj.Beta(5, 5))
    study = cj.Study({"d": DESIGN}, {"exact": model, "mle": cj.Analysis(cj.Zippin())}, 1000)
    result = cj.run_study(study, keep=True)
    for row in result.rows:
        kept = {
            k: x[result.results["analysis"] == row["analysis"]] for k, x in result.results.items()
        }
        usable = kept["status"] == "ok"
        error, lower, upper = (
            kept["estimate"][usable] - 60,
            kept["lower"][usable],
            kept["upper"][usable],
        )
        covered, n = (lower <= 60) & (upper >= 60), usable.sum()
        expected = {
            "failed": 1000 - n,
            "coverage": covered.mean(),
            "coverage_mcse": covered.std() / np.sqrt(n),
            "coverage_all": covered.sum() / 1000,
            "too_low": (upper < 60).mean(),
            "bias": error.mean(),
            "bias_mcse": error.std(ddof=1) / np.sqrt(n),
            "rmse": np.sqrt((error**2).mean()),
            "empirical_sd": error.std(ddof=1),
            "average_width": (upper - lower).mean(),
        }
        assert {name: row[name] for name in expected} == pytest.approx(expected)
    assert row["failures"] == {"no_estimate": row["failed"]} and row["failed"] > 0
    for number in (1, 613):
        replay = cj.replay(study, "d", number)
        expected = oracles.summary(*oracles.closed(model, replay.data, 500_000))
        assert {name: replay.results[0][name] for name in expected} == pytest.approx(
            expected, rel=1e-5
        )
        assert replay.results[0]["mean"] == result.results["mean"][number - 1]


def test_rows_do_not_depend_on_chunks_or_on_the_rest_of_the_study():
    (alone,) = rows({"d": DESIGN}, {"z": cj.Zippin()})
    others = rows(
        {"first": DESIGN.replace(N=80), "d": DESIGN},
        {"histories": cj.Chao(), "z": cj.Zippin()},
        chunk_size=256,
    )
    assert others[3] == alone


def test_threads_that_arrive_together_share_one_compilation():
    traces = []

    def slow(x):
        traces.append(time.sleep(0.05))
        return x + 1

    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(compiled(slow), [1.0, 2.0])) == [2, 3]
    assert len(traces) == 1


def test_a_grid_of_numbers_compiles_each_step_once(monkeypatch):
    built, build = [], compiling.build
    monkeypatch.setattr(compiling, "build", lambda one: built.append(one.function) or build(one))
    grid = {f"{N} {p}": cj.Design(N, [p] * 3, 0.5) for N in (50, 70, 900) for p in (0.2, 0.3)}
    assert len(rows(grid, {"c": cj.Schnabel()})) == 6 and len(built) == len(set(built))


@pytest.mark.parametrize(
    ("design", "sizes"),
    [
        (cj.LogisticDesign(1, -1.0, heterogeneity=0.5, occasions=4), (20, 70, 3000)),
        (cj.LogisticDesign(1, -2.0, heterogeneity=0.5, occasions=9), (70, 100, 128)),
        (cj.OneListDesign(1, 1.0), (50, 70, 900)),
    ],
)
def test_so_does_a_grid_over_n_where_n_is_static(monkeypatch, design, sizes):
    built, build = [], compiling.build
    monkeypatch.setattr(compiling, "build", lambda one: built.append(one.function) or build(one))
    found = rows({str(N): design.replace(N=N) for N in sizes}, {"c": cj.Chao()}, 256)
    assert [row["design"] for row in found] == list(map(str, sizes))
    assert len(built) == len(set(built))


@pytest.mark.parametrize(
    "design",
    [
        cj.LogisticDesign(301, -1.0, [0.2, 0.0, -0.4], 0.5, 0.7),
        cj.LogisticDesign(37, -1.5, behaviour=-0.5, heterogeneity=1.0, occasions=7),
        ClassesDesign(45, [0.3, 0.7], [[0.1, 0.2], [0.5, 0.4]], [[0.3, 0.3], [0.6, 0.2]]),
    ],
)
def test_a_design_gives_the_same_animals_in_a_grid(form, design):
    def animals(design):
        data, truth = jax.jit(lambda one: one.replicate(jax.random.key(5), 1))(design)
        each = np.repeat(data.patterns, np.asarray(data.frequencies, int), 0)
        return sorted(each.tolist()), truth["N"]

    assert animals(for_a_grid(design)) == animals(design)


def test_a_compiler_option_that_is_unknown_is_dropped(monkeypatch):
    options = {"xla_cpu_gone_in_the_next_release": True, "xla_backend_optimization_level": 0}
    assert compiling.known_options(options) == {"xla_backend_optimization_level": 0}
    monkeypatch.setitem(compiling._CPU_OPTIONS, True, options)
    assert compiled(lambda x: x + 1, brief=True)(1.0) == 2


def test_losing_the_option_against_deadlocks_is_told(monkeypatch, caplog):
    assert compiled(lambda x: x + 1, brief=True)(1.0) == 2 and not caplog.text
    monkeypatch.setattr(compiling, "_OWN_THREAD", {"xla_cpu_renamed": False})
    assert compiled(lambda x: x + 2, brief=True)(1.0) == 3
    assert "refuses the option xla_cpu_renamed, which prevents a deadlock" in caplog.text


def test_your_own_simulator_and_estimator():
    def simulator(key):
        return 100 + 10 * jax.random.normal(key), 100

    def estimator(key, x):
        return jnp.where(x < 100 - 16.45, jnp.nan, x), x - 19.6, x + 19.6

    (row,) = rows({"normal": simulator}, {"z": estimator}, 20_000)
    assert abs(row["coverage_all"] - 0.925) < 5 * row["coverage_all_mcse"]
    assert abs(row["failed"] - 1000) < 5 * np.sqrt(950)


FILE = """
replicates = 10
[design.d]
N = 100
p = 0.2
occasions = 3
[design.d.grid]
N = [50, 70]
recapture_ratio = [1, 2]
[analysis.a]
model = "mt"
p_prior = ["beta:1,2", "beta:2,2", "beta:3,2"]
n_max = "seen+100"
"""


def test_study_files(tmp_path):
    (path := tmp_path / "study.toml").write_text(FILE)
    study = cj.read_study(path)
    assert list(study.designs)[1] == "d[N=50, recapture_ratio=2]" and len(study.designs) == 4
    model = study.analyses["a"].model
    assert (model.p.a.tolist(), model.N.max_unseen) == ([1, 2, 3], 100)
    for old, new, message in [
        ("replicates", "replicats", "Did you mean 'replicates'"),
        ("p_prior", "p_prio", r"\[analysis.a\].*Did you mean 'p_prior'"),
        ("occasions", "ocasions", "Did you mean 'occasions'"),
        ("p = 0.2", "p = 0.7", "recapture_ratio must lie between 0 and 1"),
    ]:
        path.write_text(FILE.replace(old, new))
        with pytest.raises(cj.Error, match=message):
            cj.read_study(path)
