"""What a family of models offers the catalogue."""

import dataclasses
import enum
from collections.abc import Callable, Mapping
from types import UnionType
from typing import Any, NamedTuple

from crjax.inference.designs.simulation import Simulator
from crjax.inference.models.model import Model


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
    is_prior: bool = False
    """Whether it belongs to the prior, and so has no part in a point estimate."""


class Gravity(enum.IntEnum):
    """The kinds of warning that bear on a verdict, the gravest first. The first two are fatal."""

    COMPUTATION = 0
    REJECTED = 1
    ASSUMPTION = 2
    WEAK_DATA = 3
    OTHER = 4


class Reason(NamedTuple):
    gravity: Gravity
    words: str
    """They follow "treat it with care, because"."""


class Outline(NamedTuple):
    """What kind of data there are."""

    occasions: int
    strata: int
    """0 if the data are not in strata."""
    ordered: bool
    """False for lists, and for capture frequencies alone."""
    histories: bool
    marks: bool
    """Whether marked animals were at large, and their recaptures counted."""
    outside_marks: bool
    """Whether the marks at large are other than the animals that these data first caught."""
    covariates: bool
    one_list: bool
    lists: bool
    """Whether the columns are lists, and the same ones in any strata."""


class Choice(NamedTuple):
    """A model for data that came without one."""

    kind: type[Model]
    reason: str
    """It follows "because"."""
    proviso: str
    """What it assumes that the data cannot test well. It follows "if"."""
    particularity: int
    """The fewer kinds of data it claims, the higher."""
    fields: Mapping[str, object] = {}
    """Those that differ from the model's defaults."""
    gives_way: bool = False
    """Whether the next claim wins, if the user gives options that only that model takes."""

    @property
    def sentence(self) -> str:
        return f"The model is {self.kind.name}, because {self.reason}."


@dataclasses.dataclass(frozen=True)
class Family:
    models: tuple[type[Model], ...] = ()
    designs: tuple[type[Simulator], ...] = ()
    options: tuple[Option, ...] = ()
    warnings: Mapping[str, str] = dataclasses.field(default_factory=dict)
    """The message of each flag that only this family raises."""
    reasons: Mapping[str, Reason] = dataclasses.field(default_factory=dict)
    """For those of them that a verdict should name, the gravest first."""
    compared: tuple[type[Model], ...] = ()
    """The models that `compare` fits by default."""
    beside: Mapping[type[Model], Mapping[str, object]] = dataclasses.field(default_factory=dict)
    """Those that it also shows for lists, each with the fields that differ from its defaults."""
    claim: Callable[[Outline], Choice | None] | None = None
    """Its model for such data, if it has the default one."""
