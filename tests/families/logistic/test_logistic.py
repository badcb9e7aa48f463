"""The logistic models against sums over each history, and against quadrature on a grid."""

import functools
import itertools

import jax
import numpy as np
import pytest
from checks import (
    LIMIT,
    RATS,
    assert_means,
    assert_samples,
    chain_means,
    fast,
    in_batches,
    keys,
    thorough,
)
from scipy import optimize, special, stats

import crjax as cj
from crjax.families.logistic import likelihood

PATTERNS = np.array(list(itertools.product([0.0, 1.0], repeat=3)))[1:]
SMALL = cj.Histories(PATTERNS, np.array([5.0, 7, 4, 9, 3, 6, 8]))
SIZES = np.arange(SMALL.seen, 3000)
Z, WEIGHTS = special.roots_hermitenorm(40)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def chances(patterns, mu, time, behaviour, effects, weights, ends=None):
    """Of each history, for parameters that broadcast; `effects` ends in an axis of animals."""
    found = []
    for row, history in enumerate(patterns):
        chance = weights
        for j in range(len(history) if ends is None else ends[row]):
            logit = np.asarray(mu + time[j] + behaviour * history[:j].any())[..., None] + effects
            chance = chance * special.expit(logit if history[j] else -logit)
        found.append(chance.sum(-1))
    return np.array(found)


def marginal(mu, time, behaviour, effects, weights, prior):
    """Under 1/N: the marginal likelihood, and the posterior of N, from a weighted set of points."""
    never, *each = chances([np.zeros(3), *PATTERNS], mu, time, behaviour, effects, weights)
    seen = SMALL.seen
    terms = prior * np.exp(np.tensordot(SMALL.frequencies, np.log(each / (1 - never)), 1))
    # Given the chance of being missed N is negative binomial, so points are binned by that chance.
    logit = np.broadcast_to(special.logit(never), terms.shape)
    mass, edges = np.histogram(logit, 4000, (-12, 8), weights=terms)
    missed = special.expit((edges[1:] + edges[:-1]) / 2)
    pmf = stats.nbinom.pmf(SIZES[:, None] - seen, seen, 1 - missed) @ mass
    return np.log(terms.sum()) + special.gammaln(seen), pmf / terms.sum()


def grid(*sds, points=41):
    """Independent normals on the axes of a grid, and the weight of each point."""
    x = np.linspace(-5, 5, points)
    axes = np.meshgrid(*(x * sd for sd in sds), indexing="ij", sparse=True)
    weights = functools.reduce(np.multiply.outer, [stats.norm.pdf(x) * (x[1] - x[0])] * len(sds))
    return *axes, weights


MODEL = cj.Averaged()
CENTRE = np.log(2 / 3)
LINE, BEND, LEVEL = np.array([-1.0, 0, 1]), np.array([1, -2, 1]) / 6**0.5, 3**-0.5


def of_time():
    """Half of the prior is a trend alone. In the other, the mean of the times adds to mu."""
    halves = []
    for scatter in (0, MODEL.time_sd):
        sds = np.hypot(1.5, scatter * LEVEL), 1.2 * MODEL.time_sd, scatter
        mu, trend, bend, prior = grid(*sds, points=81)
        time = [trend * a + bend * b for a, b in zip(LINE, BEND, strict=True)]
        halves.append(marginal(CENTRE + mu, time, 0, np.zeros(1), np.ones(1), prior / 2))
    totals, pmfs = map(np.array, zip(*halves, strict=True))
    return special.logsumexp(totals), special.softmax(totals) @ pmfs


def of_normal_with_behaviour():
    mu, b, sigma, prior = grid(1.5, MODEL.behaviour_sd, MODEL.heterogeneity_sd, points=61)
    return marginal(CENTRE + mu, np.zeros(3), b, sigma[..., None] * Z, WEIGHTS, prior)


def two_classes(logit):
    share = special.expit(logit)
    z = np.stack([-np.sqrt(share / (1 - share)), np.sqrt((1 - share) / share)], -1)
    return z, np.stack([1 - share, share], -1)


def of_two_classes():
    mu, sigma, logit, prior = grid(1.5, MODEL.heterogeneity_sd, 1, points=81)
    z, weights = two_classes(logit)
    return marginal(CENTRE + mu, np.zeros(3), 0, sigma[..., None] * z, weights, prior)


CASES = {
    "t": (cj.Logistic("t"), functools.cache(of_time)),
    "bh normal": (cj.Logistic("bh"), functools.cache(of_normal_with_behaviour)),
    "h two-class": (cj.Logistic("h", "two-class"), functools.cache(of_two_classes)),
}


@pytest.mark.quick
def test_the_likelihood_is_that_of_each_history_with_its_losses():
    rng = np.random.default_rng(0)
    patterns = np.array(list(itertools.product([0.0, 1.0], repeat=4)))[1:]
    kept, lost = rng.integers(0, 9, (2, 15)).astype(float)
    time, (mu, behaviour, sigma) = rng.normal(size=4), (-0.7, 0.6, 1.1)
    lane = functools.partial(np.reshape, shape=(1, 1))
    nodes = likelihood.normal_nodes(lane(0.0), 60)
    parameters = likelihood.Parameters(
        lane(mu), time[:, None, None], lane(behaviour), lane(sigma), nodes
    )
    table = likelihood.table_of(cj.Histories(patterns, kept + lost, lost))
    found = jax.jit(likelihood.log_likelihood)(table, parameters)

    given = mu, time, behaviour, sigma * Z, WEIGHTS
    ends = 4 - patterns[:, ::-1].argmax(1)
    expected = kept @ np.log(chances(patterns, *given)) + lost @ np.log(
        chances(patterns, *given, ends)
    )
    assert found.log_seen.item() == pytest.approx(expected, abs=2e-3)
    assert found.log_missed.item() == pytest.approx(
        np.log(chances(np.zeros((1, 4)), *given)[0]), abs=1e-4
    )


@functools.partial(fast, static_argnums=3)
def _weighted(keys, model, data, draws):
    """For each key and row of draws: its marginal likelihood, and that times the mean of log N."""

    def one(key):
        found = model.capabilities.importance.posterior(key, data, draws)
        weights = jax.numpy.exp(found.log_weights)
        logs = jax.numpy.where(weights > 0, jax.numpy.log(found.draws["N"]), 0)
        return weights.sum(1), (weights * logs).sum(1)

    return jax.lax.map(one, keys)


def test_importance_sampling_matches_quadrature_in_each_model_and_in_the_weights():
    model = cj.Averaged(skew_sd=0)
    rows = model.capabilities.importance.components(SMALL)
    assert len(rows) == 12

    @functools.cache
    def sums(seed):
        return jax.device_get(_weighted(keys(64, seed), model, SMALL, 4000))

    def log_prior(label):
        effects = label.split()[0].strip("0")
        return np.log(10.0 ** len(effects) / 11**3 / (2 if "h" in effects else 1))

    for label, (_, oracle) in CASES.items():
        total, pmf = oracle()
        mean = pmf @ np.log(SIZES)
        sd = np.sqrt(pmf @ (np.log(SIZES) - mean) ** 2)

        def batch(seed, label=label, total=total, mean=mean):
            mass, first = (x @ rows[label] / np.exp(total + log_prior(label)) for x in sums(seed))
            return np.stack([first - mean * mass, mass], 1)

        found = in_batches(batch, sd)
        assert_means(found[:, 0], 0, sd)
        assert_means(found[:, 1], 1)

    # All twelve, against plain draws from the priors.
    rng, count = np.random.default_rng(0), (8, 3000)
    for label, own in rows.items():
        on = {effect: effect in label.split()[0] for effect in "tbh"}
        scatter = rng.normal(0, MODEL.time_sd, (3, *count)) * (rng.random(count) < 0.5)
        scatter -= np.multiply.outer(LINE, np.tensordot(LINE, scatter, 1) / 2)
        time = scatter + np.multiply.outer(LINE, rng.normal(0, 1.2 * MODEL.time_sd, count))
        z, weights = two_classes(rng.normal(size=count)) if "two" in label else (Z, WEIGHTS)
        effects = on["h"] * rng.normal(0, MODEL.heterogeneity_sd, (*count, 1)) * z
        if not on["h"]:
            effects, weights = np.zeros(1), np.ones(1)
        mu, b = rng.normal(CENTRE, 1.5, count), on["b"] * rng.normal(0, MODEL.behaviour_sd, count)
        never, *each = chances([np.zeros(3), *PATTERNS], mu, on["t"] * time, b, effects, weights)
        terms = np.exp(np.tensordot(SMALL.frequencies, np.log(each / (1 - never)), 1)).ravel()
        ours = sums(0)[0] @ own / np.exp(log_prior(label) + special.gammaln(SMALL.seen))
        assert abs(ours.mean() - terms.mean()) < LIMIT * np.hypot(stats.sem(ours), stats.sem(terms))


def log_size(draw):
    return jax.numpy.log(draw["N"])[None]


@pytest.mark.parametrize("label", ["t", thorough("bh normal")])
def test_the_sampler_matches_quadrature(label):
    model, oracle = CASES[label]
    _, pmf = oracle()
    # The one sampler is resolved to 0.5% of an SD under one model; the other gets 77,000 draws.
    if label == "t":
        assert_samples(model, SMALL, SIZES, pmf / pmf.sum())
    else:
        means = chain_means(model, SMALL, jax.tree_util.Partial(log_size), draws=300, warmup=100)
        assert_means(means, pmf @ np.log(SIZES))


@pytest.mark.thorough
def test_so_does_its_form_for_gpus(gpu_form):
    test_the_sampler_matches_quadrature("bh normal")


@pytest.mark.thorough
def test_maximum_likelihood_matches_scipy():
    data = cj.Histories(PATTERNS, np.array([30.0, 35, 11, 41, 9, 14, 13]))

    def loss(x):
        unseen, mu, behaviour, sigma = x
        never, *each = np.log(
            chances([np.zeros(3), *PATTERNS], mu, np.zeros(3), behaviour, sigma * Z, WEIGHTS)
        )
        ways = special.gammaln(data.seen + unseen + 1) - special.gammaln(unseen + 1)
        return -(ways + unseen * never + data.frequencies @ each)

    def least(function, start):
        return optimize.minimize(
            function, start, method="Nelder-Mead", tol=1e-9, options={"maxiter": 9000}
        )

    best = least(loss, [100, -1, 0, 1])
    found = cj.fit(cj.Logistic("bh"), data, "mle").estimates
    assert found["N"]["estimate"] == pytest.approx(data.seen + best.x[0], rel=1e-3)
    assert found["heterogeneity"]["estimate"] == pytest.approx(abs(best.x[3]), abs=3e-3)
    at_lower = least(lambda x: loss([found["N"]["lower"] - data.seen, *x]), best.x[1:])
    assert at_lower.fun - best.fun == pytest.approx(stats.chi2.isf(0.05, 1) / 2, abs=0.01)


def test_counts_get_the_average_of_four_and_what_ruling_out_each_effect_would_give():
    fit = cj.fit(RATS)
    found = fit.to_dict()
    assert found["model"] == "averaged" and "counts" in found["chosen_because"]
    assert [warning["code"] for warning in fit.warnings] == ["counts_only"]
    parts = {part["model"]: part for part in found["components"]}
    assert set(parts) == {"0", "t", "b", "tb"} and set(found["without"]) == {"time", "behaviour"}

    def mean_of(names):
        weights = [parts[name]["weight"] for name in names]
        return np.average(
            [parts[name]["estimates"]["N"]["mean"] for name in names], weights=weights
        )

    assert sum(part["weight"] for part in parts.values()) == pytest.approx(1)
    assert found["estimates"]["N"]["mean"] == pytest.approx(mean_of(parts))
    assert found["without"]["behaviour"]["N"]["mean"] == pytest.approx(mean_of(["0", "t"]))
    assert fit.distribution().quantile(0.975) == found["estimates"]["N"]["upper"]
    assert repr(fit).startswith(f"N is about {found['estimates']['N']['estimate']} (95% interval")


@pytest.mark.quick
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cj.Logistic("tx"), "some of t, b and h"),
        (lambda: cj.fit(cj.Logistic(shape="gamma"), SMALL), "normal or two-class"),
        (lambda: cj.fit(cj.Logistic(), RATS), "whole capture histories"),
        (lambda: cj.fit(cj.Averaged(time_sd=0), SMALL), "above 0"),
        (lambda: cj.fit(cj.Averaged(), cj.Counts([5, 3])), "needs recaptures"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(cj.Error, match=message):
        make()


def test_with_all_three_effects_the_maximum_and_both_ends_are_those_of_scipy():
    design = cj.LogisticDesign(300, -1.2, heterogeneity=0.7, occasions=6)
    data = jax.device_get(jax.jit(lambda key: cj.simulate(key, design, 300))(jax.random.key(3)))
    patterns = np.vstack([np.zeros(6), data.patterns])
    marked, signs = patterns.cumsum(1) > patterns, (2 * patterns - 1)[..., None]

    def profile(N):
        def loss(x):
            logits = (x[:6] + x[6] * marked)[..., None] + x[7] * Z
            each = np.log(np.exp(special.log_expit(signs * logits).sum(1)) @ WEIGHTS)
            return -np.r_[N - data.seen, data.frequencies] @ each

        ways = special.gammaln(N + 1) - special.gammaln(N - data.seen + 1)
        return ways - optimize.minimize(loss, [-1.3] * 6 + [0, 0.7]).fun

    found = cj.fit(cj.Logistic("tbh"), data, "mle", level=0.68).to_dict()
    row, drop = found["estimates"]["N"], stats.chi2.ppf(0.68, 1) / 2
    drops = [found["log_likelihood"] - profile(row[key]) for key in ("estimate", "lower", "upper")]
    assert drops == pytest.approx([0, drop, drop], abs=2e-3)


def test_groups_that_are_fitted_side_by_side_get_the_answers_that_they_get_alone():
    groups = {str(k): cj.Counts([30.0 + k, 20, 14], [0.0, 8, 12 + k]) for k in range(4)}
    model, options = cj.Logistic("t"), {"method": "importance", "draws": 100}
    together = cj.fit_each(model, {"none": cj.Counts([0.0] * 3, [0.0] * 3)} | groups, **options)
    assert list(together.failed) == ["none"] and list(together.fits) == list(groups)
    for name, data in groups.items():
        assert together.fits[name].estimates == cj.fit(model, data, **options).estimates
