"""The beta-binomial model of heterogeneity (Dorazio and Royle 2003), as a likelihood."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import gammaln

import crjax as cj


def shapes(params):
    """Each animal has its own chance of capture, which is Beta(a, b)."""
    return params["mean"] * params["total"], (1 - params["mean"]) * params["total"]


def log_chance(params, caught, occasions):
    """Of a history with so many captures: B(a + caught, b + occasions - caught) / B(a, b)."""
    a, b = shapes(params)
    rising = lambda x, steps: gammaln(x + steps) - gammaln(x)
    return rising(a, caught) + rising(b, occasions - caught) - rising(a + b, occasions)


class BetaBinomial(cj.Likelihood):
    def parameters(self, data):
        return {
            "mean": cj.Parameter("logit", prior=dist.Beta(2, 4)),
            "total": cj.Parameter("log", prior=dist.LogNormal(2, 1)),
        }

    def log_likelihood(self, params, data):
        patterns, frequencies = data.weighted()
        return frequencies @ log_chance(params, patterns.sum(1), data.occasions)

    def log_missed(self, params, data):
        return log_chance(params, 0.0, data.occasions)

    def derived(self, params, data):
        return {"correlation": 1 / (1 + params["total"])}

    def simulate(self, key, params, like):
        for_p, for_captures = jax.random.split(key)
        rows = len(like.patterns)
        p = jax.random.beta(for_p, *shapes(params), (rows, 1))
        p = jnp.where(jnp.arange(rows, dtype=float)[:, None] < params["N"], p, 0)
        return cj.Histories(jax.random.bernoulli(for_captures, p, like.patterns.shape))


if __name__ == "__main__":
    model = BetaBinomial()
    fit = cj.fit(model, cj.read("cottontails"))
    print(fit, cj.check(fit), sep="\n\n")

    room = cj.Histories(jnp.zeros((200, 6)))
    print(cj.sbc(BetaBinomial(N=cj.Poisson(100)), room, replicates=2000))

    design = model.design(room, N=200, mean=0.3, total=6)
    analyses = {"posterior": model, "mle": cj.Analysis(model, "mle")}
    print(cj.run_study(cj.Study({"uneven": design}, analyses, replicates=512)))
