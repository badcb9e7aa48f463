"""The commands that answer a question about a data set."""

import itertools
from typing import Any

import click

from crjax.drivers.common.analysis import Analysis, options_of
from crjax.drivers.common.arguments import located
from crjax.drivers.common.results import Result
from crjax.drivers.comparing.checks import check
from crjax.drivers.comparing.compare import compare as compare_models
from crjax.drivers.comparing.contrast import contrast as contrast_fits
from crjax.drivers.comparing.selection import Selection
from crjax.drivers.fitting import sequences
from crjax.drivers.fitting.choosing import choose
from crjax.drivers.fitting.fit import fit_one
from crjax.drivers.fitting.result import with_details
from crjax.drivers.fitting.several import fit_labelled, fit_planned
from crjax.drivers.options import OPTIONS, build_analysis, build_selection, split_options
from crjax.drivers.planning.calibration import calibrate
from crjax.edges.cli.help import Command
from crjax.edges.cli.shared import (
    MODEL_HELP,
    analysis_options,
    grouped,
    output_options,
    read_all,
    reading_options,
    show,
    take,
)
from crjax.inference.family import Choice
from crjax.types.data import Data
from crjax.types.pytree import fields_of
from crjax.types.status import Error

model_option = grouped(
    "Model and priors", "--model", required=True, metavar="NAME", help=MODEL_HELP
)
_NOT_COMPARED = [
    "interval",
    *(name for name, one in OPTIONS.items() if one.sets not in (None, *fields_of(Selection))),
]


@click.command(
    cls=Command,
    epilog="crjax fit cottontails\n"
    "crjax fit my-data.csv --effects th --report report.html\n"
    "crjax fit cotton-rats --model Mb --p-prior beta:3,5",
)
@click.argument("data")
@grouped(
    "Model and priors", "--model", metavar="NAME", help=f"By default the data decide. {MODEL_HELP}"
)
@analysis_options()
@click.option("--check", "checked", is_flag=True, help="Add predictive checks and closure tests.")
@click.option(
    "--calibrate",
    "calibrated",
    is_flag=True,
    help="Simulate, to see how often such intervals cover at the sizes that the data allow.",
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
    model: str | None,
    checked: bool,
    calibrated: bool,
    replicates: int,
    successive: bool,
    earlier: str | None,
    **options: Any,
) -> None:
    """Estimate N from DATA, a file or the name of a bundled data set."""
    given = take(options, OPTIONS)
    named = build_analysis(model, given) if model else None

    def planned(data: Data | Error) -> tuple[Analysis, Choice | None]:
        if named:
            return named, None
        choice = choose(data)
        with located(f"the model for these data is {choice.kind.name}"):
            return build_analysis(choice.kind.name, given, choice.fields), choice

    is_plain = not (checked or calibrated or successive or earlier)
    sources = [earlier, data] if earlier else [data]
    *_, reading = readings = read_all(sources, options, several=is_plain)
    if isinstance(reading.data, dict):
        show(fit_planned(planned, reading.data), reading, **options)
        return
    analysis, choice = planned(reading.data)
    if earlier:
        result = fit_one(analysis, sequences.joined(analysis.model, *(r.data for r in readings)))
    else:
        result = fit_one(analysis, reading.data)

    attached: dict[str, Result] = {}
    if checked:
        attached["checks"] = check(result)
    if successive:
        attached["successive"] = sequences.successive(
            result.model, result.data, result.method, **options_of(analysis)
        )
    if calibrated:
        attached["calibration"] = calibrate(result, replicates)
    show(with_details(result, attached=attached, choice=choice), reading, **options)


@click.command(cls=Command, epilog="crjax compare cottontails --models M0,Mt,Mh")
@click.argument("data")
@click.option("--models", metavar="LIST", help="Such as M0,Mt,Mh; by default the eight.")
@click.option(
    "--criterion",
    default="posterior_aic",
    metavar="NAME",
    help="posterior_aic, dic_mean or dic_median.",
)
@analysis_options(unused=_NOT_COMPARED)
@reading_options
@output_options
def compare(data: str, models: str | None, criterion: str, **options: Any) -> None:
    """Fit the closed models to DATA, weigh them, and check them. For an estimate, use fit."""
    of_model, of_analysis = split_options(take(options, OPTIONS))
    selection = build_selection(of_model, models.split(",") if models else None)
    (reading,) = read_all([data], options)
    result = compare_models(reading.data, selection, criterion=criterion, **of_analysis)
    show(result, reading, **options)


@click.command(
    cls=Command,
    epilog="crjax sensitivity cotton-rats --model Mb --p-prior beta:1,1 --p-prior beta:3,5",
)
@click.argument("data")
@model_option
@analysis_options(repeatable=True)
@reading_options
@output_options
def sensitivity(data: str, model: str, **options: Any) -> None:
    """Fit DATA under each combination of priors or rates; repeat an option to vary it."""
    given = take(options, OPTIONS)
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
    jobs = {label: (analysis, reading.data) for label, analysis in analyses.items()}
    show(fit_labelled(jobs), reading, **options)


@click.command(cls=Command, epilog="crjax contrast nuttall-1974 nuttall-1975 --model sequential")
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
    given = take(options, OPTIONS)
    first_analysis = build_analysis(model, given)
    second_analysis = build_analysis(second_model or model, given)
    first_reading, second_reading = read_all([first, second], options)
    first_fit = fit_one(first_analysis, first_reading.data)
    second_fit = fit_one(second_analysis, second_reading.data)
    show(contrast_fits(first_fit, second_fit, names), None, **options)
