"""A row for each population: its two samples, or its removal passes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from crjax.edges.reading import names, schedule
from crjax.edges.reading.choices import listed
from crjax.edges.reading.columns import Column, Table, joined
from crjax.edges.reading.layouts import series
from crjax.edges.reading.layouts.plan import Layout, Plan, Source, attempt
from crjax.types.data import Counts, Data
from crjax.types.status import Error

_TWO_SAMPLES = {
    "marked": (
        ("n1", "m", "first", "firstsample", "sample1", "list1"),
        ("marked", "added", "at_large", "released"),
    ),
    "caught": (("n2", "n", "c", "second", "secondsample", "sample2", "list2"), ("caught", "total")),
    "recaptured": (("m2", "r", "both", "n12", "overlap", "k"), ("recaptured",)),
}
"""For each number, the names and the roles that it goes by."""


def by_row(
    source: Source, make: Callable[[int], Data], used: list[Column], always: bool = False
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
                label = f"{label} (row {used[0].lines[row]})".strip()
            found[label] = attempt(make, row)
        return found

    return Plan(build, [*used, *labels], labels=labels)


def _number(column: Column, row: int) -> float:
    (found,) = column.take(np.array([row])).whole()
    return found


def _samples(table: Table) -> list[Column]:
    """The marked, the caught and the recaptured, if the table has all three."""
    by_name = {column.name: column for column in table.columns}
    if {"M", "m", "n"} <= set(by_name):
        return [by_name[name] for name in "Mnm"]
    found: list[Column] = []
    for words, roles in _TWO_SAMPLES.values():
        fitting = [
            one for one in table.columns if names.key(one.name) in words or one.role in roles
        ]
        found += sorted(fitting, key=lambda one: one.role in ("released", "letter"))[:1]
    # In Seber's n, m and R, and beside n1 and n2, m is the recaptured.
    keys = [names.key(column.name) for column in found]
    if keys == ["n1", "n2"]:
        found += table.all_with("letter")[:1]
    is_seber = keys == ["m", "n", "r"] and found[0].name[0] == "m"
    return found if len(set(found)) == 3 and not is_seber else []


def _weigh_samples(source: Source) -> float:
    table, choices, _, by, stratum, _ = source
    if not (columns := _samples(table)) or all(one.binary_share == 1 for one in columns):
        return 0
    marked, caught, again = (np.nan_to_num(column.numbers) for column in columns)
    if names.key(columns[0].name) == "n1" or columns[1].role not in ("caught", "total"):
        return 6
    if not np.all(marked > 0) or np.any(again > marked):
        return 0
    occasions = table.all_with("occasion", "date", "calendar") or choices.occasion
    keys = [*by, *filter(None, [stratum]), *table.all_with(*names.KEYS)]
    keys += [one for one in table.all_with(None, "covariate", "id") if np.isnan(one.numbers).all()]
    keys = [column for column in keys if not column.blank.all()]
    if len(table) == 1:
        return 0 if columns[0].role == "at_large" or occasions else 6
    if keys and len(joined(keys).values) == len(table):
        return 6
    if occasions or keys or columns[0].role == "at_large" or schedule.is_timed(table, choices):
        return 0
    # Marks at large can rise only by the animals that were new.
    rises = np.diff(marked)
    could_be_occasions = np.all((rises >= 0) & (rises <= (caught - again)[:-1])) or again[0] == 0
    return 0 if could_be_occasions else 3.5


def _plan_samples(source: Source) -> Plan:
    if not (columns := _samples(source.table)):
        raise Error("two samples need the columns marked, caught and recaptured, or n1, n2 and m2")
    meanings = zip(columns, _TWO_SAMPLES, strict=True)
    source.reading.say(", ".join(f"{column.name} is {meaning}" for column, meaning in meanings))

    def make(row: int) -> Data:
        marked, caught, again = (_number(column, row) for column in columns)
        return Counts([marked, caught - again], [0, again])

    return by_row(source, make, columns)


def _weigh_sites(source: Source) -> float:
    table, choices, _, by, _, _ = source
    columns = series.guess(table, choices)
    if not columns or table.all_with("id", "frequency") or choices.frequency:
        return 0
    keys = [*by, *table.all_with(*names.KEYS)]
    named = names.is_pass(series.stem_of(columns))
    labels = [
        *keys,
        *(one for one in table.columns if one not in columns and np.isnan(one.numbers).all()),
    ]
    one_row_each = bool(keys) and len(joined(labels).values) == len(table)
    if series.binary_share(columns) < 0.6:
        return 4.5 if named or keys or len(table) == 1 else 0
    if one_row_each:
        return 5.5 if named or series.stem_of(columns) in ("p", "c", "r", "", " in words") else 3.5
    if not named:
        return 0
    if any(np.any(column.numbers > 1) for column in columns):
        return 4.5
    return 3.5 if labels or series.stem_of(columns) != "run" else 0


def _plan_sites(source: Source) -> Plan:
    """Blank cells at the end of a row are passes that were not made."""
    table, choices, reading, _, stratum, _ = source
    if choices.occasion_count:
        raise Error(f"--occasions {choices.occasions} does not apply to sites")
    if not (columns := series.find(table, choices, reading)):
        raise Error("name the columns of the passes with --occasions")
    reading.say(f"passes {listed([column.name for column in columns])}")
    efforts = series.efforts(table)
    if efforts and len(efforts) < len(columns):
        raise Error(f"there are {len(columns)} passes, but {len(efforts)} columns of effort")
    blanks = np.array([column.blank for column in columns]).T

    def make(row: int) -> Data:
        made = len(columns) - np.argmin(blanks[row, ::-1])
        effort = [column.numbers[row] for column in efforts[:made]] or None
        return Counts([_number(column, row) for column in columns[:made]], effort=effort)

    plan = by_row(source, make, [*columns, *efforts], always=bool(table.all_with("site", "spot")))
    return plan._replace(keys=[stratum] if stratum else [])


SAMPLES = Layout(
    "samples", "a row for each population, with two samples", _weigh_samples, _plan_samples
)
SITES = Layout(
    "sites", "a row for each site, with removal catches", _weigh_sites, _plan_sites, ("occasions",)
)
