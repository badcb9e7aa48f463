"""Fits for ArviZ."""

from typing import Any

import numpy as np

from crjax.drivers.fitting import posterior_draws
from crjax.drivers.results import Fit
from crjax.types.status import Error


def to_arviz(fit: Fit) -> Any:
    """The draws of a Bayesian fit, of shape (chain, draw, ...);
    an exact fit makes independent ones.

    It is an `InferenceData` under ArviZ 0.x, and an xarray `DataTree` under 1.x.
    """
    try:
        import arviz
        import xarray
    except ImportError:
        raise Error("this needs ArviZ: pip install 'crjax[arviz]'") from None

    variables = {}
    for name, draws in posterior_draws(fit).items():
        # Elements are numbered as in the fit's estimates.
        first = (
            [
                int(n)
                for n in fit.model.labels(name, draws.shape[2:])[0]
                .partition("[")[2][:-1]
                .split(",")
                if n
            ]
            if draws.size
            else []
        )
        places = {
            f"{name}_dim_{axis}": start + np.arange(draws.shape[2 + axis])
            for axis, start in enumerate(first)
        }
        if draws.size:
            coordinates = {
                "chain": np.arange(draws.shape[0]),
                "draw": np.arange(draws.shape[1]),
            } | places
            variables[name] = xarray.DataArray(draws, coordinates, list(coordinates))
    # The two series of ArviZ read a dict differently, so the data set is built here.
    posterior = xarray.Dataset(variables, attrs={"inference_library": "crjax"})
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=posterior)
    return xarray.DataTree.from_dict({"posterior": posterior})
