"""Every design refuses impossible values: with an error on the host, and NaN when traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import crjax as cj
from crjax.drivers.common.registry import DESIGNS

KEY = jax.random.key(0)
INF = np.inf
IMPOSSIBLE = [
    (cj.Design(30, [0.3, 0.4]), {"N": [-1, 2.5], "p": [1.5, -0.1], "recapture_ratio": [4, -1]}),
    (cj.BirthsDesign([30, 40], 0.3), {"N": [0.5, [40, 30]], "p": [2], "recapture_ratio": [4]}),
    (cj.StratifiedDesign([30, 40], 0.3, 2), {"N": [-1], "p": [1.5]}),
    (
        cj.SequentialDesign(100, [20, 20], 10),
        {"N": [5], "caught": [200, 0.5], "marked": [-1], "growth": [-2, INF]},
    ),
    (cj.ShadowDesign(50, 0.5, 0.1), {"profiles": [0.5, INF], "p": [1.5], "shadow_rate": [-1]}),
    (
        cj.LogisticDesign(30, 0, occasions=2, covariates="normal", occasion_covariates=[1, 2]),
        {name: [INF] for name in "mu time behaviour heterogeneity slopes".split()}
        | {"occasion_covariates": [INF]},
    ),
    (
        cj.OneListDesign(30, 1.0),
        {"rate": [-1], "dispersion": [-1], "one_inflation": [-1, 2], "slopes": [INF]},
    ),
    (
        cj.ListsDesign(30, [[0.3, 0.4], [0.5, 0.6]], weights=[1, 1]),
        {"N": [-1], "p": [1.5, 0], "dependence": [INF], "weights": [-1, [1, INF]]},
    ),
]


def test_every_design_is_among_them():
    assert {type(design) for design, _ in IMPOSSIBLE} == set(DESIGNS.values())


@pytest.mark.parametrize(("design", "values"), IMPOSSIBLE, ids=[one.kind for one, _ in IMPOSSIBLE])
def test_an_impossible_value(design, values):
    design = jax.tree.map(lambda leaf: np.asarray(leaf, float), design)
    rows = 32 * isinstance(design, cj.OneListDesign | cj.ListsDesign)
    seen = jax.jit(lambda design: cj.simulate(KEY, design, rows).seen)
    assert seen(design) > 0
    for name, each in values.items():
        for value in [*each, np.nan]:
            wrong = design.replace(**{name: np.full(vars(design)[name].shape, value, float)})
            assert np.isnan(seen(wrong)), (name, value)
            with pytest.raises(cj.Error):
                cj.Study({"d": wrong}, {"a": cj.M0()}, 1)


def test_simulated_counts_have_no_gradient():
    def seen(p):
        return cj.simulate(KEY, cj.Design(30, p, occasions=2)).seen

    with pytest.raises(cj.Error, match="no gradient in the design"):
        jax.grad(seen)(jnp.array(0.3))
    fixed = jax.grad(lambda p: p * seen(jax.lax.stop_gradient(p)))(jnp.array(0.3))
    assert fixed == seen(0.3)


@pytest.mark.quick
def test_study_files_take_whole_numbers_in_any_form_and_no_value_twice(tmp_path):
    def read(design):
        analysis = '[analysis.a]\nmodel = "M0"\ndraws = 1e3\nn_max = 1e4'
        (path := tmp_path / "s.toml").write_text(f"replicates = 1e2\n{analysis}\n{design}")
        return cj.read_study(path)

    study = read('[design.d]\nkind = "logistic"\nN = 1e3\nmu = 0\noccasions = 5.0')
    assert (study.designs["d"].N, study.designs["d"].occasions) == (1000, 5)
    assert (study.analyses["a"].draws, study.analyses["a"].model.N.max) == (1000, 10_000)
    assert read('[design.d]\nkind = "one-list"\nN = 1e3\nrate = 1').designs["d"].N == 1000
    with pytest.raises(cj.Error, match=r"N = 100\.0 twice"):
        read("[design.d]\np = [0.2, 0.2]\ngrid.N = [100, 200, 1e2]")
    with pytest.raises(cj.Error, match="weights must be finite"):
        read('[design.d]\nkind = "lists"\nN = 9\np = [[0.2, 0.2], [0.3, 0.3]]\nweights = [1, inf]')


@pytest.mark.quick
def test_two_things_cannot_share_a_name():
    counts, design = cj.Counts([9, 5], [0, 2]), cj.Design(9, [0.3, 0.3])
    for build in [
        lambda: cj.Strata([counts, counts], names=("x", "x")),
        lambda: cj.Strata({1: counts, "1": counts}),
        lambda: cj.Histories([[1, 1]], lists=("x", "x")),
        lambda: cj.Histories([[1, 1]], covariates={1: [2], "1": [3]}),
        lambda: cj.fit_each(cj.Chapman(), {1: counts, "1": counts}),
        lambda: cj.Study({1: design, "1": design}, {"a": cj.M0()}, 1),
    ]:
        with pytest.raises(cj.Error, match="have the name"):
            build()
