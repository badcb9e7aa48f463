"""Which quantities and tests a study scores."""

from collections.abc import Iterable, Sequence

import jax
import numpy as np

from crjax.drivers.fitting import deaths
from crjax.inference.summary import Summary
from crjax.types.data import Data
from crjax.types.pytree import Numbers

FIT, CLOSURE = "fit", "closure"
"""The two tests that a single fit makes without being asked."""
SELECTION = "selection"
"""A comparison's rates, which are in its rows for N."""


def is_named(label: str, estimands: Sequence[str] | None) -> bool:
    """ "p" names each of "p[1]", "p[2]" and so on."""
    if estimands is None or (label == "N" and SELECTION in estimands):
        return True
    return any(label == name or label.startswith(f"{name}[") for name in estimands)


def needed(quantities: Iterable[str], estimands: Sequence[str] | None) -> list[str]:
    """Those that are named, or of which an element is."""

    def is_needed(label: str) -> bool:
        has_element = any(name.startswith(f"{label}[") for name in estimands or ())
        return has_element or is_named(label, estimands)

    return [name for name in quantities if is_needed("N" if name == "strata" else name)]


def with_test_of_fit(summary: Summary) -> Summary:
    """It rejects where a fit would warn `poor_fit`."""
    if "poor_fit" not in summary.flags:
        return summary
    status = np.asarray(summary.status)
    rejects = np.asarray(summary.flags["poor_fit"]).reshape(*status.shape, -1).any(-1)
    test: dict[str, Numbers] = {"estimate": rejects * 1.0, "rejects": rejects}
    return summary._replace(estimates=summary.estimates | {FIT: test})


def closure_test(data: Data, shape: tuple[int, ...], count: int) -> Summary:
    """For the first `count` of the data sets, which lie in blocks of this shape."""
    data, p_values = jax.device_get(data), np.full(shape, np.nan)
    for index in zip(*np.unravel_index(np.arange(count), shape), strict=True):
        found = deaths.p_value(jax.tree.map(lambda leaf, index=index: leaf[index], data))
        p_values[index] = np.nan if found is None else found
    test: dict[str, Numbers] = {"estimate": p_values, "rejects": p_values < deaths.ALARM}
    status: Numbers = np.zeros(shape, np.int32)
    return Summary({CLOSURE: test}, status, {})
