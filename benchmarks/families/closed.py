"""The closed samplers against their peers. Name models to run only those."""

import sys

import closed_peers as peers
import common
import jax
import jax.numpy as jnp

import crjax as cj
from crjax.updates.bits import numbered_keys, stream

NEW = [18, 15, 12, 10, 8, 7]
MARKED = cj.Counts(NEW, [0, 3, 6, 8, 10, 11])
WORKLOADS = {
    "Mtb": (cj.Mtb(cj.Beta(2, 5)), cj.Counts(NEW)),
    # Also removal. A larger a gives it the moments that this measure of effective draws needs.
    "Mb": (cj.Mb(cj.Beta(5, 20)), cj.Counts(NEW)),
    "Mt": (cj.Mt(cj.Beta(2, 5)), MARKED),
    "M0": (cj.M0(cj.Beta(2, 5)), MARKED),
}


def sweep_against_its_bits(model, data, sweeps=2000):
    """An Mtb sweep draws 4 uniforms for each occasion and 9 more; here they are only added up."""

    def bits_alone(key):
        key_for = numbered_keys(key)

        def sweep(total, index):
            bits = stream(key_for(index))
            add = lambda total, row: (
                total + sum(bits.branch(0).at(row).uniforms(4, total.dtype)),
                None,
            )
            total = jax.lax.scan(add, total, jnp.arange(data.occasions))[0]
            return total + sum(bits.branch(1).uniforms(9, total.dtype)), None

        return jax.lax.scan(sweep, jnp.float32(0), jnp.arange(sweeps))[0]

    runs = common.ours(model, data, draws=sweeps, warmup=0)[0], common.batched(bits_alone)[0]
    whole, bits = (
        min(run(seed)[1] for seed in range(3)) / (sweeps * common.LANES) * 1e9 for run in runs
    )
    print(f"A sweep takes {whole:.0f} ns, {whole / bits:.1f} times its random bits ({bits:.0f} ns)")
    single, compile_time = common.compiled(
        lambda key: cj.sample(key, *common.float32((model, data))).draws, common.keys(0)[0]
    )
    latency = min(common.timed(single, common.keys(0)[0])[1] for _ in range(3))
    print(
        f"One chain of 1,500 sweeps on one data set takes {1000 * latency:.1f} ms; "
        f"compile {compile_time:.1f} s"
    )


def draws_per_sweep(model, data, exact, sweeps=2000):
    """The races measure the mean, which gains most from proposals across the centre."""
    points = {name: exact[name] for name in ("lower", "estimate", "upper")}

    def moments(key, model, data):
        sizes = cj.sample(key, model, data, sweeps, 20).draws["N"]
        values = jnp.stack([sizes, *(sizes <= point for point in points.values())])
        return values.mean(1), (values**2).mean(1)

    means, squares = common.batched(moments, *common.float32((model, data)))[0](0)[0]
    worth = (squares.mean(0) - means.mean(0) ** 2) / means.var(0) / sweeps
    listed = (f"{name} {x:.2f}" for name, x in zip(("mean", *points), worth, strict=True))
    print(f"Effective draws a sweep: {', '.join(listed)}")


if __name__ == "__main__":
    for name in sys.argv[1:] or WORKLOADS:
        model, data = WORKLOADS[name]
        exact = cj.fit(model, data).estimates["N"]
        samplers = {
            "crjax": common.ours(model, data, draws=2000, warmup=20),
            "Numba loop": peers.numba_loop(model, data),
            "jax.random under vmap": peers.stock_jax(model, data),
            "JAGS": peers.jags(model, data),
            "NumPyro NUTS": peers.nuts(model, data),
        }
        common.race(name, samplers, exact["sd"] ** 2, exact["mean"])
        if name == "Mtb":
            sweep_against_its_bits(model, data)
            draws_per_sweep(model, data, exact)
