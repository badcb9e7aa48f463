"""The models of one list, against SciPy's distributions: by quadrature, and by its optimiser."""

import jax
import numpy as np
import pytest
from checks import ALARM, assert_means, chain_means, keys
from oracles import shrunk, shrunk_moments
from scipy import optimize, stats

import crjax as cj

TIMES, PEOPLE = np.arange(1.0, 7), np.array([30.0, 12, 7, 3, 2, 1])
SMALL = cj.OneList(TIMES, PEOPLE)
# Immigrants stopped by the police in four Dutch cities (van der Heijden et al. 2003).
POLICE = cj.OneList(TIMES, [1645, 183, 37, 13, 1, 1])


def law(rate, k=None):
    return stats.poisson(rate) if k is None else stats.nbinom(k, k / (k + rate))


def log_given_seen(times, counts, ones=0):
    return np.log(ones * (times == 1) + (1 - ones) * counts.pmf(times) / counts.sf(0) + 1e-300)


def codes(fit):
    return [warning["code"] for warning in fit.warnings]


@pytest.mark.parametrize(
    ("model", "k", "prior"),
    [
        (cj.TruncatedPoisson(), None, stats.gamma(0.5, scale=100)),
        (cj.TruncatedGeometric(), 1, stats.betaprime(0.5, 0.5)),
    ],
    ids=["poisson", "geometric"],
)
def test_exact_posteriors_match_quadrature(model, k, prior):
    rate, sizes = np.geomspace(0.02, 20, 1500)[:, None], np.arange(55, 900)
    counts = law(rate, k)
    weights = np.exp(log_given_seen(TIMES, counts) @ PEOPLE)[:, None] * prior.pdf(rate) * rate
    weights /= weights.sum()
    pmf = (weights * stats.nbinom.pmf(sizes - 55, 55, counts.sf(0))).sum(0)

    @jax.jit
    def found(key):
        posterior = cj.exact(model, SMALL)
        return posterior.pmf(sizes), posterior.draws(key, 10_000)["rate"]

    ours, rates = found(keys(1)[0])
    np.testing.assert_allclose(ours, pmf, atol=1e-9)
    assert_means(rates, (weights * rate).sum())


def test_the_sampler_of_the_default_matches_quadrature():
    times, people = np.array([1.0, 2, 4]), np.array([25.0, 14, 9])
    axes = np.geomspace(1e-4, 12, 130), np.linspace(-5, 4.5, 70), np.linspace(-4.5, 4.5, 60)
    rate, v, u = (x.reshape(-1, 1) for x in np.meshgrid(*axes))
    g = lambda x: x + 3 * np.logaddexp(0, 4 * x - 2)
    counts = law(rate, np.exp(np.minimum(g(v), 14)))
    prior = stats.betaprime.pdf(rate, 0.5, 0.5) * rate * stats.norm.pdf(v) * stats.norm.pdf(u)
    share = 1 / (1 + np.exp(1 + g(u)))
    weights = np.exp(log_given_seen(times, counts, share) @ people) * prior.ravel()
    mean, sd = shrunk_moments(weights, counts.sf(0), people.sum()[None], 100)
    model = cj.TruncatedNegativeBinomial(one_inflated=True)
    assert_means(
        chain_means(model, cj.OneList(times, people), jax.tree_util.Partial(shrunk, 100.0), sd),
        mean,
        sd,
    )


@pytest.mark.thorough
def test_the_sampler_with_a_covariate_and_a_flat_prior_matches_quadrature(form):
    times, people, sex = (
        np.array([1.0, 2, 3, 1, 2, 4]),
        np.array([14.0, 4, 1, 8, 7, 2]),
        np.repeat([0, 1], 3),
    )
    level, slope = (
        x.reshape(-1, 1) for x in np.meshgrid(np.linspace(-4, 2, 151), np.linspace(-3, 4, 141))
    )
    counts = law(np.exp(level + slope * 2 * (sex - np.average(sex, weights=people))))
    prior = stats.gamma.pdf(np.exp(level), 0.5, scale=100) * np.exp(level) * stats.norm.pdf(slope)
    weights = np.exp(log_given_seen(times, counts) @ people) * prior.ravel()
    mean, sd = shrunk_moments(weights, counts.sf(0), people, 80, flat=True)
    data, statistic = (
        cj.OneList(times, people, covariates={"sex": sex}),
        jax.tree_util.Partial(shrunk, 80.0),
    )
    if form == "serial":
        assert_means(chain_means(cj.TruncatedPoisson(cj.Flat()), data, statistic, sd), mean, sd)
    else:
        assert_means(
            chain_means(cj.TruncatedPoisson(cj.Flat()), data, statistic, None, 200, 50), mean
        )


def test_maximum_likelihood_with_everything_matches_scipy():
    rng = np.random.default_rng(0)
    age = rng.integers(18, 30, 4000)
    times = rng.poisson(np.exp(2.2 - 0.06 * age) * rng.gamma(2, 0.5, 4000))
    times = np.where(rng.random(4000) < 0.25, np.minimum(times, 1), times)
    times, age = times[times > 0], age[times > 0]
    counts = lambda x: law(np.exp(x[0] + x[1] * age), 1 / x[2])
    loss = lambda x: -log_given_seen(times, counts(x), x[3]).sum()
    best = optimize.minimize(loss, [2, -0.05, 0.5, 0.2], method="Nelder-Mead", tol=1e-8)
    slopes = lambda f, x: np.array([(f(x + h) - f(x - h)) / 2e-4 for h in 1e-4 * np.eye(4)])
    ever, gradient = counts(best.x).sf(0), slopes(lambda x: (1 / counts(x).sf(0)).sum(), best.x)
    information = slopes(lambda x: slopes(loss, x), best.x)
    variance = ((1 - ever) / ever**2).sum() + gradient @ np.linalg.solve(information, gradient)

    data = cj.OneList(times, covariates={"age": age})
    fit = cj.fit(cj.TruncatedNegativeBinomial(one_inflated=True), data, "mle")
    rows = fit.estimates
    labels = "intercept", "beta[age]", "dispersion", "one_inflation"
    assert [rows[label]["estimate"] for label in labels] == pytest.approx(best.x, rel=1e-5)
    assert [rows["N"]["estimate"], rows["N"]["sd"] ** 2] == pytest.approx(
        [(1 / ever).sum(), variance], 1e-3
    )
    assert fit.to_dict()["aic"] == pytest.approx(2 * best.fun + 8) and not fit.warnings
    fitted = cj.plots.rootogram(fit).lines[0].get_ydata() ** 2
    assert fitted[1] == pytest.approx(
        np.exp(log_given_seen(2, counts(best.x), best.x[3])).sum(), 1e-4
    )


def test_the_negative_binomial_says_when_it_runs_to_infinity_or_may():
    fit = lambda people: cj.fit(cj.TruncatedNegativeBinomial(), cj.OneList(TIMES, people), "mle")
    with pytest.raises(cj.Error, match="N runs to infinity") as problem:
        fit(POLICE.frequencies)
    assert problem.value.status == cj.Status.NO_ESTIMATE
    weak = fit(PEOPLE)
    assert codes(weak) == ["no_upper_limit"] and weak.estimates["N"]["upper"] is None
    narrow = fit([300, 310, 170, 50, 10, 1])
    assert "boundary" in codes(narrow) and narrow.estimates["dispersion"]["estimate"] == 0


def test_the_police_register_of_van_der_heijden_et_al():
    """Their table of 2003 has N = 7,080 (6,363 to 7,797); Zelterman's and Chao's are formulas."""
    fit = cj.fit(cj.TruncatedPoisson(), POLICE, "mle", interval="wald")
    row = fit.estimates["N"]
    assert [row[key] for key in ("estimate", "lower", "upper")] == pytest.approx(
        [7080, 6363, 7797], abs=1
    )
    assert "one_inflation" in codes(fit)

    rate = 2 * 183 / 1645
    ever = -np.expm1(-rate)
    variance = 1880 * (1 - ever) / ever**2 + (1880 * (1 - ever) * rate / ever**2) ** 2 * (
        1 / 1645 + 1 / 183
    )
    row = cj.fit(cj.Zelterman(), POLICE).estimates["N"]
    assert [row["estimate"], row["sd"] ** 2] == pytest.approx([1880 / ever, variance])
    assert cj.fit(cj.Chao(), POLICE).estimates["N"]["estimate"] == pytest.approx(
        1880 + 1645**2 / 366
    )


@pytest.mark.parametrize("covariates", [(), ("binary",)])
def test_the_design_gives_the_counts_of_its_law(covariates):
    design = cj.OneListDesign(
        500, 1.3, 0.5, 0.2, covariates=covariates, slopes=[-1] * len(covariates)
    )
    data = jax.jit(jax.vmap(lambda key: cj.simulate(key, design)))(keys(200))
    found = np.bincount(np.minimum(np.ravel(data.times), 9).astype(int), np.ravel(data.frequencies))
    found[0] = 100_000 - found.sum()
    chances = (
        law(1.3 * np.exp(-np.arange(1 + len(covariates)))[:, None], 2).pmf(np.arange(9)).mean(0)
    )
    chances[1:] = 0.8 * chances[1:] + 0.2 * (1 - chances[0]) * (np.arange(8) == 0)
    assert stats.chisquare(found, 100_000 * np.append(chances, 1 - chances.sum())).pvalue > ALARM


def test_auto_passes_over_the_exact_method_where_there_are_covariates():
    analysis = cj.Analysis(cj.TruncatedPoisson())
    with_sex = SMALL.replace(covariates={"sex": [0, 1, 0, 1, 0, 1]})
    assert [analysis.for_data(data).method for data in (SMALL, with_sex)] == ["auto", "gibbs"]
    with pytest.raises(cj.Error, match="no exact posterior"):
        cj.fit(cj.TruncatedPoisson(), with_sex, "exact")


@pytest.mark.quick
@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (cj.TruncatedPoisson(), cj.OneList([0, 1], [3, 4]), "appears 0 times"),
        (cj.TruncatedPoisson(), cj.OneList([1.5, 1]), "not a whole number"),
        (cj.TruncatedPoisson(), cj.Counts([5, 3], [0, 2]), "histories"),
        (cj.TruncatedPoisson(cj.Flat()), cj.OneList([1], [40]), "no one appears twice"),
        (cj.Zelterman(), cj.OneList([1, 3], [40, 2]), "runs to infinity"),
        (cj.Jackknife(), SMALL, "--occasions"),
    ],
)
def test_bad_input_names_its_cause(model, data, message):
    with pytest.raises(cj.Error, match=message):
        cj.fit(model, data)
