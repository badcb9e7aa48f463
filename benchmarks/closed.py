"""The closed samplers against their peers. Name models to run only those."""

import sys

import closed_peers as peers
import common

import crjax as cj

NEW = [18, 15, 12, 10, 8, 7]
MARKED = cj.Counts(NEW, [0, 3, 6, 8, 10, 11])
WORKLOADS = {
    "Mtb": (cj.Mtb(cj.Beta(2, 5)), cj.Counts(NEW)),
    # A larger a gives Mb the moments that this measure of effective draws needs. It is also removal.
    "Mb": (cj.Mb(cj.Beta(5, 20)), cj.Counts(NEW)),
    "Mt": (cj.Mt(cj.Beta(2, 5)), MARKED),
    "M0": (cj.M0(cj.Beta(2, 5)), MARKED),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or WORKLOADS:
        model, data = WORKLOADS[name]
        exact = cj.fit(model, data).estimates["N"]
        samplers = {
            "crjax": common.ours(model, data, draws=4000),
            "Numba loop": peers.numba_loop(model, data),
            "jax.random under vmap": peers.stock_jax(model, data),
            "JAGS": peers.jags(model, data),
            "NumPyro NUTS": peers.nuts(model, data),
        }
        common.race(name, samplers, exact["sd"] ** 2, exact["mean"])
