"""Gosky (2004), experiments 1 to 8: Tables 2.3 to 2.12 and 2.17, printed above recomputed.

An argument sets the data sets for each design; the thesis had 100 in the first experiment and 50
in the others. Columns are the true model, and rows the fitted one. Mtb is Mtb-additive.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import crjax as cj

REPLICATES = int(sys.argv[1]) if len(sys.argv) > 1 else 256
MODELS = ["M0", "Mh", "Mt", "Mb", "Mbh", "Mtb", "Mth", "Mtbh"]
# N, mu, the step of the time effect, behaviour and heterogeneity. The last follows Table 2.13.
EXPERIMENTS = {
    1: (500, -1.385, 0.5, 1, 1.25),
    2: (500, -1.385, 0.25, 1, 0.25),
    3: (500, -0.405, 0.5, -1, 1.25),
    4: (100, -0.405, 0.5, 1, 0.25),
    5: (100, -0.405, 0.25, 1, 1.25),
    6: (100, -1.385, 0.5, -1, 0.25),
    7: (500, -0.405, 0.25, -1, 0.25),
    8: (100, -1.385, 0.25, -1, 1.25),
}
TABLES = {
    "2.3": "estimate",
    "2.4": "coverage",
    "2.5": "posterior_aic",
    "2.6": "selected by posterior_aic",
    "2.7": "dic_mean",
    "2.8": "selected by dic_mean",
    "2.9": "pd_mean",
    "2.10": "dic_median",
    "2.11": "pd_median",
    "2.12": "selected by dic_median",
}


def run(N, mu, step, behaviour, heterogeneity):
    designs = {
        name: cj.LogisticDesign(
            N,
            mu,
            step * np.arange(-2, 3) * ("t" in name),
            behaviour * ("b" in name),
            heterogeneity * ("h" in name),
        )
        for name in MODELS
    }
    analysis = cj.Analysis(cj.Selection(N=cj.PowerLaw(0.5, max_unseen=800)), draws=700, warmup=300)
    rows = cj.run_study(cj.Study(designs, {"all": analysis}, REPLICATES, seed=1)).rows
    return {(row["design"], row["analysis"].removeprefix("all/")): row for row in rows}


def cell(rows, true, fitted, measure):
    fitted = fitted + "-additive" * (fitted == "Mtb")
    if measure.startswith("selected"):
        return f"{100 * rows[true, measure]['selection'][fitted]:.0f}"
    row = rows[true, fitted]
    if measure == "coverage":
        return f"{100 * row[measure]:.0f}"
    sd = row[f"average_{measure}_mcse"] * np.sqrt(REPLICATES)
    return f"{row[f'average_{measure}']:.2f}" + f" ({sd:.2f})" * (not measure.startswith("pd"))


def show(title, table, recomputed):
    lines = {}
    for row, cells in recomputed.items():
        lines |= {(row, "printed"): printed.loc[table, str(row)].tolist(), (row, "crjax"): cells}
    print(f"\nTable {table}: {title}\n{pd.DataFrame(lines, MODELS).T.to_string()}", flush=True)


printed = pd.read_csv(Path(__file__).parent / "printed" / "gosky.csv", dtype=str).set_index(
    ["table", "row"]
)
first = run(*EXPERIMENTS.pop(1))
for table, measure in TABLES.items():
    show(
        measure,
        table,
        {fitted: [cell(first, true, fitted, measure) for true in MODELS] for fitted in MODELS},
    )
others = {number: run(*settings) for number, settings in EXPERIMENTS.items()}
rates = {
    number: [cell(rows, true, true, TABLES["2.6"]) for true in MODELS]
    for number, rows in others.items()
}
show("how often posterior_aic selects the true model, by experiment", "2.17", rates)
