"""Fits for ArviZ."""

import re
from typing import Any

import numpy as np

from crjax.drivers.fitting.result import Fit, posterior_draws
from crjax.inference.models.model import is_shown
from crjax.types.status import Error


def to_arviz(fit: Fit) -> Any:
    """The draws of a Bayesian fit, of shape (chain, draw, ...). An exact fit makes fresh ones.

    It is an `InferenceData` under ArviZ 0.x, and an xarray `DataTree` under 1.x. Those take a
    slash for a path, so one in a covariate's name becomes " per ".
    """
    try:
        import arviz
        import xarray
    except ImportError:
        raise Error("this needs ArviZ: pip install 'crjax[arviz]'") from None

    variables = {}
    for name, draws in posterior_draws(fit).items():
        if draws.size and is_shown(name):
            coordinates = _coordinates(fit, name, draws.shape)
            variables[_without_slashes(name)] = xarray.DataArray(
                draws, coordinates, list(coordinates)
            )
    # The two series of ArviZ read a dict differently, so the data set is built here.
    posterior = xarray.Dataset(variables, attrs={"inference_library": "crjax"})
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=posterior)
    return xarray.DataTree.from_dict({"posterior": posterior})


def _without_slashes(name: str) -> str:
    return re.sub(r" */ *", " per ", name)


def _coordinates(fit: Fit, name: str, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Elements are numbered as in the fit's estimates."""
    chains, draws, *own = shape
    coordinates = {"chain": np.arange(chains), "draw": np.arange(draws)}
    first_label, *_ = fit.model.labels(name, tuple(own))
    _, _, first_place = first_label.partition("[")
    starts = re.findall(r"\d+", first_place)
    for axis, (start, length) in enumerate(zip(starts, own, strict=False)):
        coordinates[f"{_without_slashes(name)}_dim_{axis}"] = int(start) + np.arange(length)
    return coordinates
