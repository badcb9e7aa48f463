"""Each special routine against the general one that could do its work.

A special routine is kept only if it is at least 1.5 times as fast.
"""

import statistics
import sys
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "families"))
import common

# isort: split
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import logsumexp, xlog1py, xlogy

import crjax as cj
from crjax.inference.routes import summarise
from crjax.inference.summary import Settings
from crjax.numerics.maximiser import differentiated, maximise
from crjax.numerics.newton import newton_steps


def report(title, special, general):
    """Each is (run, how many data sets it fits)."""
    ways = special, general
    for run, _ in ways:
        run()
    rounds = [[count / common.timed(run)[1] for run, count in ways] for _ in range(common.ROUNDS)]
    fast, slow = (statistics.median(rates) for rates in zip(*rounds, strict=True))
    print(f"{title}: {fast:,.0f} a second against {slow:,.0f}; {fast / slow:.1f}", flush=True)


def study(design, model, replicates):
    whole = cj.Study({"d": design}, {"a": cj.Analysis(model, "mle")}, replicates)
    return partial(cj.run_study, whole, progress=False), replicates


class AllPairs(cj.Likelihood):
    """The log-linear model with every two-way term."""

    def parameters(self, data):
        return {"terms": cj.Parameter("identity", (data.occasions * (data.occasions + 1) // 2,))}

    def logs(self, params, patterns):
        first, second = np.triu_indices(patterns.shape[1])
        return (patterns[:, first] * patterns[:, second]) @ params["terms"]

    def log_likelihood(self, params, data):
        patterns, frequencies = data.weighted()
        return frequencies @ (self.logs(params, patterns) + self.log_missed(params, data))

    def log_missed(self, params, data):
        cells = np.arange(2**data.occasions)[:, None] >> np.arange(data.occasions) & 1
        return -logsumexp(self.logs(params, cells))


class TwoClasses(cj.Likelihood):
    """Mh under its default priors, from the capture frequencies."""

    def parameters(self, data):
        return {
            "weight": cj.Parameter("logit", prior=dist.Beta(0.5, 0.5)),
            "p": cj.Parameter("logit", (2,), dist.Beta(0.5, 0.5)),
        }

    def chances(self, params, occasions):
        times, p = np.arange(occasions + 1.0)[:, None], params["p"][None]
        weights = jnp.stack([params["weight"], 1 - params["weight"]])
        return jnp.log(jnp.exp(xlogy(times, p) + xlog1py(occasions - times, -p)) @ weights)

    def log_likelihood(self, params, data):
        patterns, frequencies = data.weighted()
        by_times = frequencies @ (patterns.sum(1)[:, None] == np.arange(1, data.occasions + 1))
        return by_times @ self.chances(params, data.occasions)[1:]

    def log_missed(self, params, data):
        return self.chances(params, data.occasions)[0]


def maxima():
    design, model = cj.Design(N=150, p=[0.2, 0.1, 0.3, 0.15, 0.25, 0.2]), cj.Mt()
    general = model.capabilities.likelihood()
    report("Mt's profile of N", study(design, model, 65_536), study(design, general, 16_384))
    for lists, replicates in [(4, 8192), (6, 1024)]:
        design = cj.ListsDesign(2000, np.linspace(0.1, 0.25, lists), 0.2)
        special = study(design, cj.LogLinear("pairs"), 8 * replicates)
        report(f"log-linear, {lists} lists", special, study(design, AllPairs(), replicates))


def exact_sums():
    settings = Settings(np.float64(0.95), "exact", 1, 1, 0, 1, None)

    def way(model, design, shortcut, count):
        sets = jax.jit(jax.vmap(lambda key: cj.simulate(key, design)))(common.keys(0, count))
        one = partial(summarise, jax.random.key(0), model, settings=settings, shortcut=shortcut)
        run, _ = common.compiled(jax.vmap(one), sets)
        return partial(run, sets), int((run(sets).status == cj.Status.OK).sum())

    with jax.enable_x64(True):
        closed = partial(way, cj.Mt(), cj.Design(N=1000, p=0.2, occasions=6))
        report("Mt by Euler-Maclaurin", closed(1, 1024), closed(None, 256))
        model = cj.BirthsMt(cj.Beta(0.5, 0.5), cj.Flat(max=1850))
        births = partial(way, model, cj.BirthsDesign(np.linspace(300, 700, 5), 0.2))
        adaptive = births(1, 256)
        report("births by recurrence, against the adaptive grid", births(0, 256), adaptive)
        report("births on the adaptive grid, against the coarse one", adaptive, births(3, 64))


def fixed_newton_steps(occasions):
    """The modes of eight logistic models at once, in the six steps that a study takes."""
    design, model = cj.LogisticDesign(200, -1.0, 0, 0, 1.0, occasions), cj.Averaged()

    def modes(in_lanes, data):
        posterior = model.posterior(data, [v for v in model.variants(data) if v.shape != "normal"])

        def summed(posterior, x):
            log_seen, log_missed = posterior.log_density(x)
            return log_seen - data.counts().seen * jnp.log(-jnp.expm1(log_missed)), log_missed

        starts = posterior.start(0 * posterior.on.time)
        if in_lanes:
            return newton_steps(partial(summed, posterior), starts, 6, 0.5).value

        def one(on, start):
            own = posterior.replace(on=jax.tree.map(lambda x: x[None], on))
            local = differentiated(lambda x: summed(own, x[:, None, None])[0].sum())
            return maximise(local, start, data.counts().seen, enough=1e-3).value

        return jax.vmap(one)(posterior.on, starts.T)

    with jax.enable_x64(True):
        sets = jax.jit(jax.vmap(lambda key: cj.simulate(key, design, True)))(common.keys(0, 64))
        each = (partial(jax.lax.map, partial(modes, in_lanes)) for in_lanes in (True, False))
        ways = [(partial(common.compiled(run, sets)[0], sets), 64) for run in each]
        report(f"modes by fixed Newton steps, {occasions} occasions", *ways)


def mixture_sampler():
    model = cj.Mh(N=cj.PowerLaw(0.5, max_unseen=800))
    design = cj.LogisticDesign(500, -1.385, 0, 0, 1.25, 5)
    data = jax.device_get(cj.simulate(jax.random.key(1), design, True))
    row = cj.fit(model, data).estimates["N"]
    sampler = partial(common.ours, data=data, row=row, draws=500, warmup=200)
    common.race("Mh", {"crjax": sampler(model), "general": sampler(TwoClasses(N=model.N))}, row)


if __name__ == "__main__":
    maxima()
    exact_sums()
    fixed_newton_steps(5)
    fixed_newton_steps(12)
    mixture_sampler()
