"""Mt written as a plain likelihood, on six occasions: against scipy.optimize and NumPyro's NUTS.

The peers get the catches per occasion, which are sufficient. crjax is timed on those, and on the
whole histories.
"""

import statistics

from common import ROUNDS, compiled, ends_of, keys, ours, race, timed, watched

# isort: split
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from scipy import optimize, special, stats

import crjax as cj

DESIGN = cj.Design(N=150, p=[0.2, 0.1, 0.3, 0.15, 0.25, 0.2])
DROP = stats.chi2.ppf(0.95, 1) / 2
DRAWS, WARMUP = 1000, 200


class Timed(cj.Likelihood):
    def parameters(self, data):
        return {"p": cj.Parameter("logit", shape=(data.occasions,), prior=dist.Beta(1, 1))}

    def log_likelihood(self, params, data):
        patterns, frequencies = data.weighted()
        p = params["p"]
        return frequencies @ (patterns @ jnp.log(p) + (1 - patterns) @ jnp.log1p(-p))

    def log_missed(self, params, data):
        return jnp.log1p(-params["p"]).sum()


class FromCatches(Timed):
    needs = "recaptures"

    def log_likelihood(self, params, data):
        caught, p = data.counts().caught, params["p"]
        return caught @ jnp.log(p) + (data.seen - caught) @ jnp.log1p(-p)


def with_gradients(function, start, *more):
    return optimize.minimize(function, start, more, "L-BFGS-B", jac=True)


def by_scipy(caught, seen, minimise=with_gradients):
    """The estimate and the profile interval, with exact gradients and warm starts."""

    def loss(logits, unseen):
        size = seen + unseen
        value = caught @ logits - size * np.logaddexp(0, logits).sum()
        value += special.gammaln(size + 1) - special.gammaln(unseen + 1)
        return -value, size * special.expit(logits) - caught

    def joint(x):
        unseen = np.exp(x[-1])
        value, slopes = loss(x[:-1], unseen)
        rising = special.digamma(seen + unseen + 1) - special.digamma(unseen + 1)
        return value, np.append(slopes, unseen * (np.logaddexp(0, x[:-1]).sum() - rising))

    start = np.append(np.zeros_like(caught), np.log(seen / 2))
    best = minimise(joint, start)
    logits, place = best.x[:-1], best.x[-1]

    def gap(place):
        found = minimise(loss, logits, np.exp(place))
        logits[:] = found.x
        return np.sqrt(max(found.fun - best.fun, 0)) - np.sqrt(DROP)

    ends = [optimize.brentq(gap, place, place + side, xtol=1e-4) for side in (-1.5, 1.5)]
    return seen + np.exp([place, *ends])


def by_plain_scipy(caught, seen):
    """The same with scipy's own differences for gradients, as a first attempt would have."""
    return by_scipy(
        caught, seen, lambda f, x, *more: optimize.minimize(lambda *y: f(*y)[0], x, more)
    )


def maximum_likelihood(model, replicates=65_536, looped=200):
    study = cj.Study({"Mt": DESIGN}, {"mle": cj.Analysis(model, "mle")}, replicates)
    result, first = timed(lambda: cj.run_study(study))
    counts = jax.vmap(lambda key: cj.simulate(key, DESIGN))(keys(0, looped))
    rows = list(zip(*(np.asarray(x, float) for x in (counts.caught, counts.seen)), strict=True))
    runs = (
        lambda: cj.run_study(study),
        lambda: [by_scipy(*row) for row in rows],
        lambda: [by_plain_scipy(*row) for row in rows],
    )
    rounds = [[timed(run)[1] for run in runs] for _ in range(ROUNDS)]
    own, *peers = (statistics.median(seconds) for seconds in zip(*rounds, strict=True))

    one = cj.replay(study, "Mt", 1)
    counts = one.data.counts()
    found = [one.results[0][column] for column in ("estimate", "lower", "upper")]
    np.testing.assert_allclose(found, by_scipy(np.array(counts.caught), float(counts.seen)), 1e-3)
    rate, coverage = replicates / own, result.rows[0]["coverage"]
    print(f"\n{model.name} by mle with a profile interval, simulation included")
    print(f"{rate:,.0f} data sets a second")
    print(f"compile {first - own:.1f} s; coverage {coverage:.3f}")
    for name, seconds in zip(("with gradients", "without"), peers, strict=True):
        print(f"scipy {name}: {looped / seconds:,.0f}; faster by {rate * seconds / looped:.0f}")


def summed(caught, seen):
    """With N summed out under the prior 1/N."""
    p = numpyro.sample("p", dist.Beta(1.0, 1.0).expand(caught.shape))
    log_miss = jnp.log1p(-p)
    given_seen = seen * jnp.log(-jnp.expm1(log_miss.sum()))
    numpyro.factor("histories", caught @ jnp.log(p) + (seen - caught) @ log_miss - given_seen)


def by_nuts(caught, seen, row, chains=100):
    """The whole run is one compiled call, so that no time goes to NumPyro's Python."""

    def chain(key, caught, seen):
        for_chain, for_rate, for_count = jax.random.split(key, 3)
        run = MCMC(NUTS(summed), num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
        run.run(for_chain, caught, seen)
        odds = 1 / jnp.expm1(-jnp.log1p(-run.get_samples()["p"]).sum(1))
        unseen = jax.random.poisson(for_count, odds * jax.random.gamma(for_rate, seen, (DRAWS,)))
        return watched(seen + unseen, ends_of(row))

    run, compile_time = compiled(chain, keys(0)[0], caught, seen)

    def looped(seed):
        each = list(keys(seed, chains))
        return timed(lambda: [run(key, caught, seen) for key in each])

    return looped, compile_time


def sampler():
    data = jax.device_get(cj.simulate(jax.random.key(0), DESIGN, histories=True))
    row = cj.fit(cj.Mt(cj.Beta(1, 1)), data).estimates["N"]
    samplers = {
        "crjax": ours(FromCatches(), data.counts(), row, draws=DRAWS, warmup=WARMUP),
        "crjax, on histories": ours(Timed(), data, row, draws=DRAWS, warmup=WARMUP),
        "NUTS, looped": by_nuts(data.frequencies @ data.patterns, data.frequencies.sum(), row),
    }
    race("Mt as a likelihood", samplers, row)


if __name__ == "__main__":
    maximum_likelihood(FromCatches())
    maximum_likelihood(Timed())
    sampler()
