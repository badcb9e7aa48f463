"""A study of the averaged model, against NUTS on the full model alone to 1,000 effective draws."""

import common
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import crjax as cj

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


for N, mu, t in [(200, -1.4, 5), (5000, -1.4, 5), (200, -2.2, 12)]:
    design = cj.LogisticDesign(N, mu, np.linspace(0.5, -0.5, t), 0.5, 0.75)
    study = cj.Study({"design": design}, {"averaged": cj.Averaged()}, 256)
    first, second = (common.timed(cj.run_study, study)[1] for _ in range(2))
    peer, peer_compile = peer_seconds(design)
    print(
        f"N = {N}, {t} occasions: crjax {256 / second:.1f} data sets a second (compile "
        f"{first - second:.0f} s); NUTS {1 / peer:.2f} (compile {peer_compile:.0f} s); "
        f"ratio {256 / second * peer:.0f}",
        flush=True,
    )
