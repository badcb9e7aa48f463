"""Layouts with a row for each capture, or for each occasion."""

import difflib
from typing import Any

import numpy as np

from crjax.edges.reading import doubts, names
from crjax.edges.reading.choices import Choices, Reading, listed, within_limits
from crjax.edges.reading.dates import as_dates, from_serial, is_date
from crjax.edges.reading.table import Column, Table, number
from crjax.types.data import Counts
from crjax.types.status import Error


def _times(labels: list[str], dates: str | None) -> list[Any] | None:
    """Labels of occasions as whole numbers or dates, if they are such."""
    if all(_is_whole(label) for label in labels):
        return [int(number(label)) for label in labels]
    if any(map(is_date, labels)):
        return as_dates(labels, dates)
    found = [one for one in map(names.numbered, labels) if one]
    one_series = len(found) == len(labels) and len({stem for stem, _ in found}) == 1
    return [place for _, place in found] if one_series else None


def _is_whole(label: str) -> bool:
    return number(label) >= 0 and number(label).is_integer()


def occasion_of_each_row(
    column: Column, choices: Choices, reading: Reading
) -> tuple[np.ndarray, int]:
    """Numbered from 0; and how many occasions there are. Skipped numbers are empty occasions."""
    column.refuse(column.blank, "the cell is blank")
    wanted, labels = choices.occasion_names or [], column.values.tolist()
    if column.role == "date":
        labels = [from_serial(label) for label in labels]
    times = _times(labels + wanted, choices.dates)
    if wanted:
        times = times or [label.casefold() for label in labels + wanted]
        schedule = times[len(labels) :]
    elif times is None:
        odd = next(label for label in labels if not _is_whole(label))
        raise Error(
            f"column {column.name}: {odd!r} is no whole number or date; list the "
            "occasions in order with --occasions"
        )
    elif isinstance(times[0], int):
        starts_late = min(times) > 50 and not choices.occasion_count
        first = min(times) if min(times) == 0 or starts_late else 1
        count = within_limits(choices.occasion_count or max(times) - first + 1)
        schedule = list(range(first, first + count))
    else:
        schedule = sorted(set(times))
        if choices.occasion_count not in (None, len(schedule)):
            raise Error(
                f"there are {len(schedule)} dates; to add empty occasions, list all "
                "the dates with --occasions"
            )
    places = {time: index for index, time in enumerate(schedule)}
    found = np.array([places.get(time, -1) for time in times[: len(labels)]])[column.codes]
    column.refuse(found < 0, "{} is not among the occasions that --occasions gives")
    empty = len(schedule) - len(set(times[: len(labels)]))
    account = f"occasions {listed([str(time) for time in schedule], 5)}"
    reading.say(f"{account}, {empty} of them empty" if empty else account)
    return found, within_limits(len(schedule))


def patterns_from_events(
    animal: Column, occasion: np.ndarray, occasions: int, caught: np.ndarray
) -> np.ndarray:
    """An animal that appears twice on one occasion was caught once."""
    doubts.ids(animal)
    codes, labels = animal.groups()
    patterns = np.zeros((len(labels), within_limits(occasions, len(labels))), bool)
    patterns[codes[caught], occasion[caught]] = True
    return patterns


def count_columns(table: Table, reading: Reading) -> dict[str, Column]:
    """By meaning. The letters follow Gazey and Staley beside C, and otherwise Seber and FSA."""
    found = {role: column for role in names.COUNTS[:-1] if (column := table.with_role(role))}
    letters = [column for column in table.columns if column.role == "letter"]
    ms, rs = ([c for c in letters if names.key(c.name) == letter] for letter in "mr")
    beside_c = "caught" in found and names.key(found["caught"].name) == "c"
    for column in ms + rs:
        if column in rs:
            meaning = "recaptured" if "recaptured" not in found else "released"
            if meaning == "recaptured" and not (beside_c or "at_large" in found):
                raise Error(
                    f"column {column.name} could be recaptured or released; give "
                    "it one of those names"
                )
        elif len(ms) > 1:
            meaning = "at_large" if column.name[0] == "M" else "recaptured"
        else:
            meaning = "at_large" if "recaptured" in found or (beside_c and rs) else "recaptured"
        if meaning in found:
            raise Error(
                f"the columns {found[meaning].name} and {column.name} could each "
                f"be {meaning}; rename one"
            )
        found[meaning] = column
    for role in ("released", "at_large"):
        if role in found and found[role].blank.all():
            del found[role]
    if not {"caught", "new"} & set(found):
        raise Error("counts need a column named caught or new")

    for column in (c for c in table.columns if c.role is None and not np.isnan(c.numbers).all()):
        close = difflib.get_close_matches(names.key(column.name), names.COUNT_WORDS, 1, 0.75)
        if close and names.role(close[0]) not in found:
            raise Error(
                f"unknown column {column.name!r}. Did you mean "
                f"{names.role(close[0])!r}? If not, remove it"
            )
        if "recaptured" not in found and column is not table.columns[0]:
            reading.warn(
                "no_recaptures_read",
                f"Read as removal data. If column {column.name} holds "
                "recaptures, name it recaptured.",
            )
    if (effort := table.with_role("effort")) and len(set(effort.numbers)) > 1:
        reading.warn(
            "effort",
            "Effort varies but is not used; only a model with time effects allows for that.",
        )
    reading.say(
        ", ".join(f"{c.name} is {role}" for role, c in found.items() if c.name.lower() != role)
        or ", ".join(found)
    )
    return found


def in_order(table: Table, choices: Choices, reading: Reading) -> Table:
    """The rows by occasion, if a column numbers or dates them."""
    column = next(
        (c for role in ("date", "occasion") for c in table.columns if c.role == role), None
    )
    if column is None:
        doubts.joined_sites(table)
        return table
    column.refuse(column.cells == "", "the cell is blank; remove the row if it holds totals")
    try:
        times = _times(column.cells.tolist(), choices.dates)
    except Error:
        times = as_dates(column.cells.tolist(), choices.dates, in_order=True)
    if times is None:
        words = np.isnan(column.numbers)
        column.refuse(
            words & (words.sum() == 1 < len(words) - 1), "{} is no occasion like the others"
        )
        return table
    order = np.argsort(times, kind="stable")
    ordered = np.array(times)[order]
    repeated = np.zeros(len(times), bool)
    repeated[order[1:]] = ordered[1:] == ordered[:-1]
    column.refuse(repeated, "occasion {} comes twice; for several sites use --by or --stratum")
    if np.any(np.diff(order) < 0):
        reading.say(f"rows sorted by {column.name}")
    if (
        isinstance(times[0], int)
        and column.role == "occasion"
        and max(times) - min(times) >= len(times)
    ):
        reading.warn(
            "gap", f"The numbers in column {column.name} have gaps; no empty occasions were added."
        )
    return table.take(order)


def counts(columns: dict[str, Column]) -> Counts:
    """A blank is allowed only where it cannot matter."""
    places = np.arange(len(next(iter(columns.values())).codes))
    first, last = places == 0, places == places[-1]
    values: dict[str, Any] = {
        role: columns[role].whole() for role in ("caught", "new") if role in columns
    }
    if "at_large" in columns:
        values["at_large"] = np.nan_to_num(columns["at_large"].whole(first))
    if "recaptured" in columns:
        none_marked = values["at_large"] == 0 if "at_large" in values else first
        values["recaptured"] = np.nan_to_num(
            columns["recaptured"].whole(none_marked | (values.get("caught", 1) == 0))
        )
    elif "caught" in values and "new" in values:
        values["recaptured"] = values["caught"] - values["new"]
        columns["new"].refuse(values["recaptured"] < 0, "{} is more than the number caught")
    again = values.get("recaptured", 0)
    caught = values.pop("caught") if "caught" in values else values["new"] + again
    if "recaptured" in columns:
        columns["recaptured"].refuse(again > caught, "{} recaptured is more than the number caught")
    if "new" in values:
        columns["new"].refuse(
            values["new"] + again != caught, "{} new and the recaptured do not add up to the caught"
        )
    if "released" in columns:
        released = columns["released"].whole(last | (caught == 0))
        values["released"] = np.where(np.isnan(released), caught, released)
    return Counts(**values | {"new": caught - again})
