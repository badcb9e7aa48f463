"""A column that looks like data for the model must not be left out in silence."""

import numpy as np

from crjax.edges.reading import losses, names
from crjax.edges.reading.choices import Reading
from crjax.edges.reading.columns import Column

_FOR_THE_MODEL = (*names.COUNTS, "frequency", "other_tag")


def about_unused(columns: list[Column], reading: Reading) -> None:
    for column in columns:
        numbers = column.numbers[~np.isnan(column.numbers)]
        has_deaths = (
            np.any(numbers > 0) if column.role == "losses" else losses.says_dead(column).any()
        )
        if has_deaths and reading.layout not in ("sites", "lists"):
            reading.warn(
                "losses_left_out",
                f"Column {column.name} seems to hold losses on capture, and was not used. Give "
                "them by a column named fate or released, or by negative frequencies.",
            )
        elif column.role == "effort" and len(set(numbers)) > 1 and reading.layout != "sites":
            reading.warn(
                "effort",
                f"Column {column.name} varies but was not used. Only a model with an effect of "
                "time allows for that.",
            )
        elif (
            column.role in _FOR_THE_MODEL and np.any(numbers) and not _is_redundant(column, reading)
        ):
            unused(column, reading)
        elif column.role == "species" and len(column.groups(allow_blank=True)[1]) > 1:
            reading.warn(
                "species_pooled",
                f"Column {column.name} holds several species, which were pooled. To fit them "
                f"apart, use --by {column.name}.",
            )


def _is_redundant(column: Column, reading: Reading) -> bool:
    """Beside tags or histories, such columns only repeat what those tell."""
    return reading.layout in ("events", "histories") and column.role != "frequency"


def unused(column: Column, reading: Reading) -> None:
    reading.warn(
        "unused_column",
        f"Column {column.name} looks like data for the model, and was not used. If it is, give it "
        "one of the names that docs/data.md lists; if not, remove it.",
    )
