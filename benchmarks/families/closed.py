"""The closed samplers against their peers. Name models to run only those.

`--all-peers` adds NumPyro and `jax.random`, which are slower than the others to compile and to run.
"""

import sys

import closed_peers as peers
import common
from closed_ridge_peer import ridge_loop

import crjax as cj

NEW = [18, 15, 12, 10, 8, 7]
MARKED = cj.Counts(NEW, [0, 3, 6, 8, 10, 11])
WORKLOADS = {
    # Under their defaults, Mtb and Mb have no variance here, which the measure of the mean needs.
    "Mtb": (cj.Mtb(cj.Beta(2, 5)), cj.Counts(NEW)),
    "Mb": (cj.Mb(cj.Beta(5, 20)), cj.Counts(NEW)),
    "Mt": (cj.Mt(), MARKED),
    "M0": (cj.M0(), MARKED),
}


if __name__ == "__main__":
    names = [word for word in sys.argv[1:] if word != "--all-peers"]
    for name in names or WORKLOADS:
        model, data = WORKLOADS[name]
        row = cj.fit(model, data).estimates["N"]
        samplers = {
            "crjax": common.ours(model, data, row, draws=2000, warmup=20),
            "Numba, the same ridge move": ridge_loop(model, data, row),
            "Numba, plain Gibbs": peers.numba_loop(model, data, row),
            "JAGS": peers.jags(model, data, row),
        }
        if "--all-peers" in sys.argv:
            samplers["jax.random under vmap, plain Gibbs"] = peers.stock_jax(model, data, row)
            samplers["NumPyro NUTS"] = peers.nuts(model, data, row)
        common.race(name, samplers, row)
