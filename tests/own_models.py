"""Likelihoods as a user would write them, from public names alone."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import crjax as cj

CELLS = (np.arange(1, 16)[:, None] >> np.arange(4) & 1).astype(float)
FOUR = cj.Histories(CELLS, np.array([9.0, 12, 3, 7, 2, 4, 1, 14, 5, 6, 2, 3, 1, 2, 1]))


class Timed(cj.Likelihood):
    """Mt."""

    p: cj.Beta = cj.Beta(1, 1)

    def parameters(self, data):
        return {"p": cj.Parameter("logit", shape=(data.occasions,), prior=self.p)}

    def log_likelihood(self, params, data):
        patterns, frequencies = data.weighted()
        p = params["p"]
        return frequencies @ (patterns @ jnp.log(p) + (1 - patterns) @ jnp.log1p(-p))

    def log_missed(self, params, data):
        return jnp.log1p(-params["p"]).sum()

    def derived(self, params, data):
        return {"ever": 1 - jnp.prod(1 - params["p"])}

    def simulate(self, key, params, like):
        shape = like.patterns.shape
        exists = jnp.arange(shape[0], dtype=float)[:, None] < params["N"]
        return cj.Histories(exists & (jax.random.uniform(key, shape) < params["p"][None]))


class Survival(cj.Likelihood):
    """Cormack-Jolly-Seber, conditional on each animal's first capture."""

    by_time: bool = False

    def parameters(self, data):
        shape = (data.occasions - 1,) if self.by_time else ()
        return {name: cj.Parameter("logit", shape, dist.Beta(1.0, 1.0)) for name in ("phi", "p")}

    def rates(self, params, data):
        return [jnp.broadcast_to(params[name], (data.occasions - 1,)) for name in ("phi", "p")]

    def log_likelihood(self, params, data):
        patterns, frequencies = data.weighted()
        phi, p = self.rates(params, data)
        never_again = [jnp.ones(())]
        for j in reversed(range(data.occasions - 1)):
            never_again.insert(0, 1 - phi[j] + phi[j] * (1 - p[j]) * never_again[0])
        so_far = jnp.cumsum(patterns, 1)
        to_come = patterns.sum(1, keepdims=True) - so_far
        known_alive = ((so_far > 0) & (to_come > 0))[:, :-1].astype(float)
        caught, last = patterns[:, 1:], patterns * (to_come == 0).astype(float)
        each = known_alive @ jnp.log(phi) + last @ jnp.log(jnp.stack(never_again))
        each += (known_alive * caught) @ jnp.log(p) + (known_alive * (1 - caught)) @ jnp.log1p(-p)
        return frequencies @ each

    def derived(self, params, data):
        phi, p = self.rates(params, data)
        return {"last": phi[-1] * p[-1]}

    def simulate(self, key, params, like):
        patterns, frequencies = like.weighted()
        phi, p = self.rates(params, like)
        first = patterns.argmax(1)
        survives, is_caught = jax.random.uniform(key, (2, like.occasions - 1, len(first)))
        alive, columns = first == 0, [first == 0]
        for j in range(like.occasions - 1):
            alive &= survives[j] < phi[j]
            columns.append((alive & (is_caught[j] < p[j])) | (first == j + 1))
            alive |= first == j + 1
        return cj.Histories(jnp.stack(columns, 1), frequencies)


RELEASES = cj.Histories(np.repeat(np.eye(5)[:4], 40, 0))


class Classes(cj.Likelihood):
    """Mh with two classes, which nothing keeps in order."""

    def parameters(self, data):
        return {
            "share": cj.Parameter("simplex", (2,), dist.Dirichlet(jnp.full(2, 3.0))),
            "p": cj.Parameter("logit", (2,), dist.Beta(2.0, 3.0)),
        }

    def log_chance(self, params, caught, occasions):
        p, caught = params["p"][None], caught[:, None]
        return jnp.log(p**caught * (1 - p) ** (occasions - caught) @ params["share"])

    def log_likelihood(self, params, data):
        patterns, frequencies = data.weighted()
        return frequencies @ self.log_chance(params, patterns.sum(1), data.occasions)

    def log_missed(self, params, data):
        return self.log_chance(params, jnp.zeros(1), data.occasions)[0]
