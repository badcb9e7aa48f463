"""Tell a table's layout, and split it into strata or separate data sets."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from crjax.drivers.common.arguments import located, one_of
from crjax.edges.reading import doubts, long, names, wide
from crjax.edges.reading.cells import Grid
from crjax.edges.reading.choices import Choices, Reading, listed
from crjax.edges.reading.table import Column, Table, find_table
from crjax.types.data import Data, Strata
from crjax.types.status import Error

Plan: TypeAlias = tuple[Callable[[np.ndarray], Data], list[Column]]
"""How to make data from some rows, and the columns that this uses."""


def interpret(grid: Grid, choices: Choices, reading: Reading | None = None) -> Reading:
    reading = reading or Reading("")
    whole = find_table(grid, reading)
    by = whole.named(choices.by) if choices.by else None
    stratum = whole.named(choices.stratum) if choices.stratum else whole.with_role("stratum")
    stratum = None if stratum is by else stratum
    table = Table([column for column in whole.columns if column not in (by, stratum)], whole.headed)
    if not table.columns:
        raise Error("no column is left to hold the captures")

    for column in filter(None, (by, stratum)):
        _, labels = column.groups()
        if len({names.key(label) for label in labels}) < len(labels):
            reading.warn(
                "similar_names",
                f"Some names in column {column.name} differ only in punctuation; "
                "they were kept apart.",
            )

    reading.layout, series = _layout(table, choices, reading)
    if reading.layout == "sites":
        if not series:
            raise Error("name the columns of the passes with --occasions")
        site = by or whole.with_role("site") or stratum
        used = [site] if site else [c for c in table.columns[:1] if c not in series]
        reading.say(f"passes {listed([column.name for column in series])}")
        found = wide.sites(table, series, used)
        reading.data = found if len(found) > 1 or site else _only(found)
        used += series
    else:
        plans = {"histories": _histories, "events": _events, "counts": _counts}
        build, used = plans[reading.layout](table, series, choices, reading)
        reading.data = _split(build, np.arange(len(table)), by, stratum)
    left_out = [column for column in table.columns if column not in used]
    reading.left_out = [column.name for column in left_out]
    doubts.unused(reading, left_out, choices)
    return reading


def _only(found: dict[str, Any]) -> Data:
    if isinstance(data := next(iter(found.values())), Error):
        raise data
    return data


def _layout(table: Table, choices: Choices, reading: Reading) -> tuple[str, list[Column]]:
    layouts = ("histories", "events", "counts", "sites")
    layout = one_of(choices.layout, layouts, "layout") if choices.layout else None
    roles = {column.role for column in table.columns}
    if layout in ("events", "counts") or (layout != "sites" and _string_column(table)):
        return layout or "histories", []
    binary = sum(
        column.binary_share > 0.8
        and column.role in (None, "letter")
        and names.key(column.name) not in ("x", "y")
        for column in table.columns
    )
    is_long = "id" in roles and roles & {"occasion", "date"}
    if layout is None and is_long and binary < 2:
        return "events", []
    is_counts = roles & {"caught", "new"} and "id" not in roles
    not_histories = binary < 2 or roles & {"recaptured", "at_large"}
    has_series = sum(bool(names.numbered(column.name)) for column in table.columns) >= 2
    if layout is None and is_counts and not_histories and not has_series:
        return "counts", []
    series = wide.series(table, choices, reading)
    if layout is None and is_long and not series:
        return "events", []
    if layout is None:
        layout = "sites" if series and wide.are_catches(table, series) else "histories"
    return layout, series


def _string_column(table: Table) -> Column | None:
    if table.headed:
        return table.with_role("history")
    strings = [
        c
        for c in table.columns
        if all(set(cell) <= {"0", "1"} for cell in c.values) and max(map(len, c.values)) > 1
    ]
    if not strings:
        return None
    first, *_ = strings
    others = sum(column.binary_share > 0.8 for column in table.columns if column is not first)
    return first if others < 2 else None


def _histories(table: Table, series: list[Column], choices: Choices, reading: Reading) -> Plan:
    if strings := _string_column(table):
        if choices.occasion_names:
            raise Error("with strings of histories, --occasions takes only their length")
        used, patterns = [strings], wide.patterns_from_strings(strings, choices.occasion_count)
    else:
        used = wide.occasion_columns(table, series, choices, reading)
        patterns = wide.patterns_from_columns(used)
        if choices.occasion_count not in (None, len(used)):
            raise Error(
                f"found {len(used)} occasions, not {choices.occasions}; name their "
                "columns with --occasions"
            )
    reading.say(f"from {listed([column.name for column in used])}")
    frequencies = np.ones(len(table))
    if column := wide.frequency_column(table, patterns, used, choices):
        reading.say(f"frequencies in {column.name}")
        used, frequencies = [*used, column], column.whole(signed=True)
    ids = next((column for column in table.columns if column.role == "id"), None)

    def build(rows: np.ndarray) -> Data:
        given = ids.codes[rows][~ids.blank[rows]] if ids else []
        repeats = len(given) - len(np.unique(given))
        if ids and repeats:
            reading.warn(
                "repeated_ids",
                f"Column {ids.name} repeats {repeats} ids; every row was "
                "counted as another animal.",
            )
        return wide.histories(patterns[rows], frequencies[rows], reading)

    return build, used


def _events(table: Table, series: list[Column], choices: Choices, reading: Reading) -> Plan:
    animal, when = table.with_role("id"), table.with_role("occasion", "date")
    if animal is None or when is None:
        raise Error("events need a column named animal, and one named occasion or date")
    doubts.events(table, animal, when, reading)
    # Separate data sets keep their own schedules; strata share one.
    schedule = None if choices.by else long.occasion_of_each_row(when, choices, reading)
    used, caught = [animal, when], np.ones(len(table), bool)
    outcome = table.with_role("caught", "detected")
    if outcome and not np.isnan(outcome.numbers).all():
        used, caught = [*used, outcome], outcome.whole() > 0
        reading.say(f"rows where {outcome.name} is 0 are no captures")

    def build(rows: np.ndarray) -> Data:
        if schedule:
            of_all_rows, occasions = schedule
            occasion = of_all_rows[rows]
        else:
            occasion, occasions = long.occasion_of_each_row(when.take(rows), choices, reading)
        patterns = long.patterns_from_events(animal.take(rows), occasion, occasions, caught[rows])
        return wide.histories(patterns, np.ones(len(patterns)), reading)

    return build, used


def _counts(table: Table, series: list[Column], choices: Choices, reading: Reading) -> Plan:
    columns = long.count_columns(table, reading)

    def build(rows: np.ndarray) -> Data:
        ordered = long.in_order(table.take(rows), choices, reading)
        return long.counts(
            {role: ordered.columns[table.columns.index(c)] for role, c in columns.items()}
        )

    return build, [*columns.values(), *(c for c in table.columns if c.role in ("occasion", "date"))]


def _parts(column: Column, rows: np.ndarray) -> dict[str, np.ndarray]:
    codes, labels = column.take(rows).groups()
    by_label = rows[np.argsort(codes, kind="stable")]
    ends = np.cumsum(np.bincount(codes))
    return dict(zip(labels, np.split(by_label, ends[:-1]), strict=True))


def _split(
    build: Callable[[np.ndarray], Data], rows: np.ndarray, by: Column | None, stratum: Column | None
) -> Any:
    found: dict[str, Any] = {}
    if by is not None:
        for label, own in _parts(by, rows).items():
            try:
                found[label] = _split(build, own, None, stratum)
            except Error as problem:
                found[label] = problem
        return found
    if stratum is None:
        return build(rows)
    for label, own in _parts(stratum, rows).items():
        with located(f"stratum {label!r}"):
            found[label] = build(own)
    return Strata(found)
