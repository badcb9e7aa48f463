"""From the summaries of a batch to its totals, and to the result of each replicate."""

from fractions import Fraction
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from crjax.drivers.common.compiling import compiled
from crjax.drivers.studies import blocks, estimands
from crjax.drivers.studies.batches import Analysed, Batch
from crjax.drivers.studies.histograms import Histogram
from crjax.drivers.studies.rows import rows_of
from crjax.drivers.studies.totals import (
    HISTOGRAM,
    Key,
    Results,
    Totals,
    add_totals,
    between_halves,
    exact_sum,
)
from crjax.inference.models.model import elements
from crjax.inference.models.own_function import OwnEstimator
from crjax.inference.summary import Summary


class Scored(NamedTuple):
    totals: Totals
    results: list[Results]
    """By the whole pool and by each of its halves. Without a pool the three are the same."""


def scored(
    batch: Batch, label: str, name: str, analysed: Analysed, truth: dict[str, Array]
) -> Scored:
    """The rows called `name`, of the analysis `label`, at each of its levels."""
    found = Scored({}, [{}, {}, {}])
    levels = batch.job.levels(label)
    for place, level in enumerate(levels or [None]):
        summaries = analysed.summary, *analysed.halves
        if levels:
            summaries = jax.tree.map(lambda x, place=place: np.asarray(x)[:, :, place], summaries)
        key = Key(name, "", level)
        whole, *halves = (of_summary(batch, label, key, one, truth) for one in summaries)
        add_totals(found.totals, whole[0])
        if halves:
            served = {own: {"from_pool": Fraction(analysed.from_pool)} for own in whole[0]}
            add_totals(found.totals, served)
            add_totals(found.totals, between_halves(halves[0][0], halves[1][0]))
        for results, (_, own) in zip(found.results, [whole, *(halves or [whole] * 2)], strict=True):
            results.update(own)
    return found


def of_summary(
    batch: Batch, label: str, key: Key, summary: Summary, truth: dict[str, Array]
) -> tuple[Totals, Results]:
    """Under that key, with each estimand in its place."""
    job, analysis = batch.job, batch.job.analyses[label]
    named = job.scoring.estimands
    if estimands.FIT in (named or ()):
        summary = estimands.with_test_of_fit(summary)
    if named is None and not isinstance(analysis.model, OwnEstimator):
        with_interval = {name: x for name, x in summary.estimates.items() if "lower" in x}
        summary = summary._replace(estimates=with_interval)
    truth = {name: truth[name] for name in job.truths}
    level = np.float64(key.level or analysis.level)
    scores = jax.device_get(compiled(blocks.score)(summary, truth, level, np.int64(batch.size)))

    totals: Totals = {}
    results: Results = {}
    for name, (sums, columns, bins) in scores.items():
        for estimand, index in elements(analysis.model, name, columns["status"].shape[2:]):
            if not estimands.is_named(estimand, named):
                continue

            def each(leaf: Any, index: tuple[int, ...] = index) -> np.ndarray:
                return rows_of(leaf[:, :, *index])[: batch.size]

            own = key._replace(estimand=estimand)
            by_block = sums.values[: batch.blocks, :, *index].T.tolist()
            totals[own] = dict(zip(sums.terms, map(exact_sum, by_block), strict=True))
            totals[own] |= {HISTOGRAM + term: Histogram.of(each(x)) for term, x in bins.items()}
            results[own] = {column: each(x) for column, x in columns.items()}
    return totals, results
