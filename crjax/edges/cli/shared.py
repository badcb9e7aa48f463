"""Options and output that the commands have in common."""

import json
import typing
from collections.abc import Callable
from typing import Any

import click

from crjax.drivers.options import Options, option_detail
from crjax.drivers.results import Result

Command = Callable[..., Any]


def analysis_options(command: Command) -> Command:
    """A flag for each key that an analysis has in a study file."""
    for name, field in reversed(Options.model_fields.items()):
        kind = typing.get_args(field.annotation)[0]
        flag = f"--{name.replace('_', '-')}"
        command = click.option(
            flag,
            type=kind,
            is_flag=kind is bool or None,
            default=None,
            metavar=option_detail(name, "metavar"),
            help=field.description,
        )(command)
    return command


def output_options(command: Command) -> Command:
    return click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")(command)


def take(values: dict[str, Any], names: typing.Iterable[str]) -> dict[str, Any]:
    """Remove these options, and return those that were given."""
    taken = {name: values.pop(name) for name in names}
    return {name: value for name, value in taken.items() if value is not None}


def show(result: Result, as_json: bool) -> None:
    click.echo(json.dumps(result.to_dict(), allow_nan=False) if as_json else result)
