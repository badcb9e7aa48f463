"""A sequential posterior as it grows: after each sample, and with one more."""

import dataclasses
from typing import Any

import jax
import numpy as np

from crjax.drivers.analysis import Analysis
from crjax.drivers.fitting import fit
from crjax.drivers.results import Fit
from crjax.drivers.sensitivity import Fits, fit_labelled
from crjax.drivers.validation import checked, suited
from crjax.models.base import Model
from crjax.models.sequential import Sequential
from crjax.types.data import Counts, Data
from crjax.types.status import Error


def _samples(model: Any, data: Data) -> Any:
    if not isinstance(model, Sequential):
        raise Error(
            f"only the sequential model builds its posterior sample by sample, not {model.name}"
        )
    return suited(model, checked(data, allow_empty=True)).replace(released=None)


def joined(model: Any, *parts: Data) -> Counts:
    """The samples of several data sets, one after another, each with its own marks at large."""
    return jax.tree.map(
        lambda *counts: np.concatenate(counts), *(_samples(model, part) for part in parts)
    )


def successive(model: Model, data: Data, method: str = "auto", **options: Any) -> Fits:
    """The posterior after each occasion, in one batch. Options are as for `fit`.

    Without a bound or a grid, those before the second recapture are improper and listed as failed.
    """
    counts, analysis = _samples(model, data), Analysis(model, method, **options)
    so_far = lambda last: jax.tree.map(lambda x: np.where(np.arange(len(x)) < last, x, 0), counts)
    jobs = {f"occasion {last}": (analysis, so_far(last)) for last in range(1, counts.occasions + 1)}
    return dataclasses.replace(fit_labelled(jobs), _in_sequence=True)


def update(earlier: Fit, samples: Counts) -> Fit:
    """A sequential fit brought up to date with more samples, which need their `at_large`."""
    if getattr(samples, "at_large", None) is None:
        raise Error("further samples need at_large, the marked animals before each")
    return fit(
        earlier.model,
        joined(earlier.model, earlier.data, samples),
        earlier.method,
        **earlier._options,
    )
