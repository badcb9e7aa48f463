"""Timing and effective draws. Import this first: it pins the process and its peers to a core."""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ALL_CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
if ALL_CORES:
    os.sched_setaffinity(0, range(os.cpu_count()) if "--all-cores" in sys.argv else ALL_CORES[:1])

import jax
import jax.numpy as jnp
import numpy as np
from tabulate import tabulate

import crjax as cj
from crjax.drivers.common.compiling import cpu_options
from crjax.inference.routes import suits_float32

ROUNDS = 3
ON_CPU = jax.default_backend() == "cpu"
LANES = 1024 if ON_CPU else 65_536


def timed(function, *arguments):
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - start


def compiled(function, *arguments):
    """The function compiled as a study would be, and the seconds that took."""
    options = cpu_options(jax.tree.structure(arguments)) if ON_CPU else None
    return timed(lambda: jax.jit(function, compiler_options=options).lower(*arguments).compile())


def float32(tree):
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), tree)


def keys(seed, count=LANES):
    return jax.random.split(jax.random.key(seed), count)


def batched(chain_mean, *arguments):
    """A sampler, from a JAX function that gives what is `watched` of one chain.

    Each chain has its own copy of the data, as in a study.
    """
    copy = lambda x: np.broadcast_to(x, (LANES, *np.shape(x)))
    copies = jax.device_put(jax.tree.map(copy, arguments))
    run, compile_time = compiled(jax.vmap(chain_mean), keys(0), *copies)
    return (lambda seed: timed(run, keys(seed), *copies)), compile_time


def watched(sizes, ends):
    """A chain's mean, and its shares up to each end of the interval; draws are the first axis."""
    return jnp.stack([sizes.mean(0), *((sizes <= end).mean(0) for end in ends)], -1)


def ends_of(row):
    return np.array([row["lower"], row["upper"]], float)


def ours(model, data, row, pick=lambda draws: draws["N"], draws=2000, warmup=100):
    """crjax's sampler, in float32 if a study would be. Its time includes the start and warm-up."""

    def chain(key, model, data):
        return watched(pick(cj.sample(key, model, data, draws, warmup).draws), ends_of(row))

    single = float32((model, data))
    if jax.jit(suits_float32)(*single):
        return batched(chain, *single)
    with jax.enable_x64(True):
        run, compile_time = batched(chain, *jax.tree.map(np.float64, (model, data)))
    return jax.enable_x64(True)(run), compile_time


def _r_dump(values):
    def text(value):
        value = np.asarray(value)
        listed = f"c({', '.join(map(repr, value.ravel('F').tolist()))})"
        return f"structure({listed}, .Dim = c{value.shape})" if value.ndim > 1 else listed

    return "".join(f'"{name}" <- {text(value)}\n' for name, value in values.items())


def jags(model, data, start, row, node="N", chains=50, draws=4000, warmup=500):
    """A sampler that runs JAGS, less its set-up and warm-up; None if JAGS is absent."""
    if shutil.which("jags") is None:
        print("JAGS is not installed, so it is skipped (Debian: apt install jags)")
        return None
    lower, upper = ends_of(row)
    nodes = f"watched <- c({node}, step({lower} - {node}), step({upper} - {node}))"
    model = f"{model.rstrip().removesuffix('}')}\n{nodes}\n}}"

    def run(seed, sweeps):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "model").write_text(model)
            (folder / "data").write_text(_r_dump(data))
            script = ['model in "model"', 'data in "data"', f"compile, nchains({chains})"]
            for chain in range(1, chains + 1):
                generator = (
                    '".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- '
                    f"{seed * chains + chain}\n"
                )
                (folder / f"start{chain}").write_text(_r_dump(start) + generator)
                script.append(f'parameters in "start{chain}", chain({chain})')
            script += [
                "initialize",
                f"adapt {warmup}",
                "monitor watched, type(mean)",
                f"update {sweeps}",
                "coda *",
                "exit",
            ]
            (folder / "script").write_text("\n".join(script) + "\n")
            done, seconds = timed(
                lambda: subprocess.run(
                    ["jags", "script"], cwd=folder, capture_output=True, text=True
                )
            )
            tables = list(folder.glob("CODAtable*"))
            assert len(tables) >= chains, done.stdout + done.stderr
            lines = (table.read_text().splitlines() for table in tables)
            return [[float(line.split()[-1]) for line in own] for own in lines if own], seconds

    set_up = min(run(0, 1)[1] for _ in range(2))

    def sampler(seed):
        means, seconds = run(seed, draws)
        return means, seconds - set_up

    return sampler, set_up


def race(title, samplers, row):
    """Effective draws a second, for the worst of the mean and the interval's two ends.

    Those are the posterior variance of what is `watched`, over its variance between chains.
    `samplers` maps names to (run(seed) -> (watched, seconds), seconds to compile); ours is first.
    Rounds are interleaved, because a shared machine's speed drifts.
    """
    samplers = {name: sampler for name, sampler in samplers.items() if sampler}
    rounds = [
        {name: run(seed + 1) for name, (run, _) in samplers.items()} for seed in range(ROUNDS)
    ]
    found = {
        name: np.concatenate([np.asarray(results[name][0], float) for results in rounds])
        for name in samplers
    }
    _, *shares = found["crjax"].mean(0)
    variances = np.array([row["sd"] ** 2, *(share * (1 - share) for share in shares)])
    rates, rows = {}, []
    for name, (_, compile_time) in samplers.items():
        seconds = statistics.median(results[name][1] for results in rounds)
        worth = variances / found[name].var(0, ddof=1)
        rates[name] = len(found[name]) / ROUNDS * worth.min() / seconds
        means = found[name][:, 0]
        rows.append(
            {
                "sampler": name,
                "effective draws/s": f"{rates[name]:,.0f}",
                "worst for": ("the mean", "the lower end", "the upper end")[worth.argmin()],
                "crjax is faster by": f"{rates['crjax'] / rates[name]:,.1f}",
                "compile, s": f"{compile_time:.1f}",
                "mean": f"{means.mean():.3f} ({means.std(ddof=1) / np.sqrt(len(means)):.3f})",
            }
        )
    table = tabulate(rows, "keys", disable_numparse=True)
    print(f"\n{title}; `fit` gives the mean {row['mean']:.3f}\n{table}", flush=True)
