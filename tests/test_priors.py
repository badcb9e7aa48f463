"""The priors' densities and draws, and the gradients of an exact posterior."""

import jax
import numpy as np
import pytest
from checks import ALARM, RATS, assert_means
from scipy import integrate, special, stats

import crjax as cj

KEY = jax.random.key(0)
P = np.array([0.1, 0.25, 0.4])


def test_beta_and_logit_normal():
    np.testing.assert_allclose(
        cj.Beta(2, [3, 4, 5]).log_prob(P), stats.beta.logpdf(P, 2, [3, 4, 5])
    )
    density = stats.norm.logpdf(special.logit(P), -1, 0.5) - np.log(P * (1 - P))
    np.testing.assert_allclose(cj.LogitNormal(-1, 0.5).log_prob(P), density)
    drawn = cj.Beta(2, [3, 4]).sample(KEY, (20_000,))
    assert stats.kstest(drawn[:, 1], stats.beta(2, 4).cdf).pvalue > ALARM
    drawn = special.logit(cj.LogitNormal(-1, 0.5).sample(KEY, (20_000,)))
    assert stats.kstest(drawn, stats.norm(-1, 0.5).cdf).pvalue > ALARM
    assert np.isnan(cj.Beta(0, 1).sample(KEY)) and cj.Beta(1, 1).log_prob(1.5) == -np.inf


def test_hierarchies_have_the_joint_density_and_share_their_draws():
    def normal(sigma):
        law = stats.multivariate_normal(np.full(3, -1), sigma**2 * np.eye(3) + 0.49)
        return law.pdf(special.logit(P)) / np.prod(P * (1 - P))

    unknown, _ = integrate.quad(lambda s: normal(s) * stats.halfnorm.pdf(s, scale=0.8), 0.02, 10)
    a, b = np.meshgrid(*[np.exp(np.arange(-12, 6, 0.03))] * 2)
    given = stats.beta.pdf(P[:, None, None], a, b).prod(0)
    beta = (given * 0.2**2 * np.exp(-0.2 * (a + b)) * a * b).sum() * 0.03**2
    priors = [cj.HierLogitNormal(-1, 0.7, 0.5), cj.HierLogitNormal(-1, 0.7, sigma_scale=0.8)]
    found = [np.exp(prior.log_prob(P)) for prior in [*priors, cj.HierBeta(0.2)]]
    np.testing.assert_allclose(found, [normal(0.5), unknown, beta], 1e-4)

    logits = special.logit(priors[1].sample(KEY, (50_000, 2))) + 1
    assert_means(np.c_[logits[:, 0] ** 2, logits.prod(1)], [0.49 + 0.64, 0.49])
    assert np.corrcoef(cj.HierBeta(0.2).sample(KEY, (5000, 2)).T)[0, 1] > 0.5


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (cj.Flat(max=40), stats.randint(1, 41)),
        (cj.PowerLaw(1, max=900), stats.zipfian(1, 900)),
        (cj.PowerLaw(1.5), stats.zipf(1.5)),
        (cj.Poisson(30), stats.poisson(30)),
        (
            cj.Tabulated([5, 20, 35], [1, 2, 1]),
            stats.rv_discrete(values=([5, 20, 35], [0.25, 0.5, 0.25])),
        ),
    ],
    ids=["flat", "bounded", "zeta", "poisson", "table"],
)
def test_priors_on_a_size(prior, law):
    sizes = np.array([1.0, 5, 20, 35, 41, 100])
    np.testing.assert_allclose(prior.log_prob(sizes), law.logpmf(sizes), 1e-9)
    drawn = np.asarray(prior.sample(KEY, (20_000,)))
    assert_means(drawn[:, None] <= sizes[2:4], law.cdf(sizes[2:4]))


def test_an_improper_prior_on_a_size_has_no_constant_and_no_draws():
    assert cj.PowerLaw(1).log_prob(50) == pytest.approx(-np.log(50))
    assert np.isnan(
        [prior.sample(KEY) for prior in (cj.Flat(), cj.Flat(max=9, max_unseen=3))]
    ).all()


def test_the_mean_the_sd_and_the_cdf_of_an_exact_posterior_have_gradients():
    def summary(x):
        posterior = cj.exact(cj.Mb(cj.Beta(x[0], 5.0), cj.Poisson(x[1], max=110)), RATS)
        return jax.numpy.stack([posterior.mean, posterior.sd, posterior.cdf(92.0)])

    x, value = np.array([3.0, 100]), jax.jit(summary)
    differences = [(value(x + step) - value(x - step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.jacrev(summary))(x).T, differences, 1e-5)
