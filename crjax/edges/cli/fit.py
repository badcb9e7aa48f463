"""The commands that answer a question about a data set."""

from typing import Any

import click

from crjax.drivers.fitting import fit_analysis
from crjax.drivers.options import Options, build_analysis
from crjax.edges.cli.shared import analysis_options, output_options, show, take
from crjax.edges.reading import read


@click.command()
@click.argument("data")
@click.option("--model", required=True, metavar="NAME")
@analysis_options
@output_options
def fit(data: str, model: str, **options: Any) -> None:
    """Estimate N from DATA, a file or the name of a bundled data set."""
    analysis = build_analysis(model, take(options, Options.model_fields))
    show(fit_analysis(analysis, read(data)), **options)
