"""What a layout is."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from crjax.drivers.common.provenance import LAYOUT_GUESSED
from crjax.edges.reading.choices import Choices, Reading
from crjax.edges.reading.columns import Column, Table
from crjax.edges.reading.covariates import Known
from crjax.types.data import Data
from crjax.types.status import Error

CLEAR = 1
"""The lead in evidence by which a layout wins."""
MORE_THAN_COUNTS = ("histories", "times", "lists")


class Source(NamedTuple):
    table: Table
    """Without the columns that split it, or are covariates."""
    choices: Choices
    reading: Reading
    by: list[Column]
    stratum: Column | None
    known: Known
    needs: str | None = None
    """That of the model that the user named."""

    def guess(self, condition: str) -> None:
        """A layout that rests on a weak sign, unless the user has named it or a model."""
        if not (self.choices.layout or self.needs):
            self.reading.guess(condition, LAYOUT_GUESSED)


class Plan(NamedTuple):
    build: Callable[[np.ndarray], Data | dict[str, Data | Error]]
    """From some rows to their data set, or to several by name."""
    used: dict[Column, str]
    """With what each holds, in words."""
    keys: Sequence[Column] = ()
    """Further columns whose values are separate data sets."""
    labels: Sequence[Column] = ()
    """Those of the used that hold names, which may be any text."""
    per_animal: bool = False
    """Whether each row is known to be one animal or one capture, and so no count of them."""
    times_caught: np.ndarray | None = None
    """Of each row, where that is a history."""


class Layout(NamedTuple):
    name: str
    gist: str
    weigh: Callable[[Source], float]
    """The evidence for it: 0 if it cannot be, about 3 if the header fits, more if the values do."""
    plan: Callable[[Source], Plan]
    options: tuple[str, ...] = ()
    fails: tuple[str, ...] = ()
    """The `needs` of the models that cannot use what it gives. Naming one breaks a tie."""


def attempt(make: Callable[[Any], Any], given: object) -> Any:
    """The result or the error, so that one data set cannot stop the rest."""
    try:
        return make(given)
    except Error as problem:
        return problem


def warn_of_repeated_ids(source: Source, rows: np.ndarray) -> None:
    for ids in source.table.all_with("id")[:1]:
        given = ids.codes[rows][~ids.blank[rows]]
        if repeats := len(given) - len(np.unique(given)):
            source.reading.warn(
                "repeated_ids",
                f"Column {ids.name} repeats {repeats} ids, and every row was counted as another "
                "animal. If they are the same, merge their rows.",
            )
