"""The pool against a long run of the general route, on the same data sets of twenty designs.

It takes about half an hour on one core. Words select the designs whose names contain them.
"""

import sys

import numpy as np
from tabulate import tabulate

import crjax as cj
from crjax.inference.designs.closed import ClassesDesign

REPLICATES, LONG = 2048, 4000
FALLING, UNEVEN = np.linspace(0.5, -0.5, 5), np.array([0.6, -0.6, 0.3, -0.8, 0.5])


def classes(N, shares, chances):
    """Animals of a few kinds, which is not a shape that `averaged` has if there are three."""
    p = np.repeat(np.array(chances)[:, None], 5, 1)
    return ClassesDesign(N, shares, p, p)


DESIGNS = {
    "all effects": cj.LogisticDesign(200, -1.4, FALLING, 0.5, 0.75),
    "alike": cj.Design(200, 0.25, occasions=5),
    "uneven times": cj.LogisticDesign(300, -1.2, UNEVEN),
    "trap-shy": cj.Design(200, 0.3, 0.4, occasions=5),
    "trap-happy": cj.LogisticDesign(200, -2.0, 0, 1.5, occasions=5),
    "shy on a rising trend": cj.LogisticDesign(400, -1.0, -FALLING, -1.0, 0.3),
    "strong heterogeneity": cj.LogisticDesign(400, -1.5, 0, 0, 1.6, occasions=5),
    "sparse": cj.LogisticDesign(100, -2.6, 0, 0, 0.5, occasions=5),
    "sparse and large": cj.LogisticDesign(2000, -4.0, FALLING, 0, 0.5),
    "few animals": cj.LogisticDesign(35, -1.0, 0, 0, 0.5, occasions=5),
    "nearly all seen": cj.Design(80, 0.6, occasions=5),
    "nearly all seen, differing": cj.LogisticDesign(150, 0.5, UNEVEN, 0, 1.0),
    "a hidden class": classes(500, [0.6, 0.4], [0.05, 0.45]),
    "three classes": classes(600, [0.3, 0.5, 0.2], [0.08, 0.3, 0.7]),
    "N = 5,000": cj.LogisticDesign(5000, -1.4, FALLING, 0.5, 0.75),
    "N = 20,000, alike": cj.Design(20_000, 0.15, occasions=5),
    "2 occasions": cj.Design(300, [0.3, 0.4]),
    "3 occasions": cj.LogisticDesign(300, -1.0, 0, 0.7, 0.7, occasions=3),
    "12 occasions": cj.LogisticDesign(200, -2.2, np.linspace(0.5, -0.5, 12), 0.5, 0.75),
    "12 occasions, uneven": cj.LogisticDesign(200, -2.0, np.cos(2.0 * np.arange(12)), -0.5, 0.5),
}


def compared(name, design):
    analyses = {
        "pool": cj.Analysis(cj.Averaged(), "pool"),
        "long": cj.Analysis(cj.Averaged(), draws=LONG, seed=1),
    }
    result = cj.run_study(cj.Study({name: design}, analyses, REPLICATES), keep=True)
    (pool, long), found = result.rows, result.results
    covers = (found["lower"] <= found["truth"]) & (found["truth"] <= found["upper"])
    gaps = covers[found["analysis"] == "pool"] * 1.0 - covers[found["analysis"] == "long"]
    codes = sorted({*pool["warnings"], *long["warnings"]})
    counts = (f"{c} {pool['warnings'].get(c, 0)}, {long['warnings'].get(c, 0)}" for c in codes)
    return {
        "design": name,
        "served": round(pool.get("from_pool", 0) / REPLICATES, 3),
        "coverage": round(pool["coverage"], 4),
        "less the long run's": f"{gaps.mean():+.4f} ({gaps.std() / REPLICATES**0.5:.4f})",
        "ratio of widths": round(pool["average_width"] / long["average_width"], 3),
        "warnings: pool, long run": "; ".join(counts),
    }


if __name__ == "__main__":
    rows = []
    for name, design in DESIGNS.items():
        if any(word in name for word in sys.argv[1:] or [""]):
            rows.append(compared(name, design))
            print(*rows[-1].values(), sep=" | ", file=sys.stderr, flush=True)
    print(tabulate(rows, "keys"))
