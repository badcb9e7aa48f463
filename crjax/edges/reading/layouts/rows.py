"""A row for each population: how the rows get their names, and removal passes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from crjax.edges.reading import names
from crjax.edges.reading.choices import listed
from crjax.edges.reading.columns import UNNAMED, Column, Table, joined
from crjax.edges.reading.layouts import series
from crjax.edges.reading.layouts.plan import MORE_THAN_COUNTS, Layout, Plan, Source, attempt
from crjax.types.data import Counts, Data
from crjax.types.status import Error


def by_row(
    source: Source, make: Callable[[int], Data], used: dict[Column, str], always: bool = False
) -> Plan:
    """Each row is a data set, named by the columns that tell the rows apart."""
    table, *_ = source
    spare = [column for column in table.columns if column not in used]
    labels = [column for column in spare if column.role in names.KEYS]
    others = [one for one in spare if one.role in names.TIMES or np.isnan(one.numbers).any()]
    for column in [*others, *spare[:1]]:
        so_far = len(joined([*source.by, *labels]).values) if source.by or labels else 1
        if so_far < len(joined([*source.by, *labels, column]).values) and not column.blank.all():
            labels.append(column)
    labels.sort(key=table.columns.index)
    is_split = bool(source.by or source.stratum)

    def build(rows: np.ndarray) -> Any:
        if len(rows) == 1 and (is_split or not (always and labels)):
            return make(rows[0])
        found = {}
        for row in rows:
            label = " / ".join(
                filter(None, (column.values[column.codes[row]] for column in labels))
            )
            if not label or label in found:
                label = f"{label} (row {table.columns[0].lines[row]})".strip()
            found[label] = attempt(make, row)
        return found

    # Whole numbers may name the rows for want of other names, and still be data.
    named = [one for one in labels if one.role or not one.is_whole or one is table.columns[0]]
    return Plan(build, used | dict.fromkeys(named, "the name of each data set"), labels=named)


def count_in(column: Column, row: int) -> float:
    (found,) = column.take(np.array([row])).whole()
    return found


def plain_counts(table: Table) -> list[Column]:
    """Columns of whole numbers whose names say that they count animals, or say nothing."""
    columns = table.all_with(None, "count", "total", *names.COUNTS)
    return [one for one in columns if one.is_whole and one.name != UNNAMED]


def _weigh_sites(source: Source) -> float:
    table, choices, _, by, *_ = source
    columns = series.guess(table, choices)
    if not columns or table.all_with("id", "frequency") or choices.frequency:
        return 0
    keys = [*by, *table.all_with(*names.KEYS)]
    named = names.is_pass(series.stem_of(columns))
    has_row_names = table.columns[0].name == UNNAMED and not table.columns[0].is_numeric
    labels = [
        *keys,
        *(one for one in table.columns if one not in columns and np.isnan(one.numbers).all()),
    ]
    one_row_each = bool(keys) and len(joined(labels).values) == len(table)
    if series.binary_share(columns) < 0.6:
        return 4.5 if named or keys or has_row_names or len(table) == 1 else 0
    if one_row_each:
        return 5.5 if named or series.stem_of(columns) in ("p", "c", "r", "", " in words") else 3.5
    if not named:
        return 0
    if any(np.any(column.numbers > 1) for column in columns):
        return 4.5
    return 3.5 if labels or series.stem_of(columns) != "run" else 0


def _plan_sites(source: Source) -> Plan:
    """Blank cells at the end of a row are passes that were not made."""
    table, choices, reading, _, stratum, *_ = source
    if choices.occasion_count:
        raise Error(f"--occasions {choices.occasions} does not apply to sites")
    if not (columns := series.find(table, choices, reading) or plain_counts(table)):
        raise Error("name the columns of the passes with --occasions")
    reading.say(f"passes {listed([column.name for column in columns])}")
    efforts = series.efforts(table)
    if efforts and len(efforts) < len(columns):
        raise Error(f"there are {len(columns)} passes, but {len(efforts)} columns of effort")
    blanks = np.array([one.blank & ~one.errors for one in columns]).T

    def make(row: int) -> Data:
        made = len(columns) - np.argmin(blanks[row, ::-1])
        for column in efforts[:made]:
            column.take(np.array([row])).refuse_errors()
        effort = [column.numbers[row] for column in efforts[:made]] or None
        return Counts([count_in(column, row) for column in columns[:made]], effort=effort)

    used = {column: f"the catch of pass {j}" for j, column in enumerate(columns, 1)}
    used |= {column: f"the effort of pass {j}" for j, column in enumerate(efforts, 1)}
    plan = by_row(source, make, used, always=bool(table.all_with("site", "spot")))
    return plan._replace(keys=[stratum] if stratum else [])


SITES = Layout(
    "sites",
    "a row for each site, with removal catches",
    _weigh_sites,
    _plan_sites,
    ("occasions",),
    (*MORE_THAN_COUNTS, "recaptures"),
)
