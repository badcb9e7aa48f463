"""A new model from the public updates, and its coverage: capture depends on a known effort.

An animal is caught on occasion j with probability 1 - exp(-rate * effort[j]).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import crjax as cj
from crjax import updates


class State(NamedTuple):
    N: jax.Array
    log_rate: tuple


@cj.register
class Effort(cj.Model):
    """The prior on N is 1/N, and that on log(rate) is normal(-2, 2)."""

    effort: jax.Array
    needs = "recaptures"

    def init(self, key, data):
        seen = data.counts().seen
        return State(2 * seen, updates.slice_start(jax.random.normal(key, (), seen.dtype) - 2))

    def step(self, key, state, data):
        counts, (first, second) = data.counts(), jax.random.split(key)

        def log_density(log_rate):
            hazard = jnp.exp(log_rate) * self.effort
            hits, misses = counts.caught, state.N - counts.caught
            return hits @ jnp.log(-jnp.expm1(-hazard)) - misses @ hazard - (log_rate + 2) ** 2 / 8

        log_rate, status = updates.slice_update(first, state.log_rate, log_density)
        log_missed = -jnp.exp(log_rate.value) * self.effort.sum()
        unseen, other = updates.negative_binomial(
            second, state.N - counts.seen, counts.seen, log_missed
        )
        return State(counts.seen + unseen, log_rate), cj.Info(jnp.maximum(status, other))

    def adapt(self, state):
        return state._replace(log_rate=updates.slice_adapt(state.log_rate))

    def record(self, state, data):
        return {"N": state.N, "rate": jnp.exp(state.log_rate.value)}


effort = jnp.array([1.0, 3, 2, 4])
design = cj.Design(N=150, p=1 - jnp.exp(-0.12 * effort))
result = cj.run_study(cj.Study({"uneven": design}, {"effort": Effort(effort)}, replicates=1024))
print(result)
