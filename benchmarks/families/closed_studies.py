"""A whole exact study (simulate, fit, score) against the Numba loop at 3,500 sweeps."""

import statistics
import sys

import closed_peers
import common
from closed import WORKLOADS

import crjax as cj

REPLICATES = 500_000

for name in sys.argv[1:] or WORKLOADS:
    model, data = WORKLOADS[name]
    design = cj.Design(100, [0.18] * 6, 0.36 if model.effects.behaviour else 1)

    def study(replicates, model=model, design=design):
        return cj.run_study(cj.Study({"d": design}, {"a": model}, replicates), progress=False)

    compile_time = common.timed(study, 256)[1]
    loop, _ = closed_peers.numba_loop(model, data, chains=300, warmup=0, draws=3500)
    rounds = [
        (REPLICATES / common.timed(study, REPLICATES)[1], 300 / loop(seed)[1])
        for seed in range(common.ROUNDS)
    ]
    fast, slow = (statistics.median(rates) for rates in zip(*rounds, strict=True))
    print(
        f"{name}: {fast:,.0f} data sets/s, Numba {slow:,.0f}: {fast / slow:,.0f} times; "
        f"compile {compile_time:.0f} s",
        flush=True,
    )
