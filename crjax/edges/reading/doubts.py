"""Signs that a table which can be read means something else."""

import re

import numpy as np

from crjax.edges.reading import names
from crjax.edges.reading.choices import Choices, Reading
from crjax.edges.reading.table import Column, Table
from crjax.types.status import Error

_NO_ID = ("", "unmarked", "untagged", "unknown", "notag", "new", "escaped")


def ids(animal: Column) -> None:
    rounded = [bool(re.fullmatch(r"[\d.,]+[eE]\+\d+", cell)) for cell in animal.values]
    animal.refuse(
        np.array(rounded)[animal.codes],
        "{} was rounded by a spreadsheet, which merges animals; store the ids as text",
    )
    missing = np.array([names.key(cell) in _NO_ID for cell in animal.values])[animal.codes]
    animal.refuse(animal.blank | missing, "{} identifies no animal")


def events(table: Table, animal: Column, when: Column, reading: Reading) -> None:
    if names.key(when.name) == "day" and any(names.key(c.name) == "month" for c in table.columns):
        raise Error("the day and the month are in separate columns; join them in one named date")
    for column, what in [(animal, "an animal's id"), (when, "the occasion")]:
        if len(column.values) == len(table) > 5:
            message = f"No value of column {column.name} repeats. Is it really {what}?"
            reading.warn("never_repeats", message)


def joined_sites(table: Table) -> None:
    """For counts that no column orders."""
    for column in table.columns:
        if column.role == "site" and 1 < len(column.values) < len(table):
            raise Error(
                f"column {column.name} holds several sites; use --by {column.name} or "
                f"--stratum {column.name}"
            )


def unused(reading: Reading, left_out: list[Column], choices: Choices) -> None:
    for column in left_out:
        if column.role == "losses" and np.any(column.numbers > 0):
            reading.warn(
                "losses_left_out",
                f"Column {column.name} seems to hold losses on capture, and was not used. Give "
                "them by a column named released, or by negative frequencies.",
            )
    takes = {"counts": (), "sites": ("names",)}.get(reading.layout, ("names", "count"))
    form = "names" if choices.occasion_names else "count"
    if choices.occasions is not None and form not in takes:
        raise Error(f"--occasions {choices.occasions} does not apply to {reading.layout}")
