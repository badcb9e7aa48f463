"""A column that looks like data for the model must not be left out in silence."""

import re

import numpy as np

from crjax.edges.reading import losses, names
from crjax.edges.reading.choices import Reading
from crjax.edges.reading.columns import Column, folded


def about_unused(columns: list[Column], reading: Reading) -> None:
    layout = reading.layout
    for column in columns:
        numbers = column.numbers[~np.isnan(column.numbers)]
        if _holds_deaths(column) and layout not in ("sites", "lists"):
            reading.warn(
                "losses_left_out",
                f"Column {column.name} seems to hold losses on capture, and was not used. Give "
                "them by a column named fate or released, or by negative frequencies.",
            )
        elif column.role == "effort" and len(set(numbers)) > 1 and layout != "sites":
            reading.warn(
                "effort",
                f"Column {column.name} varies but was not used. Only a model with an effect of "
                "time allows for that.",
            )
        elif column.role == "species" and len({*map(folded, column.cells[~column.blank])}) > 1:
            reading.warn(
                "species_pooled",
                f"Column {column.name} holds several species, which were pooled. To fit them "
                f"apart, use --by {column.name}.",
            )
        elif _looks_like_data(column, layout):
            unused(column, reading)


def _holds_deaths(column: Column) -> bool:
    dead = column.flags > 0 if column.role == "losses" else losses.says_dead(column)
    return bool(dead.any())


def _looks_like_data(column: Column, layout: str) -> bool:
    if not np.any(column.flags > 0):
        return False
    if column.role in names.COUNTS:
        # Beside tags or histories, counts only repeat what those tell.
        return layout not in ("events", "histories")
    if column.role is None and layout == "catches":
        return column.binary_share == 1
    if column.role is None and layout == "sites":
        return bool(re.search("recap|mark|tagged|clip", names.key(column.name)))
    return column.role == "frequency" or (column.role == "losses" and layout == "lists")


def unused(column: Column, reading: Reading) -> None:
    reading.warn(
        "unused_column",
        f"Column {column.name} looks like data for the model, and was not used. If it is, give it "
        "one of the names that docs/data.md lists; if not, remove it.",
    )
