"""Run every default over designs drawn at random; print the tables, and draw the pictures in docs/.

    python benchmarks/atlas/run.py [--tuning] [PAGE ...]

Each page is an ordinary study in benchmarks/atlas/results/, so a second run resumes the first.
Choose priors and constants with --tuning, which draws other designs from the same ranges. The
published designs are then a fair test.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from pages import PAGES, PICTURES
from tabulate import tabulate

import crjax as cj

HERE = Path(__file__).parent
SEEDS = {"tuning": 1, "published": 2027}
WITH_OTHER_MODELS = ("histories", "lists", "lists-rivals", "one-list")
OF_COMPARE = {"compare/selected by posterior_aic": "compare, the selected model"}


def measured(name, purpose):
    """A row for each design and analysis, with the worst of its sizes that the data identify."""
    study = PAGES[name].study(name, SEEDS[purpose])
    rows = pd.DataFrame(cj.run_study(study, out=HERE / "results" / purpose / name).rows)
    rows = rows.replace({"analysis": OF_COMPARE})
    rows = rows[~rows.analysis.str.contains("/") & rows.coverage.notna()]
    rows = rows[(rows.analysis != "births-Mt") | (rows.estimand != "N[1]")]
    rows = rows.assign(
        width=rows.median_width.astype(float).fillna(np.inf) / rows.average_truth,
        score=rows.interval_score.astype(float).fillna(np.inf) / rows.average_truth,
        failed=rows.failed / rows.replicates,
        kind=rows.get("kind", ""),
    )
    worst = dict.fromkeys(["silent_miss", "warned", "width", "score", "failed"], "max")
    rows = rows.groupby(["design", "analysis"], sort=False)
    rows = rows.agg({"coverage": "min", "kind": "first"} | worst).reset_index()
    # The rivals of a default run on all of its designs, whatever their own models assume.
    is_rival = ~rows.analysis.str.startswith("fit") & (name in WITH_OTHER_MODELS)
    return rows.assign(page=name, holds=rows.design.str.startswith("holds") & ~is_rival)


def printed(lines):
    return tabulate(lines, "keys", "github", floatfmt=".2f").replace("nan", "   ")


def worst_designs(rows):
    """A design is informative if its median interval is narrower than N."""
    lines = []
    for analysis, own in rows.groupby("analysis", sort=False):
        right, wrong = own[own.holds], own[~own.holds]
        lines.append(
            {
                "default": analysis,
                "designs": len(right),
                "covers, least": right.coverage.min(),
                "covers under 0.9": (right.coverage < 0.9).sum(),
                "silent miss": right.silent_miss.max(),
                "silent miss over 0.15": (right.silent_miss > 0.15).sum(),
                "warned": right[right.width < 1].warned.max(),
                "covers, warned over 0.3": ((right.coverage >= 0.9) & (right.warned > 0.3)).sum(),
                "silent miss, wrong model": wrong.silent_miss.max(),
            }
        )
    return printed(lines)


def rivals(rows):
    """The best first. The score is that of an analysis's median design, over N."""
    lines = []
    for page, own in rows[rows.design.str.startswith("holds")].groupby("page", sort=False):
        if own.analysis.nunique() > 1 and own.analysis.str.startswith("fit").any():
            ranks = (
                own.pivot(index="design", columns="analysis", values="score")
                .fillna(np.inf)
                .rank(axis=1)
            )
            lines += [
                {
                    "page": page,
                    "analysis": analysis,
                    "mean rank": rank,
                    "interval score": (its := own[own.analysis == analysis]).score.median(),
                    "width": its.width.median(),
                    "covers": its.coverage.mean(),
                    "warned": its.warned.mean(),
                    "failed": its.failed.mean(),
                }
                for analysis, rank in ranks.mean().sort_values().items()
            ]
    return printed(lines)


def by_kind(rows):
    """Of the defaults for lists."""
    own = rows[rows.analysis.isin(["fit: lists", "fit: one list"]) & (rows.page != "lists-rivals")]
    measures = {"coverage": ["size", "mean", "min"], "silent_miss": "max", "warned": "max"}
    return own.groupby(["analysis", "kind"], sort=False).agg(measures).round(2).to_string()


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
    purpose = "tuning" if "--tuning" in sys.argv else "published"
    names = [name for name in sys.argv[1:] if name != "--tuning"] or PAGES
    rows = pd.concat([measured(name, purpose) for name in names], ignore_index=True)
    rows.round(3).to_csv(HERE / "results" / purpose / "all.csv", index=False)
    print(f"{len(rows.groupby(['page', 'design']))} designs for {purpose}")
    print(worst_designs(rows), rivals(rows), by_kind(rows), sep="\n\n")
    for name, pages in PICTURES.items():
        if purpose == "published" and set(pages) <= set(rows.page):
            draw(rows[rows.page.isin(pages)], HERE.parents[1] / "docs" / f"{name}.png")
