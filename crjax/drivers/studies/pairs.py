"""Each analysis against the reference, on the data sets where both gave an answer."""

import numpy as np

from crjax.drivers.studies.blocks import BLOCK
from crjax.drivers.studies.totals import PAIRED, Columns, Key, Results, Terms, Totals, exact_sum
from crjax.inference import scores
from crjax.types.status import Status


def paired(results: Results, levels: dict[Key, float], reference: str) -> Totals:
    """For each row with the estimand and the level of one of the reference's rows."""
    theirs = {
        (key.estimand, levels[key]): columns
        for key, columns in results.items()
        if key.analysis == reference and "truth" in columns
    }
    return {
        key: _differences(columns, theirs[key.estimand, levels[key]], levels[key])
        for key, columns in results.items()
        if key.analysis != reference and (key.estimand, levels[key]) in theirs
    }


def _differences(own: Columns, theirs: Columns, level: float) -> Terms:
    both = (own["status"] == Status.OK) & (theirs["status"] == Status.OK)
    terms = {"count": both * 1.0}
    with np.errstate(invalid="ignore", over="ignore"):
        first, second = _performance(own, level), _performance(theirs, level)
        for name in (name for name in first if name in second):
            terms[name] = np.where(both, first[name] - second[name], 0)
            terms[f"{name}^2"] = terms[name] ** 2
        return {PAIRED + name: _total(values) for name, values in terms.items()}


def _performance(result: Columns, level: float) -> Columns:
    found = scores.losses(result, level, np)
    if "lower" not in result:
        return found
    covers = (result["lower"] <= result["truth"]) & (result["truth"] <= result["upper"])
    return {"coverage": covers * 1.0} | found


def _total(values: np.ndarray) -> object:
    """Only the sum of a block is rounded, and a block is never split."""
    blocks = np.pad(values, (0, -len(values) % BLOCK)).reshape(-1, BLOCK)
    return exact_sum(blocks.sum(1).tolist())
