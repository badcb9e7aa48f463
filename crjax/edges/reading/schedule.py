"""From a column of numbers, dates or time stamps to the occasion of each row."""

import datetime
import itertools
import re
from typing import Any, NamedTuple

import numpy as np

from crjax.edges.reading import names
from crjax.edges.reading.choices import Choices, Reading, listed, within_limits
from crjax.edges.reading.columns import Column, Table, joined, number
from crjax.edges.reading.dates import (
    as_dates,
    clock_hours,
    from_serial,
    hour_of,
    is_date,
    month_number,
)
from crjax.types.status import Error

_HOURS = {"h": 1, "d": 24, "w": 168}
_IN_A_DAY = ("am", "pm", "morning", "noon", "afternoon", "evening", "day", "night", "dawn", "dusk")
_TWO_SAMPLES = {"mark": 1, "marking": 1, "m": 1, "recapture": 2, "recap": 2, "r": 2}


class When(NamedTuple):
    """The columns that place each row in time."""

    column: Column
    clock: Column | None
    periods: list[Column]
    """Coarser ones, such as years, in each of which the occasions start anew."""
    used: list[Column]
    declared: bool = False
    """Whether the file states its last occasion, as secr's NONE does, so that gaps are empty."""


class Schedule(NamedTuple):
    occasion: np.ndarray
    """Of each row, from 0; -1 outside the range that --occasions gives."""
    occasions: int


def is_timed(table: Table, choices: Choices) -> bool:
    return bool(choices.occasion or table.all_with(*names.TIMES))


def find_when(table: Table, choices: Choices) -> When:
    table = Table([column for column in table.columns if not _parts_the_day(column)])
    parts: list[Column] = []
    if choices.occasion:
        column = table.named(choices.occasion)
    elif (parts := _parts_of_a_date(table)) and not table.all_with("occasion", "date"):
        column = joined(parts, "date", "-" if len(parts) == 3 else " ")
    else:
        parts = []
        roles = ["occasion", "session", "date", "calendar", "month", "primary"]
        if table.all_with("calendar"):
            roles.remove("session")
        column = _one_of(table, ["date", *roles] if choices.period else roles)
    coarse = ["session", "primary"]
    if column.role not in ("date", "calendar"):
        coarse.append("month")
    periods = [
        other
        for other in table.all_with(*coarse)
        if other not in (column, *parts)
        and not (column.role == "date" and names.key(other.name) == "year")
        and 1 < len(other.values) < len(joined([other, column]).values)
    ]
    clock = next(iter(table.all_with("clock")), None)
    periods = [] if choices.pools else periods
    return When(column, clock, periods, [column, *parts, *periods, *filter(None, [clock])])


def _parts_the_day(column: Column) -> bool:
    return column.role == "session" and all(names.key(cell) in _IN_A_DAY for cell in column.values)


def _one_of(table: Table, roles: list[str]) -> Column:
    found = [table.all_with(role) for role in roles]
    varying = [[one for one in columns if len(one.values) > 1] for columns in found]
    for columns in filter(None, [*varying, *found]):
        if len(columns) > 1:
            which = " or ".join(column.name for column in columns)
            raise Error(f"the occasion could be in column {which}; choose with --occasion")
        return columns[0]
    raise Error("no column is named occasion or date; name it with --occasion")


def _parts_of_a_date(table: Table) -> list[Column]:
    by_name = {names.key(column.name): column for column in table.columns}
    if not {"day", "month"} <= set(by_name):
        return []
    month = by_name["month"]
    numbers = [month_number(cell) or number(cell) for cell in month.values]
    month.refuse(~np.isin(numbers, range(1, 13))[month.codes], "{} is no month")
    if "year" in by_name:
        return [by_name["year"], month.rewritten([f"{x:.0f}" for x in numbers]), by_name["day"]]
    words = [datetime.date(2000, int(x), 1).strftime("%b") for x in numbers]
    return [by_name["day"], month.rewritten(words)]


def times_of(labels: list[str], dates: str | None, in_order: bool = False) -> list[Any] | None:
    """Labels of occasions as whole numbers or dates, if they are such."""
    if all(number(label) >= 0 and number(label).is_integer() for label in labels):
        return [int(number(label)) for label in labels]
    if any(map(is_date, labels)):
        return as_dates(labels, dates, in_order)
    for known in (month_number, lambda label: _TWO_SAMPLES.get(label.casefold())):
        if all(found := [known(label) for label in labels]):
            return found
    numbered = [one for one in map(names.numbered, labels) if one]
    one_series = len(numbered) == len(labels) and len({stem for stem, _ in numbered}) == 1
    return [place for _, place in numbered] if one_series else None


def schedule_of(when: When, rows: np.ndarray, choices: Choices, reading: Reading) -> Schedule:
    column = when.column.take(rows)
    column.refuse(column.blank, "the cell is blank")
    wanted, labels = choices.occasion_names or [], column.values.tolist()
    is_range = len(wanted) == 1 and wanted[0].count(":") == 1
    wanted = wanted[0].split(":") if is_range else wanted
    if column.role == "date":
        labels = [from_serial(label) for label in labels]
    times = times_of(labels + wanted, choices.dates)
    if times is None and (is_range or not wanted):
        odd = next((label for label in labels if not label.isdigit()), labels[0])
        raise Error(
            f"column {column.name}: {odd!r} is no whole number or date; list the occasions in "
            "order with --occasions"
        )
    times = times or [label.casefold() for label in labels + wanted]
    own, listed_times = times[: len(labels)], times[len(labels) :]

    of_rows = np.array(own, object)[column.codes]
    hours = np.array([hour_of(label) for label in labels], float)[column.codes]
    if when.clock and np.isnan(hours).all():
        hours = np.array(clock_hours(when.clock.values.tolist()), float)[when.clock.codes[rows]]
    if isinstance(own[0], datetime.date) and not choices.period:
        of_rows = _by_night(of_rows, hours, reading)
    inside = np.ones(len(rows), bool)
    if is_range:
        inside = (of_rows >= listed_times[0]) & (of_rows <= listed_times[1])
        if not inside.any():
            raise Error(f"no row lies within --occasions {choices.occasions}")
        reading.say(f"{(~inside).sum()} rows outside the occasions left out")
    distinct = sorted(set(of_rows[inside]))
    warn_of_long_gaps(distinct, column.name, reading)
    if choices.period:
        return _by_period(of_rows, hours, inside, choices.period, reading)

    if wanted and not is_range:
        schedule = listed_times
    else:
        schedule = _whole_schedule(distinct, column, is_range, when.declared, choices, reading)
    places = {time: index for index, time in enumerate(schedule)}
    found = np.array([places.get(time, -1) for time in of_rows])
    column.refuse((found < 0) & inside, "{} is not among the occasions that --occasions gives")
    account = f"occasions {listed([str(time) for time in schedule], 5)}"
    empty = len(schedule) - len(distinct)
    reading.say(f"{account}, {empty} of them empty" if empty else account)
    return Schedule(found, within_limits(len(schedule)))


def _whole_schedule(
    distinct: list[Any],
    column: Column,
    is_range: bool,
    is_declared: bool,
    choices: Choices,
    reading: Reading,
) -> list[Any]:
    """A skipped number is an empty occasion only where the numbers plainly count occasions."""
    count = choices.occasion_count
    if count == len(distinct):
        return distinct
    if not isinstance(distinct[0], int):
        if count:
            raise Error(
                f"there are {len(distinct)} dates; to add empty occasions, list all the dates "
                "with --occasions"
            )
        return distinct
    first, last = distinct[0], distinct[-1]
    if count:
        first = first if first == 0 or last > count else 1
        return list(range(first, first + count))
    steps = np.diff(distinct)
    word = names.key(column.name)
    year = {"week": 52, "month": 12}.get(word, 365)
    if column.role in ("calendar", "month") and first + year - last < steps.max(initial=0) / 2:
        raise Error(f"column {column.name} seems to span a new year; give the order in --occasions")
    start = first if first == 0 or is_range else 1
    counts_occasions = column.role not in ("calendar", "month", "primary") and "night" not in word
    if counts_occasions and (is_declared or 3 * len(distinct) >= 2 * (last - start + 1)):
        return list(range(start, last + 1))
    if len(set(steps)) > 1 or (counts_occasions and steps.max(initial=1) > 1):
        reading.warn(
            "gap",
            f"The numbers in column {column.name} have gaps, and no empty occasions were added. "
            "If there were some, list all the occasions with --occasions.",
        )
    return distinct


def _by_night(dates: np.ndarray, hours: np.ndarray, reading: Reading) -> np.ndarray:
    """If the longest pause in the work is by day, each occasion runs on past midnight."""
    known = np.unique(hours[~np.isnan(hours)])
    if len(known) < 2:
        return dates
    pauses = np.diff(known)
    overnight = 24 + known[0] - known[-1]
    if pauses.max() <= overnight:
        return dates
    if pauses.max() < max(6, overnight + 3):
        reading.warn(
            "midnight",
            "Captures come at most hours, and each calendar day was taken as an occasion. If "
            "occasions cross midnight, add a column that numbers them; or use --period.",
        )
        return dates
    cut = known[pauses.argmax()] + pauses.max() / 2
    reading.say(f"nights that cross midnight, with days parted at {cut:.0f}:00")
    return np.where(hours < cut, dates - datetime.timedelta(1), dates)


def _by_period(
    times: np.ndarray, hours: np.ndarray, inside: np.ndarray, period: str, reading: Reading
) -> Schedule:
    """Periods start at the midnight before the first record. Whole numbers count days."""
    found = re.fullmatch(r"(\d+(?:\.\d+)?) ?(h|d|w|$)(?:ours?|ays?|eeks?)?", str(period).lower())
    if not found or not float(found[1]):
        raise Error(f"--period takes a length such as 12h, 7d or 2w, not {period!r}")
    length = float(found[1]) * _HOURS[found[2] or "d"]
    if isinstance(times[0], str) or (length % 24 and np.isnan(hours).all()):
        raise Error(f"--period {period} needs dates, and for part of a day their times too")
    days = np.array([x if isinstance(x, int) else x.toordinal() for x in times])
    elapsed = 24 * (days - days[inside].min()) + np.nan_to_num(hours)
    occasion = np.where(inside, elapsed // length, -1).astype(int)
    reading.say(f"periods of {period} from {min(times[inside])}")
    return Schedule(occasion, within_limits(int(occasion.max()) + 1))


def warn_of_long_gaps(times: list[Any], name: str, reading: Reading) -> None:
    """`times` rise. A closed population does not last a year, nor through a long break."""
    if len(times) < 2 or isinstance(times[0], str):
        return
    if isinstance(times[0], int):
        is_long = times[0] >= 1900 and times[-1] <= 2100
    else:
        gaps = sorted((later - earlier).days for earlier, later in itertools.pairwise(times))
        is_break = gaps[-1] > 60 and gaps[-1] > 5 * gaps[(len(gaps) - 1) // 2]
        is_long = sum(gaps) > 300 or is_break
    if is_long:
        reading.warn(
            "long_gap",
            f"The occasions ({name}) run from {times[0]} to {times[-1]}, over which a population "
            "is hardly closed. Fit each season apart, with --by or --occasions FIRST:LAST.",
        )
