import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from checks import RATS, as_float32, assert_means, assert_samples, chain_means, reference
from published import assert_reference, sunfish
from scipy import special, stats

import crjax as cj


def size_and_shapes(draw):
    return jnp.stack([draw["N"], draw["a"], draw["b"]])


def test_hierarchical_beta_matches_the_reference():
    """At the rates 1e-5 and below, the concentration has a second mode near 1 / rate."""
    for case in reference("george-robert-1991", "george_robert/hier_beta/r137/exp"):
        rate = float(case["prior"]["hyper"][5:].partition("(")[0])
        model = cj.Mt(cj.HierBeta(rate), cj.PowerLaw(1, max=3000))
        expected = case["recomputed"]
        sd = expected["N"]["sd"] if rate == 1e-3 else None
        statistics = jax.tree_util.Partial(size_and_shapes)
        if sd:
            means = chain_means(*as_float32((model, sunfish(137))), statistics, sd)
        else:
            means = chain_means(model, sunfish(137), statistics, draws=400, warmup=200)
        assert_means(means[:, 0], expected["N"]["mean"], sd)
        assert_means(means[:, 1:], [expected["a"]["mean"], expected["b"]["mean"]])


@pytest.mark.thorough
def test_logit_normal_matches_the_reference():
    (case,) = reference("lee-chen-1998", "extra/rat/logit_normal")
    assert_reference(cj.Mtb(cj.LogitNormal(-1.2, 0.5)), cj.Counts(RATS.new), case["recomputed"])


@pytest.mark.thorough
def test_hierarchical_logit_normal_matches_the_reference():
    """A hierarchy whose mean is all but known is the plain logit-normal."""
    for name, prior in [("hier_logit_normal", (-3, 2, 1)), ("logit_normal", (-3.5, 1e-3, 1))]:
        (case,) = reference("george-robert-1991", f"extra/sunfish/{name}")
        model = cj.Mt(cj.HierLogitNormal(*prior))
        assert_reference(model, sunfish(137), case["recomputed"], name == "hier_logit_normal")


def test_an_unknown_sd_agrees_with_quadrature():
    model = cj.Mt(cj.HierLogitNormal(-1, 1, sigma_scale=1), cj.Flat(max=120))
    data = cj.Counts([9.0, 0, 12], [0.0, 0, 4])
    sizes, weights = oracles.sizes_and_log_prior(model.N, 21, np.inf)
    caught, missed = oracles.trials("Mt", data, sizes)
    z, mu, total = np.linspace(-7, 7, 141), np.linspace(-7, 4, 89), 0
    for sigma in np.arange(0.05, 5.5, 0.1):
        logit = mu[:, None] + sigma * z
        hit, miss = special.log_expit(logit), special.log_expit(-logit)
        likelihood = np.exp(
            caught[:, None, None] * hit + missed[..., None, None] * miss
        ) @ stats.norm.pdf(z)
        total += stats.norm.pdf(sigma) * likelihood.prod(1) @ stats.norm.pdf(mu, -1)
    assert_samples(
        as_float32(model),
        as_float32(data),
        sizes,
        oracles.normalised(weights + np.log(total)),
    )


@pytest.mark.thorough
def test_the_defaults_converge_on_the_sunfish():
    fit = cj.fit(cj.Mt(cj.HierBeta()), cj.read("sunfish"))
    assert fit.method == "gibbs" and fit.warnings == []
    assert max(values["r_hat"] for values in fit.estimates.values()) < 1.01
    assert {"a", "b", "p[14]"} <= set(fit.estimates)


def test_tail_exponents():
    counts = cj.Counts([5.0, 4, 3, 2], [0.0, 1, 0, 1])
    assert cj.Mt(cj.LogitNormal(0, 1)).tail_exponent(counts) == np.inf
    assert cj.Mt(cj.HierBeta()).tail_exponent(counts) == pytest.approx(3, rel=1e-5)
    assert cj.Mtb(cj.HierLogitNormal(0, 1, sigma_scale=4)).tail_exponent(counts) == 1.5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cj.Mt(cj.HierBeta(0)), "flat prior on .* improper for any data"),
        (lambda: cj.M0(cj.HierBeta()), "nothing to pool"),
        (lambda: cj.Mt(cj.HierBeta([1, 2])), "single numbers"),
        (lambda: cj.Mb(recapture=cj.LogitNormal(0, 1)), "takes as recapture a Beta"),
        (lambda: cj.Mt(cj.Flat()), "takes as p a Beta or LogitNormal"),
        (lambda: cj.Mt(cj.HierLogitNormal(0, 1)), "either sigma or sigma_scale"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(cj.Error, match=message):
        cj.fit(make(), RATS)


def test_beta_helpers():
    assert list(vars(cj.Beta.from_mean(0.04, 0.018**0.5)).values()) == pytest.approx(
        [53.293333, 1279.04]
    )
    fractions = RATS.new / (93 - np.cumsum(RATS.new) + RATS.new)
    assert list(vars(cj.Beta.from_fractions(fractions)).values()) == pytest.approx(
        [5.2692824, 17.644086]
    )
    for ends in [(0.1, 0.4), (1e-4, 1e-3), (0.001, 0.999), (0.5, 0.501)]:
        prior = cj.Beta.from_quantiles(*ends)
        assert stats.beta(prior.a, prior.b).cdf(ends) == pytest.approx([0.025, 0.975])
    with pytest.raises(cj.Error, match="cv <"):
        cj.Beta.from_mean(0.5, 2)


def test_a_grid_of_priors_is_one_compiled_call(monkeypatch):
    from crjax.drivers.fitting import route

    calls, original = [], route.compiled
    monkeypatch.setattr(route, "compiled", lambda *a, **k: calls.append(a) or original(*a, **k))
    grid = {"p": [cj.Beta(a, 5) for a in (1, 3)], "N": [cj.PowerLaw(0), cj.PowerLaw(1)]}
    result = cj.sensitivity(cj.Removal(), RATS, grid)
    assert [function.__name__ for function, *_ in calls if function is not route.suits_float32] == [
        "_compute_many"
    ]
    assert list(result.failed) == ["p = beta:1,5, N = power:0"]
    assert result.fits["p = beta:3,5, N = power:1"].estimates["N"]["upper"] == 116
