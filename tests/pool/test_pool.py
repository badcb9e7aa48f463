"""The parts of a pool, against closed forms and SciPy."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_means, fast
from scipy import special, stats

from crjax.drivers.studies.measures import measures
from crjax.drivers.studies.totals import BETWEEN_HALVES
from crjax.inference import scores
from crjax.inference.pool import particles, unseen, weighing
from crjax.inference.pool.drawing import Draws
from crjax.updates.bits import Stream

SHAPES = np.array([30.0, 4, 0.7, 9])


def two_betas(x):
    """With the counts SHAPES, the logits of Beta(30, 4) and Beta(0.7, 9)."""
    slopes = jnp.stack([-jax.nn.softplus(side * row) for row in x for side in (-1, 1)])
    return slopes, 0 * x[0]


@fast
def drawn(seed):
    bits, centre = Stream((seed, seed)), jnp.zeros(2)

    def one_round(here, number):
        here = particles.next_round(bits.branch(0).at(number), two_betas, centre, SHAPES, here)
        return here, (here.power, here.x.mean(1), here.slopes.mean(1))

    start = particles.first_particles(bits.branch(1), centre, SHAPES)
    end, rounds = jax.lax.scan(one_round, start, jnp.arange(24))
    return end.log_total, *jax.tree.map(lambda x: x[10:], rounds)


def test_the_particles_reach_their_posterior_and_its_integral():
    runs = [drawn(np.uint32(seed)) for seed in range(32)]
    log_totals, powers, means, slopes = map(np.array, zip(*runs, strict=True))
    a, b = SHAPES[::2], SHAPES[1::2]
    assert np.all(powers == 1)
    sd = np.sqrt(special.polygamma(1, a) + special.polygamma(1, b))
    assert_means(means.mean(1), special.digamma(a) - special.digamma(b), sd)
    assert_means(slopes.mean(1), special.digamma(SHAPES) - special.digamma(a + b).repeat(2))
    assert_means(np.exp(log_totals - special.betaln(a, b).sum()), 1)


def half_with(odds, slopes):
    count = len(odds)
    x, offsets = np.arange(count)[:, None], np.zeros(count)
    x, slopes, offsets, odds = (np.float32(own) for own in (x, slopes, offsets, odds))
    return weighing.half_of(Draws(x, slopes, offsets, np.zeros(count), odds), 0.0)


@pytest.mark.quick
def test_the_product_gives_the_weights_and_draws_by_them(form):
    rng = np.random.default_rng(0)
    odds, slopes = rng.lognormal(size=4096), rng.normal(size=(4096, 3))
    deviations = np.float32(rng.normal(0, 0.6, (3, 5)))
    uniforms = rng.random((2, 20_000, 5), np.float32)
    found = jax.jit(weighing.weigh)(half_with(odds, slopes), deviations, uniforms)

    weights = np.exp(slopes @ deviations)
    shares = weights / weights.sum(0)
    np.testing.assert_allclose(found.total, weights.mean(0), rtol=1e-5)
    np.testing.assert_allclose(found.squares, (shares**2).sum(0), rtol=1e-4)
    np.testing.assert_allclose(found.odds, odds @ shares, rtol=1e-5)
    places = np.asarray(found.x, int)[:, 0]
    np.testing.assert_allclose(found.log_density, np.log(weights)[places, range(5)], atol=1e-5)
    assert_means(slopes[places, 0], slopes[:, 0] @ shares)


@pytest.mark.parametrize(
    ("shape", "typical", "spread"),
    [(8, 0.1, 0.5), (8, 30, 1), (60, 0.02, 0.3), (60, 0.4, 0.3), (5000, 1, 0.1), (1e6, 2, 0.004)],
)
def test_quantiles_of_the_unseen_are_those_of_the_mixture(shape, typical, spread):
    odds = typical * np.exp(spread * stats.norm.ppf((np.arange(2**15) + 0.5) / 2**15))
    half = half_with(odds, np.zeros((len(odds), 1)))
    levels = np.float32([0.005, 0.025, 0.5, 0.975, 0.995])

    @jax.jit
    def summary(half, shape):
        own = weighing.weigh(half, np.zeros((1, 1), "f4"), np.zeros((2, 1, 1), "f4"))
        mixture = unseen.mixture_of(half.bins, own.bins, shape, own.odds, own.odds_variance)
        return mixture.quantiles(levels)[:, 0], mixture.mean[0], mixture.sd[0]

    found, mean, sd = jax.device_get(summary(half, np.float32([shape])))
    law = stats.nbinom(shape, 1 / (1 + odds[:, None]))
    slack = np.minimum(0.04 * np.minimum(levels, 1 - levels), 0.001) + 1e-4
    assert np.all(law.cdf(found).mean(0) > levels - slack)
    assert np.all(law.cdf(found - 1).mean(0) < levels + slack)
    true_sd = np.sqrt(law.var().mean() + law.mean().var())
    assert abs(mean - law.mean().mean()) < 0.002 * true_sd
    assert sd == pytest.approx(true_sd, rel=0.005)


@pytest.mark.quick
def test_half_the_gap_between_the_halves_of_a_pool_counts_in_each_error():
    estimate = 100 + np.random.default_rng(0).normal(0, 10, 400)

    def totals(shift):
        own = estimate + shift
        result = {"estimate": own, "mean": own, "lower": own - 15, "upper": own + 15, "sd": 0 * own}
        terms = scores.terms(result | {"truth": 100 + 0 * own, "status": np.zeros(400, "i4")}, 0.95)
        return {name: Fraction(float(x.sum())) for name, x in terms.items()}

    whole, first, second = totals(0), totals(2), totals(-2)
    gaps = {BETWEEN_HALVES + term: first[term] - second[term] for term in whole}
    alone, pooled = measures(whole), measures(whole | gaps | {"from_pool": 400})
    assert pooled["bias_mcse"] == pytest.approx(np.hypot(alone["bias_mcse"], 2))
    gap = measures(first)["too_low"] - measures(second)["too_low"]
    assert pooled["too_low_mcse"] == pytest.approx(np.hypot(alone["too_low_mcse"], gap / 2))
    assert gap and pooled["bias"] == alone["bias"] and pooled["from_pool"] == 400
