"""The closed models with the prior 1/N, as the users of other tools would write them."""

import common
import jax
import jax.numpy as jnp
import numba
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS


def conditionals(model, data):
    """Given N, p is Beta(a, b + repeats * unseen)."""
    seen, _, groups, law = model.problem(data)
    parts = seen, law.a + groups.caught, law.b + groups.missed, groups.repeats
    return tuple(np.asarray(part, float) for part in parts)


@numba.njit(inline="always")
def watch(sums, size, ends):
    sums[0] += size
    sums[1] += size <= ends[0]
    sums[2] += size <= ends[1]


@numba.njit(fastmath=True)
def _numba_chains(seed, chains, warmup, draws, ends, seen, a, b, repeats):
    np.random.seed(seed)
    means = np.zeros((chains, 3))
    for chain in range(chains):
        unseen = 20
        for sweep in range(warmup + draws):
            missed = 1.0
            for group in range(len(a)):
                escape = 1 - np.random.beta(a[group], b[group] + repeats[group] * unseen)
                missed *= escape if repeats[group] == 1 else escape ** repeats[group]
            unseen = np.random.poisson(np.random.gamma(seen, missed / (1 - missed)))
            if sweep >= warmup:
                watch(means[chain], seen + unseen, ends)
    return means / draws


def numba_loop(model, data, row, chains=512, warmup=50, draws=2000):
    seen, a, b, repeats = conditionals(model, data)

    def run(seed, chains=chains):
        return common.timed(
            _numba_chains,
            seed,
            chains,
            warmup,
            draws,
            common.ends_of(row),
            float(seen),
            a,
            b,
            repeats.astype(int),
        )

    return run, run(0, 1)[1]


def stock_jax(model, data, row, warmup=50, draws=250):
    def chain_mean(key, seen, a, b, repeats):
        def sweep(unseen, key):
            first, second, third = jax.random.split(key, 3)
            log_missed = repeats @ jnp.log1p(-jax.random.beta(first, a, b + repeats * unseen))
            rate = jax.random.gamma(second, seen) / jnp.expm1(-log_missed)
            return (jax.random.poisson(third, rate).astype(a.dtype),) * 2

        unseen = jax.lax.scan(sweep, jnp.float32(20), jax.random.split(key, warmup + draws))[1]
        return common.watched(seen + unseen[warmup:], common.ends_of(row))

    return common.batched(chain_mean, *common.float32(conditionals(model, data)))


def nuts(model, data, row, chains=128, draws=200):
    """N is summed out in closed form, and drawn afterwards. Warm-up is not timed."""
    seen, a, b, repeats = common.float32(conditionals(model, data))

    def marginal():
        p = numpyro.sample("p", dist.Beta(a, b))
        log_missed = numpyro.deterministic("log_missed", repeats @ jnp.log1p(-p))
        numpyro.factor("N", -seen * jnp.log(-jnp.expm1(log_missed)))

    kernel = NUTS(marginal, dense_mass=True)
    warm = MCMC(
        kernel,
        num_warmup=300,
        num_samples=1,
        num_chains=chains,
        chain_method="vectorized",
        progress_bar=False,
    )
    warm.run(jax.random.key(0))

    def sample(state):
        def step(state, _):
            state = kernel.sample(state, (), {})
            return state, -jax.nn.softplus(state.z["p"]) @ repeats

        return jax.lax.scan(step, state, length=draws)

    state = warm.last_state
    sample, compile_time = common.compiled(sample, state)

    def run(seed):
        nonlocal state
        (state, log_missed), seconds = common.timed(sample, state)
        unseen = np.random.default_rng(seed).negative_binomial(seen, -np.expm1(log_missed))
        return common.watched(seen + unseen, common.ends_of(row)), seconds

    return run, compile_time


def jags(model, data, row):
    """Conjugate updates of p, and JAGS's slice sampler on log N."""
    p = "p[j]" if model.effects.time else "p[1]"
    caught = "" if model.effects.behaviour else f"again[j] ~ dbin({p}, marked[j])"
    text = f"""model {{
      x ~ dunif(log(seen - 0.5), 20); N <- round(exp(x))
      for (g in 1:groups) {{ p[g] ~ dbeta(a, b) }}
      for (j in 1:length(new)) {{ new[j] ~ dbin({p}, N - marked[j])
        {caught} }}
    }}"""
    new = np.asarray(data.new, int)
    values = {
        "new": new,
        "marked": np.cumsum(new) - new,
        "seen": new.sum(),
        "a": max(model.p.a, 1e-6),
        "b": model.p.b,
    }
    values["groups"] = len(new) if model.effects.time else 1
    values |= {"again": np.asarray(data.recaptured, int)} if caught else {}
    return common.jags(
        text, values, {"x": np.log(new.sum() + 20)}, row, chains=100, draws=1500, warmup=300
    )
