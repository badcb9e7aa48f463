"""What a family of models offers the catalogue."""

import dataclasses
from collections.abc import Callable, Mapping
from types import UnionType
from typing import Any, NamedTuple

from crjax.inference.model import Model
from crjax.inference.simulation import Simulator


class Option(NamedTuple):
    """A flag of the commands, which is also a key of a study's `[analysis]`."""

    name: str
    type: type | UnionType
    """Of a union, the command line takes the first."""
    help: str
    metavar: str = ""
    sets: str | None = None
    """The field of the model; without one, the option is a field of `Analysis`."""
    parse: Callable[[Any], object] | None = None
    """From the value as given to the value of the field."""


@dataclasses.dataclass(frozen=True)
class Family:
    models: tuple[type[Model], ...] = ()
    designs: tuple[type[Simulator], ...] = ()
    options: tuple[Option, ...] = ()
    warnings: Mapping[str, str] = dataclasses.field(default_factory=dict)
    """The message of each flag that only this family raises."""
    compared: tuple[type[Model], ...] = ()
    """The models that `compare` fits by default."""
