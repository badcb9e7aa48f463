"""The `crjax` command."""

import sys
from collections.abc import Sequence

import click

from crjax.drivers.results import printable
from crjax.edges.cli import fit, study
from crjax.types.status import Error

crjax = click.Group(
    "crjax",
    commands=[fit.fit, study.study],
    help="Estimate the size of a population from capture-recapture data.",
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
click.version_option(package_name="crjax")(crjax)


def main(arguments: Sequence[str] | None = None) -> None:
    """Exit with 0 for a result, and with 2 and the cause for anything that a user can mend."""
    try:
        crjax.main(arguments, "crjax")
    except (Error, OSError) as problem:
        click.echo(f"crjax: {printable(problem)}", err=True)
        sys.exit(2)
