"""The commands that answer a question about a data set."""

import itertools
import json
import operator
from collections.abc import Iterable
from typing import Any

import click

from crjax.drivers.common.analysis import Analysis, options_of
from crjax.drivers.common.arguments import located
from crjax.drivers.common.provenance import Provenance, remember
from crjax.drivers.common.registry import model_named
from crjax.drivers.common.results import Result
from crjax.drivers.comparing.checks import check
from crjax.drivers.comparing.compare import BESIDE
from crjax.drivers.comparing.compare import compare as compare_models
from crjax.drivers.comparing.contrast import contrast as contrast_fits
from crjax.drivers.comparing.interaction import check_range, highest_interaction
from crjax.drivers.comparing.ranking import RANKINGS
from crjax.drivers.comparing.selection import Selection
from crjax.drivers.fitting import sequences
from crjax.drivers.fitting.checks import Job
from crjax.drivers.fitting.choosing import planned
from crjax.drivers.fitting.fit import fit_one
from crjax.drivers.fitting.result import having_run, with_details
from crjax.drivers.fitting.several import fit_labelled, fit_planned
from crjax.drivers.options import (
    OPTIONS,
    build_analysis,
    build_each,
    build_selection,
    split_options,
)
from crjax.drivers.planning.calibration import calibrate
from crjax.edges.cli.help import Command
from crjax.edges.cli.shared import (
    MODEL_HELP,
    ModelCommand,
    analysis_options,
    given_for_analysis,
    grouped,
    output_options,
    read_all,
    reading_options,
    show,
    take,
)
from crjax.edges.cli.waiting import echo
from crjax.edges.preview import Preview
from crjax.edges.reading import read_source
from crjax.edges.reading.choices import Choices
from crjax.inference.likelihood.model import Likelihood
from crjax.inference.models import requirements
from crjax.inference.models.family import Choice
from crjax.inference.models.model import Model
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


def _as_range(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        low = high = float("nan")
    check_range(low, high)
    return low, high


def _needs(models: Iterable[Model]) -> str | None:
    """What the named models need of the data, if they agree."""
    needs, *others = {model.needs for model in models}
    return None if others else needs


@click.command(
    cls=ModelCommand,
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
@click.option(
    "--highest-interaction",
    "interaction",
    metavar="LOW,HIGH",
    callback=_as_range,
    help="Lists: add N across this range of the term that no data can test, such as -1,1.",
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
    interaction: tuple[float, float] | None,
    **options: Any,
) -> None:
    """Estimate N from DATA, a file or the name of a bundled data set."""
    given = given_for_analysis(options)
    named = build_analysis(model, given) if model else None

    def build(choice: Choice) -> Analysis:
        with located(f"the model for these data is {choice.kind.name}"):
            return build_analysis(choice.kind.name, given, choice.fields)

    def plan(data: Data | Error) -> Job:
        return Job(named, data) if named else planned(data, build)

    is_plain = not (checked or calibrated or successive or earlier or interaction)
    sources = [earlier, data] if earlier else [data]
    needs = "lists" if interaction or "terms" in given else named and named.model.needs
    *_, reading = readings = read_all(sources, options, is_plain, needs or None)
    if isinstance(reading.data, dict):
        show(fit_planned(plan, reading.data), reading, **options)
        return
    job = plan(reading.data)
    analysis = job.analysis
    if earlier:
        both = sequences.joined(analysis.model, *(one.data for one in readings))
        remember(both, Provenance(*map(operator.add, *(one.provenance for one in readings))))
        job = Job(analysis, both, job.choice)
    result = fit_one(job)

    attached: dict[str, Result] = {}
    if checked:
        attached["checks"] = check(result)
    if successive:
        attached["successive"] = sequences.successive(
            result.model, result.data, result.method, **options_of(analysis)
        )
    if interaction:
        attached["highest_interaction"] = highest_interaction(result, *interaction)
        result = having_run(result, "--highest-interaction")
    if calibrated:
        attached["calibration"] = calibrate(result, replicates)
    show(with_details(result, attached=attached), reading, **options)


@click.command(cls=Command, epilog="crjax read my-data.csv\ncrjax read my-lists.csv --layout lists")
@click.argument("data")
@click.option("--model", metavar="NAME", help="Read them as a fit of this model would.")
@reading_options
@grouped("Output", "--json", "as_json", is_flag=True, help="Print one JSON document.")
def read(data: str, model: str | None, as_json: bool, **options: Any) -> None:
    """Show how DATA is understood: each column, the first histories and the counts."""
    needs = model_named(model).needs if model else None
    # Where it depends on a model's options, it is some form of histories.
    needs = needs if isinstance(needs, str | None) else "histories if any"
    preview = Preview(read_source(data, Choices(**take(options, vars(Choices()))), needs))
    echo(json.dumps(preview.to_dict(), allow_nan=False) if as_json else preview.text())


@click.command(cls=ModelCommand, epilog="crjax compare cottontails --models M0,Mt,Mh")
@click.argument("data")
@click.option("--models", metavar="LIST", help="Such as M0,Mt,Mh; by default the eight.")
@click.option(
    "--criterion",
    default="posterior_aic",
    metavar="NAME",
    help="posterior_aic, dic_mean or dic_median; or only to rank them, aic, aicc or "
    "marginal_likelihood.",
)
@analysis_options(unused=_NOT_COMPARED)
@reading_options
@output_options
def compare(data: str, models: str | None, criterion: str, **options: Any) -> None:
    """Fit the closed models, and those of lists, side by side. For an estimate, use fit."""
    given = given_for_analysis(options)
    kinds = [model_named(name) for name in models.split(",")] if models else []
    is_ranking = criterion.lower() in RANKINGS or any(issubclass(one, Likelihood) for one in kinds)
    if kinds and is_ranking:
        members, of_analysis = build_each(kinds, given)
        (reading,) = read_all([data], options, needs=_needs(members))
        show(
            compare_models(reading.data, members, criterion=criterion, **of_analysis),
            reading,
            **options,
        )
        return
    if kinds and all(kind.requires == requirements.LISTS for kind in kinds):
        analyses = [build_analysis(kind.name, given, BESIDE.get(kind, {})) for kind in kinds]
        (reading,) = read_all([data], options, needs="lists")
        show(
            fit_labelled(
                {one.model.name: Job(one, reading.data) for one in analyses}, "`crjax compare`"
            ),
            reading,
            **options,
        )
        return
    of_model, of_analysis = split_options(given)
    selection = build_selection(of_model, models.split(",") if models else None)
    (reading,) = read_all([data], options, needs=selection.needs if models else None)
    result = compare_models(reading.data, selection, criterion=criterion, **of_analysis)
    show(result, reading, **options)


@click.command(
    cls=ModelCommand,
    epilog="crjax sensitivity cotton-rats --model Mb --p-prior beta:1,1 --p-prior beta:3,5",
)
@click.argument("data")
@model_option
@analysis_options(repeatable=True)
@reading_options
@output_options
def sensitivity(data: str, model: str, **options: Any) -> None:
    """Fit DATA under each combination of priors or rates; repeat an option to vary it."""
    given = given_for_analysis(options)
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
    (reading,) = read_all([data], options, needs=_needs(one.model for one in analyses.values()))
    jobs = {label: Job(analysis, reading.data) for label, analysis in analyses.items()}
    show(fit_labelled(jobs, "`crjax sensitivity`"), reading, **options)


@click.command(
    cls=ModelCommand, epilog="crjax contrast nuttall-1974 nuttall-1975 --model sequential"
)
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
    given = given_for_analysis(options)
    first_analysis = build_analysis(model, given)
    second_analysis = build_analysis(second_model or model, given)
    first_reading, second_reading = read_all(
        [first, second], options, needs=_needs([first_analysis.model, second_analysis.model])
    )
    first_fit = fit_one(Job(first_analysis, first_reading.data))
    second_fit = fit_one(Job(second_analysis, second_reading.data))
    show(contrast_fits(first_fit, second_fit, names), None, **options)
