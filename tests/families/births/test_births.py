import itertools

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from checks import as_float32, assert_means, chain_means, reference, thorough
from scipy import special

import crjax as cj
from crjax.drivers.studies.batches import one_block
from crjax.drivers.studies.planning import job_of
from crjax.families.births import adaptive_grid, exact, recurrence

FIXED = cj.Counts([60.0, 68, 74, 80, 84], [0.0, 12, 26, 40, 56])
TINY = cj.Counts([5.0, 1, 0, 1, 3], [0.0, 4, 5, 3, 2])
HIV = cj.read("thai-hiv")
KINDS = {"M0": cj.BirthsM0, "Mt": cj.BirthsMt, "Mb": cj.BirthsMb, "Mtb": cj.BirthsMtb}


def enumerated(name, prior, data, bound):
    """Every ordered vector of sizes, and its posterior."""
    seen = np.cumsum(data.new)
    sizes = np.array(
        list(itertools.combinations_with_replacement(range(bound + 1), len(seen))), float
    )
    sizes = sizes[(sizes >= seen).all(1)]
    weights = (
        special.gammaln(sizes - seen + data.new + 1) - special.gammaln(sizes - seen + 1)
    ).sum(1)
    caught, missed = (data.new, sizes - seen) if "b" in name else (data.caught, sizes - data.caught)
    if "t" not in name:
        caught, missed = caught.sum(keepdims=True), missed.sum(1, keepdims=True)
    return sizes, oracles.normalised(
        weights + special.betaln(prior.a + caught, prior.b + missed).sum(1)
    )


@jax.jit
def summarised(model, data):
    posterior = cj.exact(model, data)
    return (
        posterior.status,
        posterior.mean,
        posterior.sd,
        posterior.quantile(jnp.array([0.5, 0.025, 0.975])),
    )


def cases():
    for case in reference("chen-et-al-1999", "chen/fixed") + reference(
        "chen-et-al-1999", "chen/table14/full/200000"
    ):
        data = HIV if case["bound"] == 200_000 else FIXED
        model = KINDS[case["model"]](cj.Beta(*case["prior"]), cj.Flat(max=case["bound"]))
        yield (
            model,
            cj.Counts(1.0 * data.new, None if "b" in case["model"] else data.recaptured),
            case["recomputed"],
        )


def test_exact_matches_the_reference():
    for model, data, expected in cases():
        status, mean, sd, quantiles = jax.device_get(summarised(model, data))
        assert status == 0
        assert [*mean, *sd] == pytest.approx(expected["mean"] + expected["sd"], rel=1e-6)
        assert quantiles.tolist() == [expected[name] for name in ("median", "q025", "q975")]


def sizes_and_births(draw):
    return jnp.append(draw["N"], draw["births"] ** 2)


@pytest.mark.parametrize("name", [thorough("M0"), "Mt", "Mb", thorough("Mtb")])
def test_gibbs_matches_the_reference(name):
    for model, data, expected in cases():
        if type(model) is KINDS[name]:
            # Each sampler is resolved to 0.5% of an SD under one prior; others get 512,000 draws.
            sd = expected["sd"] if model.p.a == 10 else None
            statistics = jax.tree_util.Partial(sizes_and_births)
            means = chain_means(*as_float32((model, data)), statistics, sd)
            assert_means(means[:, :5], expected["mean"], sd)


def squeezed(name, occasions=5):
    """The model, its data, and by enumeration the sizes and their posterior."""
    model = KINDS[name](cj.Beta(0.7, 1.5), cj.Flat(max=22))
    data = cj.Counts(TINY.new[-occasions:]) if "b" in name else TINY
    return model, data, *enumerated(name, model.p, data, 22)


@pytest.mark.parametrize("name", ["Mt", thorough("Mb")])
def test_gibbs_agrees_with_enumeration_when_sizes_are_squeezed(name, form):
    # On a CPU, the GPU's six moves for a shared p are slow.
    t = 3 if (name, form) == ("Mb", "parallel") else 5
    model, data, sizes, pmf = squeezed(name, t)
    values = np.hstack([sizes, np.diff(sizes) ** 2])
    mean, sd = pmf @ values, np.sqrt(pmf @ values**2 - (pmf @ values) ** 2)
    means = chain_means(*as_float32((model, data)), jax.tree_util.Partial(sizes_and_births), sd[:t])
    assert_means(means[:, :t], mean[:t], sd[:t])
    assert_means(means[:, t:], mean[t:])


@pytest.mark.parametrize("name", ["Mt", "Mb"])
def test_exact_agrees_with_enumeration_when_sizes_are_squeezed(name):
    model, data, sizes, pmf = squeezed(name)
    mean = pmf @ np.hstack([sizes, np.diff(sizes) ** 2])
    fit = cj.fit(model, data)
    assert [fit.estimates[f"N[{j}]"]["mean"] for j in range(1, 6)] == pytest.approx(
        mean[:5], rel=1e-6
    )
    draws = np.concatenate([fit.draws["N"], fit.draws["births"] ** 2], 2).reshape(-1, 9)
    assert_means(draws, mean)
    assert pmf @ (sizes[:, 1] == sizes[:, 2]) > 0.05 and fit.estimates["births[2]"]["lower"] == 0
    assert "cut_off" in [warning["code"] for warning in fit.warnings]


def log_growth_prior(sizes, typical):
    """1 / (N + 1), and then the whole part of a Pareto variate, at each of four rates."""
    rates = 1 / (typical * np.array([1 / 8, 1 / 2, 2, 8]))[:, None, None]
    before, after = sizes[:, :-1] + 1, sizes[:, 1:] + 1
    steps = (before / after) ** rates - (before / (after + 1)) ** rates
    return np.log(steps.prod(2).mean(0) / (sizes[:, 0] + 1))


@pytest.mark.parametrize("name", ["Mt", thorough("M0")])
def test_both_routes_agree_with_enumeration_under_the_prior_on_growth(name):
    data = cj.Counts([9.0, 7, 11], [0.0, 4, 5])
    model = KINDS[name](N=cj.Growth(0.2, max=110))
    sizes, flat = enumerated(name, model.p, data, 110)
    pmf = oracles.normalised(np.log(flat) + log_growth_prior(sizes, 0.2))
    mean = pmf @ sizes
    sd = np.sqrt(pmf @ (sizes - mean) ** 2)

    fit = cj.fit(model, data)
    rows = [fit.estimates[f"N[{j}]"] for j in (1, 2, 3)]
    assert [row["mean"] for row in rows] == pytest.approx(mean, rel=1e-6)
    assert_means(fit.draws["births"].reshape(-1, 2) ** 2, pmf @ np.diff(sizes) ** 2)
    assert [row.get("prior_identifies") for row in rows] == [name == "Mt" or None, None, None]
    assert any(warning.get("only") == "N[1]" for warning in fit.warnings) == (name == "Mt")
    sd = sd if name == "Mt" else None
    means = chain_means(*as_float32((model, data)), jax.tree_util.Partial(sizes_and_births), sd)
    assert_means(means[:, :3], mean, sd)


def test_the_shortcut_of_studies_agrees_with_enumeration_and_the_reference():
    levels = np.array([0.5, 0.025, 0.975])
    walk = jax.jit(
        lambda model, data: recurrence.walk(
            model.samples(data), None, model.bound(data), model.tail_exponent(data)[-1], levels
        )
    )
    for model, data, expected in cases():
        if type(model) in (cj.BirthsMt, cj.BirthsMtb):
            applied, (mean, sd, quantiles) = jax.device_get(walk(model, data))
            assert applied or model.N.max > 2000
            if applied:
                assert [*mean, *sd] == pytest.approx(expected["mean"] + expected["sd"], rel=1e-6)
                assert quantiles.tolist() == [expected[k] for k in ("median", "q025", "q975")]
    # Without a bound it applies only if the tail has ended well within its table.
    for scale, ends in [(1, True), (2.5, False)]:
        model = cj.BirthsMt(cj.Beta(0.5, 0.5), cj.Flat())
        data = jax.tree.map(lambda counts, scale=scale: scale * counts, FIXED)
        applied, (mean, sd, quantiles) = jax.device_get(walk(model, data))
        assert applied == ends
        if ends:
            _, *expected = jax.device_get(summarised(model, data))
            assert [*mean, *sd] == pytest.approx([*expected[0], *expected[1]], rel=1e-6)
            assert quantiles.tolist() == expected[2].tolist()
    for bound in (10, 11, 22):
        model = cj.BirthsMt(cj.Beta(0.7, 0.2), cj.Flat(max=bound))
        sizes, pmf = enumerated("Mt", model.p, TINY, bound)
        _, (mean, sd, quantiles) = jax.device_get(walk(model, TINY))
        assert mean == pytest.approx(pmf @ sizes)
        assert sd**2 == pytest.approx(pmf @ (sizes - mean) ** 2, abs=1e-9)
        cdf = pmf @ (sizes[None] <= np.arange(bound + 1)[:, None, None])
        assert quantiles.tolist() == (cdf < levels[:, None, None]).sum(1).tolist()


def test_the_grid_finds_a_heavy_tail(form):
    """One occasion of births-Mtb is the closed model."""
    data = cj.Counts([20.0])
    _, mean, _, quantiles = jax.device_get(summarised(cj.BirthsMtb(cj.Beta(2.2, 3)), data))
    closed = cj.fit(cj.Removal(cj.Beta(2.2, 3), cj.Flat()), data).estimates["N"]
    assert mean[0] == pytest.approx(closed["mean"], rel=1e-4)
    assert quantiles[:, 0].tolist() == [closed[name] for name in ("estimate", "lower", "upper")]


@pytest.mark.parametrize(
    ("model", "recaptured", "proper"),
    [
        (cj.BirthsM0(cj.Beta(0.5, 1)), [0, 1, 2], True),
        (cj.BirthsM0(cj.Beta(1, 1)), [0, 1, 1], False),
        (cj.BirthsMb(cj.Beta(3, 1)), [0, 4, 4], False),
        (cj.BirthsMb(cj.Beta(3.1, 1)), [0, 0, 0], True),
        (cj.BirthsMtb(cj.Beta(1, 1)), [0, 4, 4], False),
        (cj.BirthsMt(cj.Beta(0.5, 1)), [0, 0, 2], True),
        (cj.BirthsMt(cj.Beta(0.5, 1)), [0, 4, 0], False),
        (cj.BirthsMt(cj.Beta(0.5, 1)), [0, 0, 1], False),
    ],
)
def test_when_the_posterior_is_proper(model, recaptured, proper):
    status = model.replace(N=cj.Flat()).status(cj.Counts([5.0, 5, 5], np.array(recaptured, float)))
    assert status == (cj.Status.OK if proper else cj.Status.IMPROPER_POSTERIOR)


def test_a_study_takes_what_the_coarse_grid_leaves_to_the_fine_one(monkeypatch):
    monkeypatch.setattr(exact, "COARSE", 12)
    monkeypatch.setattr(adaptive_grid, "step_counts", lambda *_: [])
    model = cj.BirthsMt(N=cj.Growth(0.2, max=110))
    study = cj.Study({"d": cj.BirthsDesign([30, 35, 40], 0.3)}, {"a": model}, 3)
    means = cj.run_study(study, keep=True, chunk_size=256).results["mean"].reshape(3, 3)
    job = job_of(study, "d", "cpu", {})
    data = jax.tree.map(lambda leaf: leaf[2], one_block(job, 0, 0).data)
    sizes, flat = enumerated("Mt", model.p, data, 110)
    pmf = oracles.normalised(np.log(flat) + log_growth_prior(sizes, 0.2))
    assert means[:, 2] == pytest.approx(pmf @ sizes, rel=1e-6)


def test_losses_are_refused():
    with pytest.raises(cj.Error, match=r"occasion 2: only 4 of the 5 .* cannot account for losses"):
        cj.fit(cj.BirthsMt(), TINY.replace(released=[4, 5, 5, 4, 5]))


def test_jolly():
    fit = cj.fit(cj.Jolly(), cj.Counts([60, 68, 74], [0, 12, 0]))
    assert fit.estimates["N[2]"]["estimate"] == 400
    assert fit.estimates["N[2]"]["sd"] == pytest.approx(np.sqrt(320 * 340 / 12))
    assert (
        fit.estimates["N[3]"]["estimate"] is None
        and fit.warnings[0]["code"] == "some_without_estimate"
    )
    with pytest.raises(cj.Error, match="there is no estimate"):
        cj.fit(cj.Jolly(), cj.Counts([6, 6], [0, 0]))


@pytest.mark.parametrize("model", [cj.BirthsM0(), cj.BirthsMt(), cj.Jolly(), cj.Mt()])
def test_first_captures_alone_get_a_remedy_for_a_growing_population(model):
    with pytest.raises(cj.Error, match=rf"{model.name} needs recaptures.* removal .* births-Mtb"):
        cj.fit(model, HIV)


def test_a_study_is_scored_by_occasion_and_matches_the_reference():
    design = cj.BirthsDesign([300, 400, 500, 600, 700], 0.2)
    analyses = {"Mt": cj.BirthsMt(cj.Beta(0.5, 0.5), cj.Flat(max=1850)), "Jolly": cj.Jolly()}
    study = cj.Study({"d": design}, analyses, 2048)
    rows = cj.run_study(study).rows
    assert [row["estimand"] for row in rows] == [f"N[{j}]" for j in range(1, 6)] * 2
    assert [row["failed"] for row in rows] == [0] * 5 + [2048] + [0] * 4
    (case,) = reference("chen-et-al-1999", "chen/table1/Jolly")
    for row, value, error in zip(
        rows[6:], case["recomputed"]["mean"], case["mc_error"]["mean"], strict=True
    ):
        assert abs(row["average_estimate"] - value) < 5 * np.hypot(
            error, row["average_estimate_mcse"]
        )

    # The first population is small enough for the walk, and the second needs the adaptive grid.
    for scale in (1, 4):
        model = analyses["Mt"].replace(N=cj.Flat(max=1850 * scale))
        design = design.replace(N=scale * design.N)
        data, results = vars(cj.replay(cj.Study({"d": design}, {"Mt": model}, 7), "d", 7)).values()
        _, mean, sd, _ = jax.device_get(summarised(model, data))
        assert np.all(abs([result["mean"] for result in results] - mean) < 0.002 * sd)
