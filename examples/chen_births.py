"""Chen et al. (1999), Tables 1 to 12 and 14, as "printed | recomputed".

An argument sets the data sets. The paper states no bound on N; its results suggest about 1,850.
Tables 7 to 12 take about half an hour, since births-Mb needs its finest grid where p is uneven.
"""

import sys
from pathlib import Path

import pandas as pd

import crjax as cj

REPLICATES = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
SIZES = [300, 400, 500, 600, 700]
EVEN, UNEVEN = [0.2] * 5, [0.3, 0.2, 0.1, 0.15, 0.25]
TABLE_14 = [(19_831, 1325), (22_884, 1048), (25_758, 1097), (28_911, 1073), (32_171, 845)]

printed = pd.read_csv(Path(__file__).parent / "printed" / "chen.csv").set_index(
    ["table", "analysis", "estimand"]
)
settings = [
    (p, ratio, shapes)
    for p in (EVEN, UNEVEN)
    for ratio in (1, 1.5, 0.8)
    for shapes in [(0.5, 0.5), (10, 40)]
]
for table, (p, ratio, shapes) in enumerate(settings, 1):
    models = [
        kind(cj.Beta(*shapes), cj.Flat(max=1850))
        for kind in (cj.BirthsM0, cj.BirthsMt, cj.BirthsMb, cj.BirthsMtb)
    ]
    analyses = {model.name: model for model in [*models, cj.Jolly()]}
    study = cj.Study({"design": cj.BirthsDesign(SIZES, p, ratio)}, analyses, REPLICATES, seed=1)
    shown = {}
    for row in cj.run_study(study).rows:
        if (key := (table, row["analysis"], row["estimand"])) in printed.index:
            found = {
                "estimate": row["average_estimate"],
                "sd": row["average_sd"],
                "coverage": row["coverage"],
            }
            shown[key[1:]] = {
                name: f"{printed.loc[key, name]:g} | {x:.4g}" for name, x in found.items()
            } | {"failed": row["failed"]}
    print(
        f"\nTable {table}: p = {p}, recapture ratio {ratio}, Beta{shapes}; {REPLICATES:,} data sets"
    )
    print(pd.DataFrame(shown).T.to_string(), flush=True)

print("\nTable 14: median (SD) of the Thai HIV data, at full scale and without a bound")
estimates = cj.fit(cj.BirthsMtb(cj.Beta(53.29, 1279.04)), cj.read("thai-hiv")).estimates
for occasion, (median, sd) in enumerate(TABLE_14, 1):
    found = estimates[f"N[{occasion}]"]
    print(f"N[{occasion}]  {median} ({sd}) | {found['estimate']} ({found['sd']:.0f})")
