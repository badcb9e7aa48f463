"""Which animals were not released."""

import re

import numpy as np

from crjax.edges.reading import names
from crjax.edges.reading.choices import Reading
from crjax.edges.reading.columns import Column, Table

_DEAD = re.compile(
    r"(?<!not )\b(dead|died|death|deceased|killed|mort|morts|mortality|doa|drowned|predated|eaten"
    r"|euth\w*|sacrificed|culled|not released|not alive)\b"
    # Alone these are fates; after a word such as "tissue" they are not.
    r"|^(removed|collected|harvested|kept|retained)$"
)
_ALIVE = re.compile(r"\b(releas|rel\b|returned|alive|live|escaped)")
_HARMLESS = re.compile(r"^[nra]$|\b(ok|good|healthy|new|recap|mark|tag)")


def lost_rows(table: Table, reading: Reading) -> tuple[np.ndarray, list[Column]]:
    """For a row for each animal or capture: whether it was lost, and the columns that say so."""
    lost, used = np.zeros(len(table), bool), []
    for column in table.all_with("losses", "fate", "released"):
        word = names.key(column.name)
        if column.binary_share == 1 and word not in ("fate", "status", "outcome", "condition"):
            lost |= column.flags == (1 if column.role == "losses" else 0)
        elif column.role == "fate":
            lost |= _in_words(column, reading)
        else:
            continue
        column.refuse_errors()
        used.append(column)
    if lost.any():
        reading.say(f"losses from {', '.join(column.name for column in used)}")
    return lost, used if lost.any() else []


def says_dead(column: Column) -> np.ndarray:
    cells = [cell.casefold().replace("_", " ") for cell in column.values]
    return np.array([bool(_DEAD.search(cell)) for cell in cells])[column.codes]


def _in_words(column: Column, reading: Reading) -> np.ndarray:
    def matches(pattern: re.Pattern[str]) -> np.ndarray:
        return np.array([bool(pattern.search(x.casefold())) for x in column.values])[column.codes]

    dead, alive = says_dead(column), matches(_ALIVE)
    unknown = ~(dead | alive | matches(_HARMLESS) | column.blank)
    tells_fates = names.key(column.name) in ("fate", "disposition") or (dead | alive).any()
    if unknown.any() and len(column.values) > 1 and (tells_fates or "D" in column.values):
        reading.warn(
            "losses_left_out",
            f"Animals with {column.cells[unknown][0]!r} in column {column.name} were taken as "
            "released. If they were lost, write their fate as dead.",
        )
    return dead
