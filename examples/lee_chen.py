"""Lee and Chen (1998), Tables 3 to 8, as "printed | recomputed". An argument sets the data sets.

As in the paper, the ends of the intervals are medians over data sets, and the rest are averages.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import crjax as cj

REPLICATES = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
CAPTURE = {
    3: [0.14] * 6,
    4: [0.18] * 6,
    5: [0.22] * 6,
    6: [0.18, 0.1, 0.1, 0.22, 0.12, 0.12],
    7: [0.22, 0.14, 0.26, 0.14, 0.14, 0.18],
    8: [0.2, 0.16, 0.16, 0.36, 0.2, 0.24],
}


def recomputed(p, name, a, b):
    analysis = (
        cj.Analysis(cj.Zippin(), interval="wald")
        if name == "zippin"
        else getattr(cj, name)(cj.Beta(a, b))
    )
    study = cj.Study({"design": cj.Design(100, p, 0.36)}, {name: analysis}, REPLICATES, seed=1)
    result = cj.run_study(study, keep=True)
    (row,) = result.rows
    centre = (
        {"mean": row["average_estimate"]}
        if name == "zippin"
        else {"median": row["average_estimate"], "mean": row["average_mean"]}
    )
    ends = {end: np.nanmedian(result.results[end]) for end in ("lower", "upper")}
    return centre | {"sd": row["average_sd"]} | ends | {"coverage": row["coverage"]}


printed = pd.read_csv(Path(__file__).parent / "printed" / "lee_chen.csv")
for table, rows in printed.groupby("table"):
    shown = {}
    for row in rows.to_dict("records"):
        found = recomputed(CAPTURE[table], row["model"], row["a"], row["b"])
        shown[row["model"], f"Beta({row['a']}, {row['b']})"] = {
            name: f"{row[name]:g} | " + ("none" if value is None else f"{value:.4g}")
            for name, value in found.items()
        }
    print(f"\nTable {table}: p = {CAPTURE[table]}; {REPLICATES:,} data sets")
    print(pd.DataFrame(shown).T.fillna("").to_string(), flush=True)
