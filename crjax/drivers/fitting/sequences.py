"""A sequential posterior as it grows: after each sample, and with one more."""

from typing import Any

import jax
import numpy as np

from crjax.drivers.common.analysis import Analysis
from crjax.drivers.common.data import checked, suited_counts
from crjax.drivers.common.results import View, with_interval
from crjax.drivers.fitting.checks import Job
from crjax.drivers.fitting.fit import fit_one
from crjax.drivers.fitting.result import Fit
from crjax.drivers.fitting.several import Fits, fit_labelled
from crjax.inference.models.model import Model
from crjax.types.data import Counts, Data
from crjax.types.status import Error


class SuccessiveFits(Fits):
    """The fits after each occasion."""

    def view(self) -> View:
        view = super().view()
        steps = [f"{row['label']}: {with_interval(row)}" for row in view.rows]
        return view._replace(in_brief=[f"After each: {'; '.join(steps)}."])


def _samples(model: Model, data: Data) -> Counts:
    if not model.capabilities.sample_by_sample:
        raise Error(
            f"only the sequential model builds its posterior sample by sample, not {model.name}"
        )
    return suited_counts(model, checked(data, allow_empty=True)).replace(released=None, marked=None)


def joined(model: Model, *parts: Data) -> Counts:
    """The samples of several data sets, one after another, each with its own marks at large."""
    samples = [_samples(model, part) for part in parts]
    return jax.tree.map(lambda *counts: np.concatenate(counts), *samples)


def successive(model: Model, data: Data, method: str = "auto", **options: Any) -> Fits:
    """The posterior after each occasion, in one batch. Options are as for `fit`.

    Without a bound or a grid, those before the second recapture are improper and listed as failed.
    """
    analysis = Analysis(model, method, **options)
    counts = _samples(model, data)

    def up_to(last: int) -> Counts:
        return jax.tree.map(lambda x: np.where(np.arange(len(x)) < last, x, 0), counts)

    occasions = range(1, counts.occasions + 1)
    found = fit_labelled({f"occasion {last}": Job(analysis, up_to(last)) for last in occasions})
    return SuccessiveFits(found.fits, found.failed)


def update(earlier: Fit, samples: Counts) -> Fit:
    """A sequential fit brought up to date with more samples, which need their `at_large`."""
    if not isinstance(samples, Counts) or samples.at_large is None:
        raise Error("further samples need at_large, the marked animals before each")
    return fit_one(Job(earlier.details.analysis, joined(earlier.model, earlier.data, samples)))
