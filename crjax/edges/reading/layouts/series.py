"""Columns that are numbered or dated in a series, one for each occasion."""

import itertools
import re
from collections import defaultdict
from typing import Any

import numpy as np

from crjax.edges.reading import names, schedule
from crjax.edges.reading.choices import Choices, Reading, listed
from crjax.edges.reading.columns import Column, Table
from crjax.edges.reading.dates import as_dates, is_date
from crjax.types.status import Error

MOSTLY = 0.8
Family = list[tuple[Any, Column]]
"""Columns with their numbers."""


def binary_share(columns: list[Column]) -> float:
    return float(np.mean([one.binary_share for one in columns if not one.blank.all()] or [0]))


def stem_of(columns: list[Column]) -> str:
    stem, _ = names.numbered(columns[0].name) or ("?", 0)
    return stem


def _chosen(table: Table, wanted: list[str]) -> list[Column]:
    if len(wanted) == 1 and ":" in wanted[0]:
        first, last = (table.columns.index(table.named(name)) for name in wanted[0].split(":", 1))
        chosen = table.columns[first : last + 1]
    else:
        chosen = [table.named(name) for name in wanted]
    if not chosen or len(set(chosen)) < len(chosen):
        raise Error("--occasions must name each column once, and a range must run left to right")
    return chosen


def _by_stem(table: Table, without: str | None = None) -> dict[str, Family]:
    found: dict[str, Family] = defaultdict(list)
    for column in table.columns if table.headed else ():
        has_numbers = column.blank.all() or not np.isnan(column.flags[~column.blank]).all()
        if column.role is not None or column.name == without:
            continue
        if is_date(column.name):
            found["dates"].append((0, column))
        elif has_numbers and (once := names.numbered(column.name)):
            found[once[0]].append((once[1], column))
        elif has_numbers and (twice := names.twice_numbered(column.name)):
            # These keep their order, since 29/6 comes before 1/7.
            found[twice[0] + " twice"].append(((table.columns.index(column),), column))
    return {stem: family for stem, family in found.items() if len(family) > 1}


def _in_order(family: Family) -> list[Column]:
    return [column for _, column in sorted(family, key=lambda member: member[0])]


def efforts(table: Table) -> list[Column]:
    found = [family for stem, family in _by_stem(table).items() if _is_effort(stem)]
    return _in_order(found[0]) if found else []


def _is_effort(stem: str) -> bool:
    return names.role(stem) in ("effort", "clock") or stem == "e"


def candidates(table: Table, choices: Choices) -> list[Family]:
    """Those of 0 and 1 if there are any; never one under a name for something else."""
    usable = [
        family
        for stem, family in _by_stem(table, choices.frequency).items()
        if not _is_effort(stem) and names.role(stem) not in ("covariate", "id", "other_tag")
    ]
    return [one for one in usable if binary_share(_in_order(one)) > MOSTLY] or usable


def guess(table: Table, choices: Choices) -> list[Column]:
    """As `find`, for weighing: it neither warns nor refuses."""
    if wanted := choices.occasion_names:
        try:
            return _chosen(table, wanted)
        except Error:
            pass
    return _in_order(max(candidates(table, choices), key=len, default=[]))


def find(table: Table, choices: Choices, reading: Reading) -> list[Column]:
    """The columns that options name as occasions, or else the one series."""
    if wanted := choices.occasion_names:
        return _chosen(table, wanted)
    if not (found := candidates(table, choices)):
        return []
    if len(found) > 1:
        each = " or ".join(listed([column.name for _, column in one], 4) for one in found)
        raise Error(
            f"the occasions could be {each}; name them with --occasions. If these are primary "
            "periods, fit each in turn"
        )
    places, columns = map(list, zip(*found[0], strict=True))
    labels = [column.name for column in columns]
    if is_date(labels[0]):
        places = list(as_dates(labels, choices.dates, in_order=True))
    elif (
        isinstance(places[0], int)
        and np.ptp(places) >= len(places)
        and not primary_periods(columns)
    ):
        message = f"The numbers of {listed(labels)} have gaps; no empty occasions were added."
        reading.warn("gap", message)
    if len(set(places)) < len(places):
        raise Error(f"two columns of {listed(labels)} name the same occasion")
    if not isinstance(places[0], tuple):
        schedule.warn_of_long_gaps(sorted(places), listed(labels, 3), reading)
    return _in_order(list(zip(places, columns, strict=True)))


def primary_periods(columns: list[Column]) -> dict[int, list[Column]]:
    """Of a robust design, whose occasions are numbered anew in each period: c11, c12, c21, c22."""
    twice = [names.twice_numbered(column.name) for column in columns]
    readings = [[one[1:] for one in twice if one]]
    once = [one[1] for one in (names.numbered(column.name) for column in columns) if one]
    if once and np.ptp(once) >= len(once):
        readings += [[divmod(number, base) for number in once] for base in (100, 10)]
    for pairs in (pairs for pairs in readings if len(pairs) == len(columns)):
        periods = defaultdict(list)
        for (period, _), column in zip(pairs, columns, strict=True):
            periods[period].append(column)
        counts_anew = all(
            [second for _, second in own] == list(range(1, len(periods[period]) + 1))
            for period, own in itertools.groupby(pairs, key=lambda pair: pair[0])
        )
        is_nested = 1 < len(periods) < len(columns) and min(periods) > 0
        # Without a letter between them, two numbers may also be a day and a month.
        is_lettered = pairs is readings[0] and re.search(
            r"\d[\W_]*[^\W\d_]+[\W_]*\d", columns[0].name
        )
        if is_nested and (counts_anew or is_lettered):
            return periods
    return {}
