"""Check every sampler, `averaged` and the pool on this machine's GPU, and time each beside the CPU.
Or name some.

Without a GPU, the samplers' GPU form runs on the CPU. That checks its answers, but is not timed.
The studies would take hours so, and then only hold the CPU's form in float32 against float64.
"""

import sys
import time
from pathlib import Path
from unittest import mock

sys.path += [str(Path(__file__).parent / "gpu"), str(Path(__file__).parents[1] / "tests")]

import cases
import jax
import jax.numpy as jnp
import numpy as np
import oracles
from tabulate import tabulate

import crjax as cj
from crjax.drivers.common.compiling import compiled
from crjax.drivers.common.devices import devices_for, on_a_free_device
from crjax.drivers.studies import chunks
from crjax.inference.routes import suits_float32
from crjax.numerics.form import FORM
from crjax.updates.bits import seeded_key

HAS_GPU = devices_for("auto")[0].platform == "gpu"
CHAINS = {"cpu": 256, "gpu": 32_768}
CHAINS_WITHOUT_A_GPU = 64
DRAWS, WARMUP = 1000, 600
LEVELS = np.array([0.025, 0.5, 0.975])
LIMIT = 5
STUDIES = {
    "averaged": (cases.SMALL, "importance", 1024),
    # It has nearly the most captures that get float32.
    "averaged, large": (cases.SMALL.replace(N=1700), "importance", 1024),
    "pool": (cases.SMALL, "pool", 2048),
}


def shares_below(seed, model, data, points, chains):
    """For each chain, of its draws of the last size."""

    def chain(key):
        sizes = cj.sample(key, model, data, DRAWS, WARMUP).draws["N"].reshape(DRAWS, -1)[:, -1:]
        return jnp.where(jnp.isnan(sizes), jnp.nan, sizes <= points[None]).mean(0)

    return jax.vmap(chain)(jax.random.split(seeded_key(seed), chains))


def run(device, form, seed, model, data, points):
    """The shares and their standard errors; and effective draws, a sweep and a second."""
    timed = device == "gpu" or form == "serial"
    chains = CHAINS[device] if timed else CHAINS_WITHOUT_A_GPU
    with on_a_free_device(device), FORM(form):
        for _ in ("to compile", "to time")[: 1 + timed]:
            start = time.perf_counter()
            shares = compiled(shares_below)(np.int64(seed), model, data, points, chains=chains)
            seconds = time.perf_counter() - start
    shares = np.asarray(shares, float)
    mean, variance = shares.mean(0), shares.var(0, ddof=1)
    worth = (mean * (1 - mean) / variance).min()
    return mean, np.sqrt(variance / chains), worth / DRAWS, worth * chains / seconds


def answer(model, data, enumerated):
    """Three sizes; and the cdf there, unless only the CPU's sampler can give it."""
    if enumerated:
        sizes, pmf = enumerated
        places = np.searchsorted(np.cumsum(pmf), LEVELS)
        return sizes[places], np.cumsum(pmf)[places]
    fit = cj.fit(model, data, "exact" if "exact" in model.methods else "gibbs", device="cpu")
    law = fit.distribution("N" if "N" in fit.estimates else f"N[{data.occasions}]")
    points = law.quantile(LEVELS)
    return points, law.cdf(points) if fit.method == "exact" else None


def check(name, model, data, *enumerated):
    points, cdf = answer(model, data, enumerated)
    dtype = np.float32 if compiled(suits_float32, brief=True)(model, data) else np.float64
    inputs = jax.tree.map(lambda x: np.asarray(x, dtype), (model, data, points))
    found, error, worth, rate = run("gpu" if HAS_GPU else "cpu", "parallel", 0, *inputs)
    usual, usual_error, usual_worth, usual_rate = run("cpu", "serial", 1, *inputs)
    gaps = (found - usual) / np.hypot(error, usual_error) if cdf is None else (found - cdf) / error
    return {
        "sampler": name,
        "against": "the CPU" if cdf is None else "exact",
        "float": 8 * dtype().itemsize,
        "worst error, in SEs": round(abs(gaps).max(), 1),
        "effective draws a sweep": f"{worth:.2f}, CPU {usual_worth:.2f}",
        "a second": f"{rate:,.0f}, " * HAS_GPU + f"CPU {usual_rate:,.0f}",
    }


def studied(study, device):
    """The result, and data sets a second."""
    for _ in ("to compile", "to time")[: 1 + HAS_GPU]:
        start = time.perf_counter()
        result = cj.run_study(study, keep=True, device=device, progress=False)
    return result, study.replicates / (time.perf_counter() - start)


def check_study(name, design, method, replicates):
    """In float32, against the CPU in float64, on the same data sets."""
    study = cj.Study({name: design}, {"a": cj.Analysis(cj.Averaged(), method)}, replicates)
    found, rate = studied(study, "gpu" if HAS_GPU else "cpu")
    with mock.patch.object(chunks, "float32_test", return_value=None):
        usual, usual_rate = studied(study, "cpu")
    ends = ("estimate", "lower", "upper")
    ratios = np.log([found.results[end] / usual.results[end] for end in ends])
    gaps = ratios.mean(1) / ratios.std(1, ddof=1) * replicates**0.5
    if method == "pool":
        # Its replicates share an error, which only the standard errors of a row count.
        (row,), (other,) = found.rows, usual.rows
        measures = ("coverage", "average_estimate", "average_width")
        gaps = [(row[x] - other[x]) / row[f"{x}_mcse"] for x in measures]
    return {
        "sampler": name,
        "against": "float64: " + ", ".join(f"{x:+.2%}" for x in ratios.mean(1)),
        "float": 32,
        "worst error, in SEs": round(np.abs(gaps).max(), 1),
        "a second": f"{rate:,.0f}, CPU {usual_rate:,.0f} data sets" * HAS_GPU,
    }


def main(words):
    every = cases.samplers() | {"Mh": oracles.mh_case()}
    every["stratified, hierarchical Beta"] = oracles.hierarchy_case()
    # These have no posterior under their defaults.
    every["births-Mb"] = cj.BirthsMb(cj.Beta(10, 30), cj.Flat(max=2000)), cases.GROWING
    every["births-Mtb"] = cj.BirthsMtb(cj.Beta(10, 30), cj.Flat(max=2000)), cases.GROWING
    print(devices_for("auto")[0].device_kind if HAS_GPU else "No GPU: its form runs on the CPU.")
    rows = []
    for name, case in (every | STUDIES).items():
        if not words or name in words:
            rows.append((check_study if name in STUDIES else check)(name, *case))
            print(*rows[-1].values(), sep="; ", file=sys.stderr, flush=True)
    print(tabulate(rows, "keys"))
    failed = [row["sampler"] for row in rows if not row["worst error, in SEs"] <= LIMIT]
    sys.exit(f"Wrong on this device: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main(sys.argv[1:])
