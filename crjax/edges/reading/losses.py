"""Which animals were not released."""

import re

import numpy as np

from crjax.edges.reading import names
from crjax.edges.reading.choices import Reading
from crjax.edges.reading.columns import Column, Table, is_blank

_DEAD = re.compile(
    r"(?<!not )\b(dead|died|death|deceased|killed|mort|morts|mortality|doa|drowned|predated|eaten"
    r"|euthani[sz]ed|sacrificed|culled|removed|collected|harvested|kept|retained|not released)\b"
)
_ALIVE = re.compile(
    r"\b(releas|rel\b|returned|alive|live|ok|good|healthy|escaped|new|recap|mark|tag)"
)


def lost_rows(table: Table, reading: Reading) -> tuple[np.ndarray, list[Column]]:
    """For a row for each animal or capture: whether it was lost, and the columns that say so."""
    lost, used = np.zeros(len(table), bool), []
    for column in table.all_with("losses", "fate", "released"):
        word = names.key(column.name)
        if column.binary_share == 1 and word not in ("fate", "status", "outcome", "condition"):
            lost |= column.flags == (1 if column.role == "losses" else 0)
        elif column.role == "fate":
            lost |= _in_words(column, strict=word in ("fate", "disposition", "outcome"))
        else:
            continue
        used.append(column)
    if lost.any():
        reading.say(f"losses from {', '.join(column.name for column in used)}")
    return lost, used


def says_dead(column: Column) -> np.ndarray:
    cells = [cell.casefold().replace("_", " ") for cell in column.values]
    return np.array([bool(_DEAD.search(cell)) for cell in cells])[column.codes]


def _in_words(column: Column, strict: bool) -> np.ndarray:
    dead = says_dead(column)
    alive = [is_blank(cell) or bool(_ALIVE.search(cell.casefold())) for cell in column.values]
    is_code = np.array([cell.casefold() in ("d", "k") for cell in column.values])[column.codes]
    if len(column.values) > 1:
        unknown = ~dead & ~np.array(alive)[column.codes] & (strict | is_code)
        column.refuse(
            unknown, "cannot tell whether {} is a loss; write the fate as dead or released"
        )
    return dead
