"""The commands that simulate."""

from typing import Any

import click

from crjax.drivers.studies.files import read_study
from crjax.edges.cli.shared import output_options, show
from crjax.edges.studies import run_study


@click.command()
@click.argument("file")
@output_options
def study(file: str, **options: Any) -> None:
    """Run the simulation study that the TOML FILE describes."""
    show(run_study(read_study(file)), **options)
