"""Measures against a value that a design draws, from the results of single replicates."""

from collections.abc import Sequence

import numpy as np

from crjax.drivers.studies.result import StudyResult
from crjax.drivers.studies.tables import MEASURE, Points, named

_MOST_GROUPS = 12
_LEAST_IN_A_GROUP = 64


def against_drawn(result: StudyResult, measures: str | Sequence[str], drawn: str) -> Points:
    """Each row's replicates fall into groups of equal size, each placed at its median value."""
    kept = result.results
    each = {
        "coverage": (kept["lower"] <= kept["truth"]) & (kept["truth"] <= kept["upper"]),
        "bias": kept["estimate"] - kept["truth"],
        "relative_bias": kept["estimate"] / np.where(kept["truth"], kept["truth"], np.nan) - 1,
        "average_width": kept["upper"] - kept["lower"],
    }
    measures = named(measures, list(each), "measure against a drawn value")
    usable = np.flatnonzero((kept["status"] == "ok") & ~np.isnan(kept[drawn]))
    keys = [name for name in ("design", "analysis", "estimand", "level") if name in kept]
    places: dict[tuple[object, ...], list[int]] = {}
    for place, key in zip(
        usable, zip(*(kept[name][usable] for name in keys), strict=True), strict=True
    ):
        places.setdefault(key, []).append(int(place))

    overall, found = Points.of(result.rows, result.study, measures), []
    for point in overall.each:
        own = np.array(places.get(tuple(point.row[name] for name in keys), []), int)
        own = own[np.argsort(kept[drawn][own], kind="stable")]
        for group in np.array_split(own, np.clip(len(own) // _LEAST_IN_A_GROUP, 1, _MOST_GROUPS)):
            if len(group) > 1:
                values = each[point.factors[MEASURE]][group]
                factors = point.factors | {drawn: float(np.median(kept[drawn][group]))}
                error = values.std(ddof=1) / np.sqrt(len(group))
                found.append(point._replace(factors=factors, value=values.mean(), error=error))
    # The groups of two designs lie at different values, which must not pass for a way to tell them.
    return overall._replace(each=found, whole=overall)
