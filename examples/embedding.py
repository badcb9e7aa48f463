"""crjax under your own `jit`, `vmap`, `shard_map` and `grad`."""

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

import crjax as cj


def median(key, a):
    """Written for one data set and one prior."""
    data = cj.simulate(key, cj.Design(N=100, p=[0.3] * 4))
    return cj.exact(cj.M0(p=cj.Beta(a, 1)), data).quantile(0.5)


over_data_and_priors = jax.vmap(jax.vmap(median, (None, 0)), (0, None))
mesh, split = Mesh(jax.devices(), ("data",)), PartitionSpec("data")
on_all_devices = jax.shard_map(
    over_data_and_priors, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split
)
keys = jax.random.split(jax.random.key(0), 64 * jax.device_count())
medians = jax.jit(on_all_devices)(keys, jnp.array([1.0, 50]))
print("Average median under Beta(1, 1) and Beta(50, 1):", medians.mean(0))


def evidence(prior):
    return cj.exact(cj.Mb(p=prior), cj.read("cotton-rats")).log_marginal_likelihood


gradient = jax.jit(jax.grad(evidence))(cj.Beta(3.0, 5.0))
print("Gradient of the log marginal likelihood:", gradient.a, gradient.b)
