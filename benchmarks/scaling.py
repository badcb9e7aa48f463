"""The cost of storing chunks, two Dask workers against one, and reading large files."""

import contextlib
import os
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

import crjax as cj

REPLICATES = 2_000_000


def seconds(replicates=REPLICATES, **options):
    study = cj.Study(
        {"d": cj.Design(100, [0.18] * 6, 0.36)}, {"a": cj.Mtb(cj.Beta(2, 5))}, replicates
    )
    start = time.perf_counter()
    cj.run_study(study, progress=False, **options)
    return time.perf_counter() - start


def storing():
    seconds(70_000)
    ratios = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            ratios.append(seconds(out=folder) / seconds())
    print(f"Storing chunks takes {np.median(ratios):.2f} times as long", flush=True)


def pin(core):
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), [core])


@contextlib.contextmanager
def pinned_workers(count):
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=count, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        for address, core in zip(client.nthreads(), sorted(os.sched_getaffinity(0)), strict=False):
            client.run(pin, core, workers=[address])
        seconds(500_000, scheduler=client)
        yield client


def workers():
    with pinned_workers(2) as pair:
        # This process holds both the scheduler and the client.
        before = time.process_time()
        seconds(256 * 300, scheduler=pair, chunk_size=256)
        overhead = (time.process_time() - before) / 300
        with pinned_workers(1) as single:
            rounds = [[seconds(scheduler=client) for client in (single, pair)] for _ in range(5)]
    one, two = np.median(rounds, 0)
    chunk = one / (REPLICATES / 32_768)
    print(f"Two workers are {one / two:.2f} times as fast as one")
    print(
        f"A chunk takes a worker {1000 * chunk:.0f} ms and the scheduler and client "
        f"{1000 * overhead:.1f} ms: they can feed {chunk / overhead:.0f} workers",
        flush=True,
    )


def reading():
    for rows in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            path, cells = (
                Path(folder, "histories.csv"),
                np.random.default_rng(0).integers(0, 2, (rows, 8)),
            )
            cells[:, 0] |= ~cells.any(1)
            path.write_text(
                "a1,a2,a3,a4,a5,a6,a7,a8\n"
                + "\n".join(",".join(map(str, row)) for row in cells.tolist())
            )
            times = []
            for _ in range(2):
                start = time.perf_counter()
                cj.read(path, quiet=True)
                times.append(time.perf_counter() - start)
            tracemalloc.start()
            cj.read(path, quiet=True)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        print(f"Reading {rows:,} rows: {min(times):.1f} s, {peak / 1e6:.0f} MB", flush=True)


if __name__ == "__main__":
    storing()
    workers()
    reading()
