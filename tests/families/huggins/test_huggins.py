"""Huggins's model against VGAM, and against SciPy on the likelihood written history by history."""

import json

import numpy as np
import pytest
from checks import shared
from scipy import optimize, special

import crjax as cj


def sample(seed=0, N=300, t=4, slope=0.5):
    rng = np.random.default_rng(seed)
    weight, site = rng.normal(20, 4, N), rng.choice(["east", "north", "west"], N)
    logit = -1 + slope * (weight - 20) / 4 + 0.5 * (site == "west")
    caught = rng.random((N, t)) < special.expit(logit)[:, None]
    seen = caught.any(1)
    return caught[seen].astype(float), {"weight": weight[seen], "site": site[seen]}


PATTERNS, COVARIATES = sample()


def fitted(patterns=PATTERNS, **changes):
    return cj.fit(cj.Huggins("t"), cj.Histories(patterns, covariates=COVARIATES | changes))


def codes(fit):
    return [warning["code"] for warning in fit.warnings]


@pytest.mark.parametrize(
    ("source", "name", "effects"),
    [
        ("deermice", "Mb", "b"),
        ("deermice", "Mth", "t"),
        ("deermice", "Mtbh", "tb"),
        ("prinia", "Mh", "0"),
    ],
)
def test_it_matches_vgam(source, name, effects):
    peer = json.loads(shared("reference", "peers.json").read_text())["huggins"][source]
    expected = peer[name]
    names = [one for one in expected["coefficients"] if one in ("sex", "weight", "length", "fat")]
    data = cj.read(shared("field-data", peer["data"]), covariates=names or None, quiet=True)
    found = cj.fit(cj.Huggins(effects), data).to_dict()
    rows = found["estimates"]
    ours = [rows["N"]["estimate"], rows["N"]["sd"], found["log_likelihood"], found["aic"]]
    assert ours == pytest.approx([expected[key] for key in ("N", "se", "loglik", "aic")], rel=1e-5)
    assert found["information"] == "expected"
    for key, value in expected["coefficients"].items():
        labels = [f"beta[{key}]" if key in names else key]
        if key == "occasions":
            labels = [f"intercept[{j + 1}]" for j in range(len(value))]
        assert [rows[label]["estimate"] for label in labels] == pytest.approx(
            np.ravel(value), rel=1e-5
        )
    # Under tb the reference has 14.6678, where the exact second derivatives give 14.667564.
    if "se_observed_direct" in expected:
        assert found["sd_by_observed_information"] == pytest.approx(
            14.667564 if effects == "tb" else expected["se_observed_direct"], 1e-5
        )


def test_with_losses_categories_and_covariates_of_occasions_it_matches_scipy():
    rain, lost = np.array([3.0, 0, 8, 1]), np.arange(len(PATTERNS)) % 9 == 0
    weight, site = COVARIATES.values()
    columns = np.c_[weight, site == "north", site == "west"]
    before = PATTERNS.cumsum(1) - PATTERNS
    at_risk = ~lost[:, None] | (before < PATTERNS.sum(1, keepdims=True))

    def parts(x):
        first = x[0] + x[1] * rain + (columns @ x[3:])[:, None]
        logit = first + x[2] * (before > 0)
        chances = special.log_expit(np.where(PATTERNS, logit, -logit))
        return (chances * at_risk).sum(), 1 - special.expit(-first).prod(1)

    def loss(x):
        log_chance, ever = parts(x)
        return np.log(ever).sum() - log_chance

    def slopes(function, x):
        return np.array([(function(x + h) - function(x - h)) / 2e-4 for h in 1e-4 * np.eye(len(x))])

    best = optimize.minimize(loss, np.zeros(6), jac="3-point", tol=1e-8)
    covariance = np.linalg.inv(slopes(lambda x: slopes(loss, x), best.x))
    data = cj.Histories(
        PATTERNS, None, lost, covariates=COVARIATES, occasion_covariates={"rain": rain}
    )
    found = cj.fit(cj.Huggins("b"), data).to_dict()
    rows = found["estimates"]
    assert (found["information"], found["aic"]) == ("observed", pytest.approx(2 * best.fun + 12))
    labels = [
        "intercept",
        "beta[rain]",
        "behaviour",
        "beta[weight]",
        "beta[site=north]",
        "beta[site=west]",
    ]
    assert [rows[label]["estimate"] for label in labels] == pytest.approx(best.x, abs=1e-5)
    assert [rows[label]["sd"] ** 2 for label in labels] == pytest.approx(np.diag(covariance), 1e-3)
    for label, own in [("N", site != ""), ("N[site=west]", site == "west")]:
        ever = parts(best.x)[1][own]
        gradient = slopes(lambda x, own=own: (1 / parts(x)[1][own]).sum(), best.x)
        variance = ((1 - ever) / ever**2).sum() + gradient @ covariance @ gradient
        unseen = (1 / ever - 1).sum()
        factor = np.exp(special.ndtri(0.975) * np.sqrt(np.log1p(variance / unseen**2)))
        expected = own.sum() + unseen * np.array([1, 1 / factor, factor])
        assert [rows[label][key] for key in ("estimate", "lower", "upper")] == pytest.approx(
            expected, 1e-4
        )


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (-1e6, 3), (60, 1.7e9)])
def test_units_change_the_slope_and_never_n(scale, shift):
    usual, other = fitted().estimates, fitted(weight=scale * COVARIATES["weight"] + shift).estimates
    assert other["N"] == pytest.approx(usual["N"], rel=1e-7)
    assert other["beta[weight]"]["sd"] * abs(scale) == pytest.approx(usual["beta[weight]"]["sd"])


def test_separation_is_refused_where_it_frees_n_and_named_where_it_does_not():
    once, site = PATTERNS.sum(1) == 1, COVARIATES["site"]
    with pytest.raises(cj.Error, match=r"separation.*site=east was seen twice") as problem:
        fitted(site=np.where((site == "east") & ~once, "west", site))
    assert problem.value.status == cj.Status.NO_ESTIMATE

    always = fitted(np.where((site == "north")[:, None], 1, PATTERNS))
    assert "beta[site=north]" in always.warnings[codes(always).index("separation")]["message"]
    assert always.estimates["beta[site=north]"]["estimate"] is None
    assert always.estimates["N[site=north]"]["estimate"] == pytest.approx((site == "north").sum())


def test_an_animal_with_a_tiny_chance_is_warned_of():
    weight = COVARIATES["weight"].copy()
    weight[PATTERNS.sum(1).argmin()] = -25
    assert (codes(fitted()), codes(fitted(weight=weight))) == ([], ["few_carry"])


@pytest.mark.quick
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"weight": np.r_[1, None, COVARIATES["weight"][2:]]},
            "history 2: the covariate weight is missing",
        ),
        ({"site": [None, *COVARIATES["site"][1:]]}, "history 1: the covariate site is missing"),
        ({"site": ["east"] * len(PATTERNS)}, "site is constant: it is east"),
        ({"ounces": (COVARIATES["weight"] / 28.35).round(4)}, "ounces is collinear with weight"),
        ({"west": COVARIATES["site"] == "west"}, "west is collinear with site=west"),
        ({"site": np.arange(len(PATTERNS)).astype(str)}, "site has .* levels"),
        ({"weight": [1, 2]}, "weight has 2"),
    ],
)
def test_bad_covariates_name_their_cause(changes, message):
    with pytest.raises(cj.Error, match=message):
        fitted(**changes)


def test_a_study_batches_what_fit_does_and_covers():
    design = cj.LogisticDesign(
        150, -1.2, occasions=4, covariates=["skewed", "binary"], slopes=[0.5, -1]
    )
    study = cj.Study({"d": design}, {"a": cj.Huggins()}, 1024)
    (row,) = cj.run_study(study).rows
    assert abs(row["coverage"] - 0.95) < 5 * row["coverage_mcse"]
    assert set(row["failures"]) <= {"no_estimate"} and row["failed"] < 20
    replay = cj.replay(study, "d", 7)
    fit = cj.fit(cj.Huggins(), replay.data)
    assert replay.results[0]["upper"] == pytest.approx(fit.estimates["N"]["upper"])

    axes = cj.plots.covariate(fit, name="binary")
    slope = np.diff(special.logit(axes.lines[0].get_ydata()))
    assert slope == pytest.approx(fit.estimates["beta[binary]"]["estimate"])


def test_a_vast_covariate_on_an_animal_that_is_always_caught_changes_nothing():
    """Its chance is then 1, so it adds 1 to N and nothing to the likelihood."""
    rng = np.random.default_rng(0)
    weight = rng.normal(20, 3, 200)
    caught = rng.random((200, 5)) < special.expit(0.3 * weight - 6.5)[:, None]
    caught, weight = caught[caught.any(1)] * 1.0, weight[caught.any(1)]
    without = cj.fit(cj.Huggins(), cj.Histories(caught, covariates={"weight": weight}))
    data = cj.Histories(np.vstack([caught, np.ones(5)]), covariates={"weight": [*weight, 9999]})
    fit = cj.fit(cj.Huggins(), data)
    assert fit.estimates["N"]["estimate"] == pytest.approx(without.estimates["N"]["estimate"] + 1)
    assert fit.estimates["beta[weight]"] == pytest.approx(
        without.estimates["beta[weight]"], rel=1e-4
    )
    assert f"weight = 9999 (history {len(caught) + 1})" in repr(fit).splitlines()[0]


@pytest.mark.filterwarnings("ignore:(?s).*ArviZ:FutureWarning")
def test_names_of_covariates_in_plots_and_in_arviz():
    rng = np.random.default_rng(0)
    caught = np.c_[rng.random((60, 3)) < 0.4, rng.random(60) < 0.4] | (
        np.arange(4) == rng.integers(4, size=(60, 1))
    )
    data = cj.Histories(
        caught, covariates={"sex": ["f", "m"] * 30, "mass (g/cm)": rng.normal(size=60)}
    )
    axes = cj.plots.sizes(cj.fit(cj.Huggins(), data))
    assert axes.get_xlabel() == "Group"
    assert [label.get_text() for label in axes.get_xticklabels()] == ["sex=f", "sex=m"]
    posterior = cj.to_arviz(cj.fit(cj.Logistic("0"), data, draws=50)).posterior
    assert "beta[mass (g per cm)]" in posterior
