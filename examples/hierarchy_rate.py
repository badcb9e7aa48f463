"""The coverage study behind the default rate of the hierarchical Beta prior, down to p = 0.001."""

import sys

import numpy as np

import crjax as cj

REPLICATES = int(sys.argv[1]) if len(sys.argv) > 1 else 1024
UNEVEN = np.geomspace(0.4, 2, 10)

designs = {
    f"N={N}, p={p}, {kind}": cj.Design(N, p * shape)
    for N, p in [(100, 0.1), (600, 0.025), (400_000, 0.001)]
    for kind, shape in [("even", np.ones(10)), ("uneven", UNEVEN)]
}
analyses = {f"rate {rate:g}": cj.Mt(cj.HierBeta(rate)) for rate in (1e-4, 1e-6)}
print(cj.run_study(cj.Study(designs, analyses, REPLICATES, seed=1)))
