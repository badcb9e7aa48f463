"""Whole commands in new processes: latency against `import jax`, and the memory of a study."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np

STUDY = """
replicates = {}
[design.d]
N = 100
p = 0.18
occasions = 6
[analysis.a]
model = "Mtb"
p_prior = "beta:2,5"
"""
GRIDS = """
replicates = 2000
[design.d]
occasions = 6
recapture_ratio = 0.5
grid = {{ N = {N}, p = {p} }}
[analysis.a]
model = "{model}"
grid.p_prior = {priors}
"""


def run(*arguments):
    """Seconds, and peak memory in MB."""
    start = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, arguments
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def latency(command, similar=None):
    """With an empty cache; and then, on `similar` data if any are given, with what that left."""
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, XDG_CACHE_HOME=cache):
        base = lambda: run("-c", "import jax")[0]
        before, first, after = base(), run("-m", "crjax", *command)[0], base()
        later = statistics.median(
            run("-m", "crjax", *(similar or command))[0] / base() for _ in range(3)
        )
    print(
        f"crjax {' '.join(command)}: {2 * first / (before + after):.2f} times import jax "
        f"({after:.1f} s), and later {later:.2f}",
        flush=True,
    )


def histories(folder, seed, animals=80, occasions=6):
    """A file about the size of Otis et al.'s snowshoe hares."""
    caught = np.random.default_rng(seed).random((animals, occasions)) < 0.3
    lines = [",".join(f"day{j + 1}" for j in range(occasions))]
    lines += [",".join(map(str, row.astype(int))) for row in caught if row.any()]
    (path := Path(folder, f"{seed}.csv")).write_text("\n".join(lines))
    return str(path)


def first_progress(model):
    """Until the first chunk of 500 designs and 12 analyses is stored, with an empty cache."""
    grids = GRIDS.format(
        N=list(range(100, 600, 20)),
        p=[round(0.15 + 0.01 * step, 2) for step in range(20)],
        model=model,
        priors=[f"beta:{a},{b}" for a in (1, 2, 3) for b in (2, 3, 4, 5)],
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(os.environ, XDG_CACHE_HOME=folder),
    ):
        (file := Path(folder, "study.toml")).write_text(grids)
        base = statistics.median(run("-c", "import jax")[0] for _ in range(3))
        start = time.perf_counter()
        command = [sys.executable, "-m", "crjax", "study", file, "--out", Path(folder, "out")]
        with subprocess.Popen(command) as child:
            while child.poll() is None and not any(Path(folder).glob("out/chunks/*.json")):
                time.sleep(0.05)
            seconds = time.perf_counter() - start
            child.kill()
    print(f"a large grid of {model}: first progress at {seconds / base:.1f} times import jax")


def memory(*replicates):
    with tempfile.TemporaryDirectory() as folder:
        file, peaks = Path(folder, "study.toml"), []
        for count in replicates:
            file.write_text(STUDY.format(count))
            peaks.append(run("-m", "crjax", "study", str(file))[1])
            print(
                f"{count:,} replicates: peak {peaks[-1]:.0f} MB, "
                f"{peaks[-1] / peaks[0]:.2f} times the first",
                flush=True,
            )


if __name__ == "__main__":
    if arguments := sys.argv[1:]:
        latency(arguments)
        sys.exit()
    latency(["--help"])
    with tempfile.TemporaryDirectory() as folder:
        one, other = histories(folder, 0), histories(folder, 1)
        for command, *options in [
            ("fit", "--model", "Mb"),
            ("fit", "--model", "chao"),
            ("fit",),
            ("compare",),
        ]:
            latency([command, one, *options], [command, other, *options])
    for model in ("Mb", "Mt", "Mtb"):
        first_progress(model)
    memory(10**6, 10**7, 10**8)
