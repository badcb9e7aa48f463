"""Three ways to use crjax with NumPyro. Capture depends on a covariate, the effort."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, HMCGibbs

import crjax as cj
import crjax.numpyro as cjn

data = cj.Counts(new=[12.0, 30, 14, 21], recaptured=[0.0, 4, 8, 24])
effort = jnp.array([-1.0, 0.4, -0.3, 0.9])


def probabilities():
    intercept = numpyro.sample("intercept", dist.Normal(-1, 1))
    return jax.nn.sigmoid(intercept + numpyro.sample("slope", dist.Normal(0, 1)) * effort)


def run(kernel):
    mcmc = MCMC(kernel, num_warmup=300, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return mcmc.get_samples()


# 1. N is summed out for NUTS, and drawn afterwards.
draws = run(NUTS(lambda: cjn.captures("animals", data, probabilities())))
summed = jax.jit(cjn.draw_size)(jax.random.key(1), data, draws["animals_log_missed"])

# 2. crjax updates N, and NUTS the rest.
model = lambda: cjn.captures_given_size("N", data, probabilities())
alternated = run(HMCGibbs(NUTS(model), cjn.size_update("N", model, data), gibbs_sites=["N"]))["N"]

# 3. A crjax sampler under NumPyro's driver; this model has no covariate.
own = run(cjn.Kernel(cj.M0(), data))["N"]
print("Mean of N:", summed.mean(), alternated.mean(), own.mean())
