import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import oracles
import pytest
from checks import ALARM, RATS, assert_means, keys, reference
from hypothesis import given, settings
from hypothesis import strategies as st
from published import SUNFISH, assert_matches, sunfish
from scipy import optimize, special, stats

import crjax as cj


@pytest.mark.quick
def test_lee_and_chen_table_2():
    for case in reference("lee-chen-1998", "lee_chen/table2"):
        model = getattr(cj, case["model"])(cj.Beta(case["prior"]["a"], case["prior"]["b"]))
        assert_matches(cj.fit(model, RATS).estimates["N"], case["recomputed"])
        for bound, expected in case.get("with_n_max", {}).items():
            bounded = model.replace(N=cj.PowerLaw(1, max=int(bound)))
            assert_matches(cj.fit(bounded, RATS).estimates["N"], expected)


def test_george_and_robert_table_2():
    for case in reference("george-robert-1991", "george_robert/table2"):
        model = cj.Mt(cj.Beta(case["prior"]["a"], case["prior"]["b"]))
        assert_matches(cj.fit(model, sunfish(case["data"]["r"])).estimates["N"], case["recomputed"])


@pytest.mark.parametrize(
    "model",
    [cj.M0(cj.Beta(1, 1), cj.Flat()), cj.Mt(cj.Beta(np.arange(1.0, 15), 100), cj.Poisson(450))],
    ids=lambda m: m.name,
)
def test_fit_agrees_with_enumeration(model):
    sizes, pmf = oracles.closed(model, SUNFISH)
    fit = cj.fit(model, SUNFISH, level=0.9)
    found = fit.estimates["N"]
    assert_matches(found, oracles.summary(sizes, pmf, 0.9) | {"mode": sizes[pmf.argmax()]})
    assert (found["hpd_lower"], found["hpd_upper"]) == oracles.hpd(sizes, pmf, 0.9)
    np.testing.assert_allclose(fit.distribution().pmf(sizes), pmf, atol=1e-9)

    caught, missed = oracles.trials(model.name, SUNFISH, sizes)
    law = stats.beta((model.p.a + caught)[0], model.p.b + missed[:, 0])
    upper = optimize.brentq(lambda p: pmf @ law.cdf(p) - 0.95, 0, 1)
    first = fit.estimates.get("p") or fit.estimates["p[1]"]
    assert (first["mean"], first["upper"]) == pytest.approx((pmf @ law.mean(), upper), rel=1e-4)


@jax.jit
def everything(model, data, sizes):
    p = cj.exact(model, data)
    quantiles = p.quantile(jnp.array([0.5, 0.025, 0.975]))
    return p.status, p.mean, p.sd, quantiles, p.mode, p.pmf(sizes), p.cdf(sizes), p.hpd(0.95)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(st.integers(0, 300), min_size=4, max_size=4).filter(any),
    st.floats(0.05, 50),
    st.floats(0.05, 500),
    st.floats(0, 2),
    st.integers(0, 50_000),
)
def test_any_small_posterior_agrees_with_enumeration(new, a, b, delta, room):
    model, data = (
        cj.Mtb(cj.Beta(a, b), cj.PowerLaw(delta, max_unseen=room)),
        cj.Counts(np.array(new, float)),
    )
    sizes, pmf = oracles.closed(model, data, np.inf)
    expected = oracles.summary(sizes, pmf)
    places = np.linspace(0, room, 9).astype(int)
    status, mean, sd, quantiles, mode, some_pmf, some_cdf, hpd = jax.device_get(
        everything(model, data, sizes[places])
    )
    assert status == 0
    assert (mean, sd) == pytest.approx((expected["mean"], expected["sd"]), rel=1e-5, abs=1e-6)
    assert quantiles.tolist() == [expected[name] for name in ("estimate", "lower", "upper")]
    assert pmf[int(mode - sizes[0])] == pytest.approx(pmf.max(), rel=1e-8)
    np.testing.assert_allclose(some_pmf, pmf[places], rtol=1e-6, atol=1e-200)
    np.testing.assert_allclose(some_cdf, np.cumsum(pmf)[places], atol=1e-7)
    if (np.diff(np.sign(np.diff(pmf))) > 0).sum() == 0:
        np.testing.assert_allclose(hpd, oracles.hpd(sizes, pmf), atol=1)


def test_a_tail_as_heavy_as_minus_one_and_a_half():
    data, seen = cj.Counts([5.0, 6, 4, 7]), 22

    def weight(N):
        misses = 0.5 + 4 * N - sum(np.cumsum(data.new))
        return mpmath.rf(N - seen + 1, seen) / N / mpmath.rf(misses, seen + 0.5)

    def tail(start):
        integral = mpmath.quad(
            lambda x: weight(mpmath.exp(x)) * mpmath.exp(x),
            mpmath.log(start - 0.5) + np.arange(0, 81, 8),
        )
        return integral + (weight(mpmath.mpf(start)) - weight(mpmath.mpf(start - 1))) / 24

    with mpmath.workdps(60):
        total = sum(weight(mpmath.mpf(N)) for N in range(seen, 500)) + tail(500)
        fit = cj.fit(cj.Removal(cj.Beta(0.5, 0.5)), data)
        upper = fit.estimates["N"]["upper"]
        assert tail(upper + 1) / total <= 0.025 < tail(upper) / total
    assert fit.estimates["N"]["mean"] is None
    assert [warning["code"] for warning in fit.warnings] == ["prior_matters", "no_mean"]


def test_ten_million_animals():
    data = cj.Counts(
        np.array([200_000, 196_000, 192_000, 188_000.0]), np.array([0, 4000, 8000, 12_000.0])
    )
    model = cj.M0(cj.Beta(1, 1), cj.Flat())
    sizes = np.arange(9.3e6, 10.5e6)
    seen, caught = data.new.sum(), 800_000
    weights = (
        special.gammaln(sizes + 1)
        - special.gammaln(sizes - seen + 1)
        + special.gammaln(4 * sizes - caught + 1)
        - special.gammaln(4 * sizes + 2)
    )
    pmf = oracles.normalised(weights)
    found = cj.fit(model, data).estimates["N"]
    assert_matches(found, oracles.summary(sizes, pmf))
    assert (found["hpd_lower"], found["hpd_upper"]) == pytest.approx(oracles.hpd(sizes, pmf), abs=5)


def test_independent_draws_and_the_probabilities():
    model = cj.Mb(cj.Beta(5, 5), recapture=cj.Beta(2, 3))
    sizes, pmf = oracles.closed(model, RATS)

    @jax.jit
    def drawn(key):
        posterior = cj.exact(model, RATS)
        return posterior.draws(key, 20_000), posterior.probabilities()["p"].mean

    draws, mean_p = jax.device_get(drawn(keys(1)[0]))
    caught, missed = oracles.trials("Mb", RATS, sizes)
    assert mean_p == pytest.approx(pmf @ ((5 + caught) / (10 + caught + missed[:, 0])))
    assert_means(np.stack([draws["N"], draws["p"]], 1), [pmf @ sizes, mean_p])
    assert stats.kstest(draws["recapture"], stats.beta(2 + 148, 3 + 388 - 148).cdf).pvalue > ALARM


def test_an_empty_occasion_has_no_captures_under_the_limiting_prior():
    padded = cj.Counts(np.insert(SUNFISH.new[:-1], 3, 0), np.insert(SUNFISH.recaptured[:-1], 3, 0))
    fit = cj.fit(cj.Mt(), padded)
    assert fit.estimates["p[4]"]["upper"] == 0
    assert_matches(fit.estimates["N"], oracles.summary(*oracles.closed(cj.Mt(), padded)))


@pytest.mark.parametrize(
    ("model", "codes"),
    [
        (cj.Mb(cj.Beta(3, 5)), []),
        (cj.Mb(cj.Beta(2, 5)), ["no_sd"]),
        (cj.Mb(cj.Beta(3, 5), cj.PowerLaw(1, max=110)), ["cut_off"]),
        (cj.Mb(cj.Beta(1, 5), cj.PowerLaw(1, max=1e6)), ["bound_sets_moments"]),
        (cj.Mb(cj.Beta(1, 5), cj.PowerLaw(0, max=1000)), ["bound_makes_proper"]),
        (cj.Mtb(cj.Beta(2, 5)), ["prior_identifies", "prior_matters"]),
    ],
)
def test_warnings(model, codes):
    assert [warning["code"] for warning in cj.fit(model, RATS).warnings] == codes


def test_refusals():
    with pytest.raises(cj.Error, match="occasion 3: 70 marked animals are at large"):
        cj.fit(cj.M0(), cj.Counts([50, 20, 10], [0, 5, 15], at_large=[0, 10, 70]))
    with pytest.raises(cj.Error, match=r"the posterior is improper: .*--n-max"):
        cj.fit(cj.Mb(cj.Beta(1, 1), cj.PowerLaw(0)), RATS)
    with pytest.raises(cj.Error, match="the bound on N, 50, is below the 82 animals seen"):
        cj.fit(cj.Mb(N=cj.PowerLaw(1, max=50)), RATS)
    with pytest.raises(cj.Error, match="3 values of a parameter, but the model has 8"):
        cj.fit(cj.Mt(cj.Beta([1, 2, 3], 1)), RATS)
