"""Pictures of results. Each draws on the matplotlib axes `ax`, or new ones, and returns them."""

from crjax.edges.plots.fits import (
    difference,
    minimum,
    parameters,
    posterior,
    predictive,
    side_by_side,
    sizes,
    successive,
    traces,
)
from crjax.edges.plots.grids import heat_map, lines, nested_loop, nominal
from crjax.edges.plots.lists import overlaps, weights
from crjax.edges.plots.regressions import covariate, rootogram
from crjax.edges.plots.studies import coverage, precision, ranks, selection, zip_plot

__all__ = [
    "covariate",
    "coverage",
    "difference",
    "heat_map",
    "lines",
    "minimum",
    "nested_loop",
    "nominal",
    "overlaps",
    "parameters",
    "posterior",
    "precision",
    "predictive",
    "ranks",
    "rootogram",
    "selection",
    "side_by_side",
    "sizes",
    "successive",
    "traces",
    "weights",
    "zip_plot",
]
