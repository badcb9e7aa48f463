"""The shortcut of studies for sizes of any scale, against sums over every whole number."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import special

import crjax as cj
from crjax.families.births import adaptive_grid, exact

LEVELS = np.array([0.5, 0.025, 0.975])
JEFFREYS = cj.Beta(0.5, 0.5)
NEW, AGAIN = np.array([60.0, 68, 74, 80]), np.array([0.0, 12, 26, 40])


def log_marginals(weights):
    forward, later = [0], [0]
    for weight in weights[:-1]:
        forward.append(np.logaddexp.accumulate(forward[-1] + weight))
    for weight in weights[:0:-1]:
        later.append(np.logaddexp.accumulate((later[-1] + weight)[::-1])[::-1])
    return np.array([sum(terms) for terms in zip(weights, forward, later[::-1], strict=True)])


def priors_on_sizes(prior, sizes, occasions):
    """Each size's factor, at each rate of growth."""
    if isinstance(prior, cj.Flat):
        yield 0
        return
    for rate in 1 / (prior.typical * np.array([1 / 8, 1 / 2, 2, 8])):
        stops = np.log(-np.expm1(-rate * np.log1p(1 / (sizes + 1))))
        factors = np.tile(stops, (occasions, 1))
        factors[0] = (rate - 1) * np.log(sizes + 1)
        factors[-1] -= rate * np.log(sizes + 1)
        yield factors


def summed(model, data, top):
    """The pmf of each size on 0 ... top."""
    sizes, seen, new = np.arange(top + 1.0), np.cumsum(data.new)[:, None], data.new[:, None]
    unseen = np.maximum(sizes - seen, 0)
    ways = special.gammaln(unseen + new + 1) - special.gammaln(unseen + 1)
    ways[sizes < seen] = -np.inf
    effects, a, b = model.without_births.effects, model.p.a, model.p.b
    caught = new if effects.behaviour else data.caught[:, None]
    missed = unseen + (0 if effects.behaviour else seen - caught)
    if effects.time:
        parts = [ways + special.betaln(a + caught, b + missed)]
    else:
        parts = (
            ways
            - (caught + a / len(new)) * np.log1p(np.exp(-x))
            - (missed + b / len(new)) * np.log1p(np.exp(x))
            for x in np.arange(-12, 26, 0.05)
        )
    total, priors = -np.inf, list(priors_on_sizes(model.N, sizes, len(new)))
    for part in parts:
        for prior in priors:
            total = np.logaddexp(total, log_marginals(part + prior))
    return special.softmax(total, 1)


@partial(jax.jit, static_argnums=2)
def on_adaptive_grid(model, data, steps):
    sizes, status = exact.on_adaptive_grid(model._problem(data), LEVELS, steps)
    return sizes["N"], status


def counts(model, data, top):
    """Whether any effort counted. The first that does must be right."""
    model = jax.tree.map(np.float64, model)
    for steps in adaptive_grid.step_counts(data.occasions, isinstance(model.N, cj.Growth)):
        (mean, sd, quantiles), status = jax.device_get(on_adaptive_grid(model, data, steps))
        if status == cj.Status.OK:
            pmf, sizes = summed(model, data, top), np.arange(top + 1)
            true_mean = pmf @ sizes
            true_sd = np.sqrt((pmf * (sizes - true_mean[:, None]) ** 2).sum(1))
            assert np.all(abs(mean - true_mean) < 1e-3 * true_sd + 1e-6)
            assert sd == pytest.approx(true_sd, rel=1e-3, abs=1e-4)
            own = np.arange(data.occasions)[None], quantiles.astype(int)
            assert np.all(pmf.cumsum(1)[own] > LEVELS[:, None] - 3e-4)
            assert np.all((pmf.cumsum(1) - pmf)[own] < LEVELS[:, None] + 3e-4)
            return True
        assert status == cj.Status.LOOP_LIMIT
    return False


def test_separate_probabilities_at_any_scale():
    for scale, bound, top in [(1, np.inf, 5000), (1000, np.inf, 700_000), (10, 5000, 5000)]:
        model = cj.BirthsMt(JEFFREYS, cj.Flat(max=bound))
        assert counts(model, cj.Counts(scale * NEW, scale * AGAIN), top)
    for bound in (10, 22, 40_000):
        model = cj.BirthsMt(cj.Beta(0.7, 0.2), cj.Flat(max=bound))
        assert counts(model, cj.Counts([5.0, 1, 0, 4], [0.0, 4, 5, 0]), bound)


def test_sizes_that_seem_to_fall_are_right_or_left_to_the_grid():
    model = cj.BirthsMt(JEFFREYS, cj.Flat())
    falling = np.array([[100.0, 100, 64, 15], [0, 10, 36, 85]])
    found = [counts(model, cj.Counts(*k * falling), 3000 * k) for k in (1, 3, 10, 100)]
    assert found[0] and not found[-1]


def test_the_walk_mixes_the_rates_of_growth_as_the_sums_do():
    walked = jax.jit(lambda model, data: exact.walked(model._problem(data), LEVELS))
    for prior, data in [
        (cj.Growth(), cj.Counts(NEW, 1.3 * AGAIN // 1)),
        (cj.Growth(0.01), cj.Counts(NEW, 1.3 * AGAIN // 1)),
        (cj.Growth(1.0, max=1500), cj.Counts([5.0, 20, 60, 200], [0.0, 1, 5, 20])),
        (cj.Growth(max=10), cj.Counts([5.0, 1, 0, 4], [0.0, 4, 5, 0])),
        (cj.Growth(max=22), cj.Counts([0.0, 6, 0, 4], [0.0, 0, 5, 0])),
    ]:
        model = jax.tree.map(np.float64, cj.BirthsMt(JEFFREYS, prior))
        found, status = jax.device_get(walked(model, data))
        mean, sd, quantiles = found["N"]
        pmf = summed(model, data, int(min(prior.max, 6000)))
        sizes = np.arange(pmf.shape[1])
        assert status == cj.Status.OK
        assert mean == pytest.approx(pmf @ sizes, rel=1e-7)
        assert sd**2 == pytest.approx(pmf @ sizes**2 - (pmf @ sizes) ** 2, rel=1e-5, abs=1e-8)
        assert quantiles.tolist() == (pmf.cumsum(1) < LEVELS[:, None, None]).sum(2).tolist()


def test_the_prior_on_growth():
    for scale in (1, 10):
        assert counts(cj.BirthsMt(), cj.Counts(scale * NEW, scale * AGAIN), 3000 * scale)


@pytest.mark.parametrize("new", [NEW, np.array([150.0, 12, 130, 14]), np.array([90.0, 50, 25, 14])])
def test_a_shared_probability(new):
    for prior, bound, top in [(JEFFREYS, 1850, 1850), (cj.Beta(20, 40), np.inf, 4000)]:
        assert counts(cj.BirthsMb(prior, cj.Flat(max=bound)), cj.Counts(new), top)


def test_a_shared_probability_with_few_captures_or_a_firm_prior():
    for new, prior, bound in [
        ([2.0, 0, 0, 0], (35, 191), 402),
        ([8.0, 4, 15, 2], (14, 74), 73),
        ([4.0, 2, 3, 1], (1, 1), 40),
        ([1.0, 0, 0, 1], (1, 1), 60),
    ]:
        assert counts(cj.BirthsMb(cj.Beta(*prior), cj.Flat(max=bound)), cj.Counts(new), bound)


def test_a_slight_peak_at_a_far_bound_does_not_hide_the_true_one():
    """Falling catches favour a high p, and a flat prior with a far bound a low one."""
    model, data = cj.BirthsMb(JEFFREYS, cj.Flat(max=1000.0)), cj.Counts([70.0, 35, 16, 7])
    cdf = summed(model, data, 1000).cumsum(1)
    far = jax.tree.map(np.float64, model.replace(N=cj.Flat(max=400_000)))
    (_, _, quantiles), status = on_adaptive_grid(far, data, 512)
    assert status == cj.Status.OK
    assert quantiles.tolist() == (cdf[None] < LEVELS[:, None, None]).sum(2).tolist()


def test_a_shared_probability_under_growth():
    assert counts(cj.BirthsM0(), cj.Counts(NEW, AGAIN), 1500)


@pytest.mark.parametrize(
    ("new", "again", "top"),
    [
        ([7116.0, 3834, 3110, 2986], [0.0, 5670, 8799, 11241], 25_000),
        ([59709.0, 48170, 38651, 30746], [0.0, 12035, 21450, 29595], 330_000),
        (1000 * NEW, 1000 * AGAIN, 700_000),
    ],
)
def test_the_whole_posterior_serves_the_large_samples_that_the_shortcut_does(new, again, top):
    model, data = cj.BirthsMt(JEFFREYS, cj.Flat()), cj.Counts(new, again)
    fit = cj.fit(model, data, draws=10)
    pmf, sizes = summed(model, data, top), np.arange(top + 1)
    for occasion, own in enumerate(pmf, 1):
        row = fit.estimates[f"N[{occasion}]"]
        assert abs(row["mean"] - own @ sizes) < 1e-3 * row["sd"]
        for name, level in zip(("estimate", "lower", "upper"), LEVELS, strict=True):
            size = int(row[name])
            assert own[:size].sum() - 3e-4 < level < own[: size + 1].sum() + 3e-4
