"""The `crjax` command."""

import io
import os
import sys
from collections.abc import Sequence

import click

from crjax.drivers.common.results import printable
from crjax.edges.cli import fit, study
from crjax.types.status import Error

crjax = click.Group(
    "crjax",
    commands=[fit.fit, fit.compare, fit.sensitivity, fit.contrast, study.study, study.plan],
    help="Estimate the size of a population from capture-recapture data.",
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
click.version_option(package_name="crjax")(crjax)


def main(arguments: Sequence[str] | None = None) -> None:
    """Exit with 0 for a result, and with 2 and the cause for anything that a user can mend."""
    for output in (sys.stdout, sys.stderr):
        # A character that the terminal or the pipe lacks is spelled out.
        if isinstance(output, io.TextIOWrapper):
            output.reconfigure(errors="backslashreplace")
    try:
        crjax.main(arguments, "crjax", standalone_mode=False)
    except click.ClickException as problem:
        problem.show()
        sys.exit(2)
    except click.Abort:
        click.echo("crjax: interrupted. A study with --out resumes where it stopped.", err=True)
        sys.stderr.flush()
        # Threads inside XLA cannot be stopped, and every stored file is already whole.
        os._exit(130)
    except (Error, OSError) as problem:
        click.echo(f"crjax: {printable(problem)}", err=True)
        sys.exit(2)
