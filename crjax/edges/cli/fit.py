"""The commands that answer a question about a data set."""

import dataclasses
import itertools
from typing import Any

import click

from crjax.drivers import comparing, contrasts, sequences
from crjax.drivers.calibrating import calibrate
from crjax.drivers.checks import check
from crjax.drivers.fitting import fit_analysis
from crjax.drivers.options import Options, build_analysis, build_selection, split_options
from crjax.drivers.sensitivity import fit_labelled
from crjax.edges.cli.shared import (
    MODEL_HELP,
    analysis_options,
    output_options,
    read_all,
    reading_options,
    show,
    take,
)
from crjax.types.status import Error

model_option = click.option("--model", required=True, metavar="NAME", help=MODEL_HELP)


@click.command()
@click.argument("data")
@model_option
@analysis_options()
@click.option("--check", "checked", is_flag=True, help="Add predictive checks and closure tests.")
@click.option(
    "--calibrate",
    "calibrated",
    is_flag=True,
    help="Simulate from the fit to see how often such intervals cover.",
)
@click.option(
    "--replicates", default=1000, metavar="K", help="Data sets for --calibrate; by default 1000."
)
@click.option(
    "--successive", is_flag=True, help="sequential: add the posterior after each occasion."
)
@click.option(
    "--earlier", metavar="DATA", help="sequential: take the posterior of these data as the prior."
)
@reading_options
@output_options
def fit(
    data: str,
    model: str,
    checked: bool,
    calibrated: bool,
    replicates: int,
    successive: bool,
    earlier: str | None,
    **options: Any,
) -> None:
    """Estimate N from DATA, a file or the name of a bundled data set."""
    analysis = build_analysis(model, take(options, Options.model_fields))
    plain = not (checked or calibrated or successive or earlier)
    *before, reading = read_all([earlier, data] if earlier else [data], options, several=plain)
    if isinstance(reading.data, dict):
        show(
            fit_labelled({label: (analysis, one) for label, one in reading.data.items()}),
            reading,
            **options,
        )
        return
    result = fit_analysis(
        analysis,
        sequences.joined(analysis.model, before[0].data, reading.data) if before else reading.data,
    )
    attached: dict[str, Any] = {}
    if checked:
        attached["checks"] = check(result)
    if successive:
        attached["successive"] = sequences.successive(
            result.model, result.data, result.method, **result._options
        )
    if calibrated:
        attached["calibration"] = calibrate(result, replicates)
    show(dataclasses.replace(result, _attached=attached), reading, **options)


@click.command()
@click.argument("data")
@click.option("--models", metavar="LIST", help="Such as M0,Mt,Mh; by default the eight.")
@click.option(
    "--criterion",
    default="posterior_aic",
    metavar="NAME",
    help="posterior_aic, dic_mean or dic_median.",
)
@analysis_options()
@reading_options
@output_options
def compare(data: str, models: str | None, criterion: str, **options: Any) -> None:
    """Fit the closed models to DATA, weigh them, and check them."""
    of_model, of_analysis = split_options(take(options, Options.model_fields))
    selection = build_selection(of_model, models.split(",") if models else None)
    (reading,) = read_all([data], options)
    show(
        comparing.compare(reading.data, selection, criterion=criterion, **of_analysis),
        reading,
        **options,
    )


@click.command()
@click.argument("data")
@model_option
@analysis_options(repeatable=True)
@reading_options
@output_options
def sensitivity(data: str, model: str, **options: Any) -> None:
    """Fit DATA under each combination of priors or rates; repeat an option to vary it."""
    given = take(options, Options.model_fields)
    grid = {name: values for name, values in given.items() if isinstance(values, tuple)}
    if not (varied := [name for name, values in grid.items() if len(values) > 1]):
        raise Error("give an option more than once, as in --p-prior beta:1,5 --p-prior beta:2,5")
    combinations = [
        dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())
    ]
    analyses = {
        ", ".join(f"{name} = {one[name]}" for name in varied): build_analysis(model, given | one)
        for one in combinations
    }
    (reading,) = read_all([data], options)
    show(
        fit_labelled({label: (analysis, reading.data) for label, analysis in analyses.items()}),
        reading,
        **options,
    )


@click.command()
@click.argument("first")
@click.argument("second")
@model_option
@click.option("--second-model", metavar="NAME", help="For SECOND, if it differs.")
@click.option(
    "--names",
    nargs=2,
    default=("N", "N"),
    metavar="A B",
    help="The sizes, such as N[5] N; by default N.",
)
@analysis_options()
@reading_options
@output_options
def contrast(
    first: str,
    second: str,
    model: str,
    second_model: str | None,
    names: tuple[str, str],
    **options: Any,
) -> None:
    """The difference and ratio of the populations behind two data sets."""
    given = take(options, Options.model_fields)
    analyses = [build_analysis(name, given) for name in (model, second_model or model)]
    fits = [
        fit_analysis(analysis, r.data)
        for analysis, r in zip(analyses, read_all([first, second], options), strict=True)
    ]
    show(contrasts.contrast(fits[0], fits[1], names), None, **options)
