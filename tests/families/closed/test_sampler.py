import jax
import numpy as np
import oracles
import pytest
from checks import (
    RATS,
    as_float32,
    assert_means,
    assert_samples,
    chain_means,
    keys,
    reference,
)
from published import assert_reference, mean_and_cdf, sunfish

import crjax as cj


@pytest.mark.thorough
def test_lee_and_chen_table_2():
    for case in reference("lee-chen-1998", "lee_chen/table2"):
        model = getattr(cj, case["model"])(cj.Beta(case["prior"]["a"], case["prior"]["b"]))
        assert_reference(model, cj.Counts(RATS.new), case["recomputed"], model.p.a in (3, 106))


@pytest.mark.thorough
def test_george_and_robert_table_2():
    for case in reference("george-robert-1991", "george_robert/table2/r137"):
        model = cj.Mt(cj.Beta(case["prior"]["a"], case["prior"]["b"]))
        assert_reference(model, sunfish(137), case["recomputed"], model.p.a in (0, 30))


SPARSE = cj.Counts([4.0, 0, 3, 2], [0.0, 0, 1, 1])


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (cj.M0(cj.Beta(1, 2), cj.Poisson(30)), SPARSE),
        as_float32((cj.Mt(cj.Beta(0, 1), cj.PowerLaw(0.5, max=300)), SPARSE)),
        as_float32((cj.Mt(cj.Beta(0.3, 0.4), cj.PowerLaw(2, max=12)), SPARSE)),
    ],
)
def test_agrees_with_enumeration(model, data):
    assert_samples(model, data, *oracles.closed(model, data))


def test_the_gpus_form_agrees_with_enumeration(gpu_form):
    model, data = as_float32((cj.Mt(cj.Beta(0, 1), cj.PowerLaw(0.5, max=300)), SPARSE))
    assert_samples(model, data, *oracles.closed(model, data))


def test_a_tail_as_heavy_as_minus_one_and_a_half():
    model, data = cj.Removal(cj.Beta(0.5, 0.5)), cj.Counts([5.0, 6, 4, 7])
    law = cj.fit(model, data).distribution()
    points = law.quantile([0.025, 0.5, 0.975, 0.999])
    means = chain_means(
        as_float32(model), as_float32(data), jax.tree_util.Partial(mean_and_cdf, points), draws=8000
    )
    assert_means(means[:, 1:], law.cdf(points), 0.5)


def test_fit_reports_every_parameter_and_its_convergence():
    model = cj.Mtb(cj.Beta(2, 5), recapture=cj.Beta(1, 1))
    sampled, exact = (cj.fit(model, RATS, method) for method in ("gibbs", "exact"))
    assert list(sampled.estimates) == list(exact.estimates)
    assert "recapture[8]" in exact.estimates and "recapture[1]" not in exact.estimates
    for name, found in sampled.estimates.items():
        assert abs(found["mean"] - exact.estimates[name]["mean"]) < 5 * found["mcse"]
        assert found["r_hat"] < 1.01 and found["ess"] > 4000
    assert sampled.draws["p"].shape == (4, 2500, 8)
    assert len(set(sampled.draws["N"][:, 0])) > 1


def test_short_chains_are_reported_as_unconverged():
    fit = cj.fit(cj.Removal(), cj.Counts([30, 20]), "gibbs", draws=10, warmup=0, thin=2)
    assert fit.warnings[0]["code"] == "unconverged"
    assert fit.estimates["N"]["mean"] is None and fit.estimates["N"]["mcse"] is None


def test_a_bad_data_set_leaves_its_neighbours_untouched():
    model = cj.M0(cj.Beta(0, 1))
    new = np.array([[9.0, 5], [9, -1], [9, 5], [0, 0]])
    recaptured = np.array([[0.0, 4], [0, 4], [0, 0], [0, 0]])
    run = jax.jit(jax.vmap(lambda key, data: cj.sample(key, model, data, 20, 5)))
    mixed = run(keys(4), cj.Counts(new, recaptured))
    clean = run(keys(4), cj.Counts(new[[0] * 4], recaptured[[0] * 4]))
    assert mixed.status.tolist() == [0, cj.Status.INVALID_DATA, cj.Status.IMPROPER_POSTERIOR, 1]
    np.testing.assert_array_equal(mixed.draws["N"][0], clean.draws["N"][0])
    assert np.isnan(mixed.draws["N"][1:]).all()


def test_float32_past_its_limit_sets_the_status():
    data = as_float32(cj.Counts([2e5, 1e5], [0, 5e4]))
    assert jax.jit(lambda: cj.M0().status(data))() == cj.Status.OUT_OF_RANGE


def test_rao_blackwell_is_right_and_less_noisy():
    model, data = (
        cj.M0(cj.Beta(1, 1), cj.PowerLaw(0.5, max=40)),
        cj.Counts([9.0, 5, 3], [0.0, 4, 6]),
    )
    sizes, pmf = oracles.closed(model, data)

    def one(key):
        draws = cj.exact(model, data).draws(key, 50)
        return cj.rao_blackwell(model, data, draws, sizes[:4]), draws["N"].mean()

    (means, pmfs), plain = jax.device_get(jax.jit(jax.vmap(one))(keys(200)))
    assert_means(means, pmf @ sizes)
    assert_means(pmfs, pmf[:4])
    assert means.std() < 0.9 * plain.std()


def test_diagnostics_of_an_autoregressive_series():
    noise = np.random.default_rng(0).normal(size=(4000, 4, 2))
    for step in range(1, len(noise)):
        noise[step] += 0.6 * noise[step - 1]
    draws = np.moveaxis(noise, 0, 1) + np.array([[0, 0], [0, 0], [0, 0], [0, 1]])[:, None]
    found = jax.device_get(jax.jit(cj.diagnose)(draws))
    assert found.ess[0] == pytest.approx(16_000 * 0.4 / 1.6, rel=0.2)
    assert found.mcse[0] == pytest.approx(1 / 0.4 / np.sqrt(16_000), rel=0.1)
    assert found.r_hat[0] < 1.005 and found.r_hat[1] > 1.03
