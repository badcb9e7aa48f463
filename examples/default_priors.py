"""The coverage study behind the default priors: the lowest and the mean coverage of each candidate.

Each model is fitted to data from its own assumptions. All priors on N are 1/N.
"""

import sys

import pandas as pd

import crjax as cj

REPLICATES = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
SETTINGS = [
    (50, 5, 0.3),
    (100, 6, 0.18),
    (100, 3, 0.5),
    (450, 14, 0.025),
    (1000, 5, 0.1),
    (20_000, 10, 0.002),
]
CANDIDATES = {
    cj.M0: [(0, 1), (0.5, 0.5), (1, 1)],
    cj.Mt: [(0, 1), (0.5, 0.5), (1, 1)],
    cj.Mb: [(0.25, 1), (0.5, 0.5), (1, 1), (2, 2)],
    cj.Mtb: [(0.1, 1), (0.25, 1), (0.5, 0.5), (1, 1)],
}

designs = {f"{N}, {t}, {p}": cj.Design(N, p, occasions=t) for N, t, p in SETTINGS}
analyses = {
    f"{model.name} Beta{shapes}": model(p=cj.Beta(*shapes))
    for model, candidates in CANDIDATES.items()
    for shapes in candidates
}
rows = pd.DataFrame(cj.run_study(cj.Study(designs, analyses, REPLICATES, seed=1)).rows)
print("Coverage of 95% intervals by design (N, occasions, p); failures count as misses")
print(rows.pivot_table("coverage_all", "analysis", "design", sort=False).round(3).to_string())
print("\nBias of the median, as a share of N")
rows["relative"] = rows.bias / rows.average_truth
print(rows.pivot_table("relative", "analysis", "design", sort=False).round(2).to_string())
