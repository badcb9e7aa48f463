"""Whole commands in new processes: latency against `import jax`, and the memory of a study."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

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


def run(*arguments):
    """Seconds, and peak memory in MB."""
    start = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, arguments
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def latency(*command, repeats=3):
    rounds = [(run("-m", "crjax", *command)[0], run("-c", "import jax")[0]) for _ in range(repeats)]
    ours, base = (statistics.median(times) for times in zip(*rounds, strict=True))
    print(
        f"crjax {' '.join(command)}: {ours:.1f} s, {ours / base:.1f} times "
        f"import jax ({base:.2f} s)",
        flush=True,
    )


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
        latency(*arguments, repeats=1)
    else:
        for options in ([], ["--method", "mle"], ["--method", "gibbs"]):
            latency("fit", "cotton-rats", "--model", "Mb", *options)
        memory(10**6, 10**7, 10**8)
