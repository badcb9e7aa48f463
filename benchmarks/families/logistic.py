"""Studies of the averaged model, against NUTS on the full model alone to 1,000 effective draws;
and single fits. The word "studies" or "fits" selects one part.
"""

import subprocess
import sys
from functools import partial
from unittest import mock

import common
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import crjax as cj
from crjax.drivers.common import compiling

WARMUP, DRAWS, DATA_SETS = 500, 2000, 8
Z, WEIGHTS = np.polynomial.hermite_e.hermegauss(16)


def full_model(patterns, frequencies):
    """As an expert would write it: distinct histories, z by quadrature, and N summed out."""
    patterns = jnp.vstack([0 * patterns[0], patterns])
    mu = numpyro.sample("mu", dist.Normal(-1, 1.5))
    time = numpyro.sample("time", dist.Normal(0, 0.7).expand([patterns.shape[1]]))
    behaviour = numpyro.sample("behaviour", dist.Normal(0, 1))
    sigma = numpyro.sample("sigma", dist.HalfNormal(0.75))
    marked = (patterns.cumsum(1) > patterns).astype(float)
    logit = mu + time[:, None] + sigma * Z
    chances = sum(
        (own * patterns) @ x - own @ jax.nn.softplus(x)
        for own, x in [(1 - marked, logit), (marked, logit + behaviour)]
    )
    chances = jax.nn.logsumexp(chances + np.log(WEIGHTS / WEIGHTS.sum()), 1)
    log_missed = numpyro.deterministic("log_missed", chances[0])
    conditional = chances[1:] - jnp.log(-jnp.expm1(log_missed))
    numpyro.factor("seen", frequencies @ conditional)


def nuts(key, data):
    sampler = MCMC(
        NUTS(full_model, dense_mass=True), num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False
    )
    sampler.run(key, data.patterns, data.frequencies)
    return sampler.get_samples()["log_missed"]


def peer_seconds(design):
    """Warm-up, and as many draws as give 1,000 effective ones of N. It is compiled once."""
    simulate = jax.jit(lambda key: cj.simulate(key, design, True))
    sets = [simulate(key) for key in common.keys(0, DATA_SETS)]
    run, compile_time = common.compiled(nuts, jax.random.key(0), sets[0])
    needed = []
    for seed, data in enumerate(sets):
        log_missed, seconds = common.timed(run, jax.random.key(seed), data)
        sizes = np.random.default_rng(seed).negative_binomial(data.seen, -np.expm1(log_missed))
        effective = numpyro.diagnostics.effective_sample_size(np.log1p(sizes)[None])
        needed.append(seconds * (WARMUP + DRAWS * 1000 / effective) / (WARMUP + DRAWS))
    return np.mean(needed), compile_time


def timed_apart(function, *arguments):
    """The seconds that it runs, and those that it compiles."""
    build, spent = compiling.build, []

    def timed_build(signature):
        program, seconds = common.timed(build, signature)
        spent.append(seconds)
        return program

    with mock.patch.object(compiling, "build", timed_build):
        _, seconds = common.timed(function, *arguments)
    return seconds - sum(spent), sum(spent)


def studies():
    import_jax = common.timed(subprocess.call, [sys.executable, "-c", "import jax"])[1]
    for N, mu, t in [(200, -1.4, 5), (200, -2.2, 12), (5000, -1.4, 5)]:
        design = cj.LogisticDesign(N, mu, np.linspace(0.5, -0.5, t), 0.5, 0.75)
        peer, peer_compile = peer_seconds(design)
        print(f"N = {N}, {t} occasions: NUTS {1 / peer:.2f} a second, compile {peer_compile:.0f} s")
        for replicates in (256, 20_000):
            study = cj.Study({"design": design}, {"averaged": cj.Averaged()}, replicates)
            seconds, to_compile = timed_apart(cj.run_study, study)
            print(
                f"  {replicates:,} replicates: {replicates / seconds:.0f} a second, ratio "
                f"{replicates / seconds * peer:.0f}; {to_compile:.0f} s more to compile, which is "
                f"{to_compile / import_jax:.0f} times import jax",
                flush=True,
            )


def fits():
    def weighed(N, covariates, **effects):
        return cj.LogisticDesign(N, -1, occasions=5, covariates=covariates, slopes=0.4, **effects)

    def long(t):
        return cj.LogisticDesign(300, np.log(2.5 / t), 0.3 * np.sin(np.arange(t)), 0.3, 0.5)

    two, effects = ["normal", "binary"], {"behaviour": 0.3, "heterogeneity": 0.3}
    for title, model, design in [
        ("5 occasions", cj.Averaged(), long(5)),
        ("40 occasions", cj.Averaged(), long(40)),
        ("100 occasions", cj.Averaged(), long(100)),
        ("two covariates", cj.Averaged(), weighed(280, two, **effects)),
        ("one covariate", cj.Averaged(), weighed(2900, "normal", **effects)),
        ("two covariates", cj.Logistic("b"), weighed(119_000, two, behaviour=0.3)),
    ]:
        data = jax.device_get(cj.simulate(jax.random.key(1), design, True))
        seconds, to_compile = timed_apart(partial(cj.fit, draws=2500), model, data)
        print(
            f"One round of {model.name}, {title}, {data.seen:,.0f} seen: {seconds:.1f} s, "
            f"and {to_compile:.0f} s to compile",
            flush=True,
        )


if __name__ == "__main__":
    for part in (studies, fits):
        if part.__name__ in sys.argv[1:] or not {"studies", "fits"} & set(sys.argv):
            part()
