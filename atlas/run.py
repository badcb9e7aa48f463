"""Run every default over the atlas's designs; print the table, and draw the pictures in docs/.

    python atlas/run.py [PAGE ...]

Each page is an ordinary study in atlas/results/, so a second run resumes the first.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from designs import PAGES, PICTURES
from matplotlib.figure import Figure
from tabulate import tabulate

import crjax as cj

HERE = Path(__file__).parent
OF_COMPARE = {"compare/selected by posterior_aic": "compare, the selected model"}


def measured(name):
    """A row for each design and analysis, with the worst of its sizes that the data identify."""
    page = PAGES[name]
    study = cj.Study(page.holds | page.fails, page.analyses, page.replicates)
    result = cj.run_study(study, out=HERE / "results" / name)
    keys = ["design", "analysis", "estimand"]
    each = pd.DataFrame(result.results)
    each["width"] = (each.upper - each.lower) / each.truth
    rows = pd.DataFrame(result.rows).join(each.groupby(keys).width.median(), on=keys)
    rows = rows.replace({"analysis": OF_COMPARE})
    rows = rows[~rows.analysis.str.contains("/") & rows.coverage.notna()]
    if name == "births":
        rows = rows[(rows.analysis != "births-Mt") | (rows.estimand != "N[1]")]
    worst = {"coverage": "min", "silent_miss": "max", "warned": "max", "width": "max"}
    rows = rows.groupby(keys[:2], sort=False).agg(worst).reset_index()
    return rows.assign(page=name, holds=rows.design.isin(page.holds))


def table(rows):
    """A design is informative if its median interval is narrower than N."""
    lines = []
    for analysis, own in rows.groupby("analysis", sort=False):
        right, wrong = own[own.holds], own[~own.holds]
        lines.append(
            {
                "default": analysis,
                "designs": len(own),
                "covers, least": right.coverage.min(),
                "silent miss": right.silent_miss.max(),
                "warned": right[right.width < 1].warned.max(),
                "silent miss, wrong model": wrong.silent_miss.max(),
            }
        )
    return tabulate(lines, "keys", "github", floatfmt=".2f").replace("nan", "   ")


def draw(rows, path):
    names = list(dict.fromkeys(rows.analysis))
    figure = Figure(figsize=(9, 0.25 * len(names) + 1.2), layout="constrained")
    places = rows.analysis.map(names.index) + np.random.default_rng(0).uniform(-0.2, 0.2, len(rows))
    measures = [("coverage", "coverage of 95% intervals", 0.9), ("silent_miss", "silent miss", 0.1)]
    for axes, (measure, title, limit) in zip(
        figure.subplots(1, 2, sharey=True), measures, strict=True
    ):
        for holds, marker, colour in [(True, "o", "#0072B2"), (False, "x", "#D55E00")]:
            own = rows.holds == holds
            label = "the model holds" if holds else "it does not"
            axes.scatter(
                rows[measure][own],
                places[own],
                s=12,
                c=colour,
                marker=marker,
                alpha=0.7,
                label=label,
            )
        axes.axvline(limit, color="grey", linestyle=":")
        axes.set(xlim=(-0.02, 1.02), ylim=(len(names) - 0.5, -0.5), title=title)
        axes.set_yticks(range(len(names)), names, fontsize=8)
        axes.grid(axis="y", alpha=0.2)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    rows = pd.concat(map(measured, sys.argv[1:] or PAGES), ignore_index=True)
    rows.round(3).to_csv(HERE / "results" / "all.csv", index=False)
    print(f"{rows.design.nunique()} designs, {len(rows)} pairs of a design and a default\n")
    print(table(rows))
    for name, pages in PICTURES.items():
        if set(pages) <= set(rows.page):
            draw(rows[rows.page.isin(pages)], HERE.parent / "docs" / f"{name}.png")
