"""Layouts with a column for each occasion, or a string of them: histories, and removal sites."""

import re
from collections import defaultdict
from typing import Any

import numpy as np

from crjax.edges.reading import names
from crjax.edges.reading.choices import Choices, Reading, listed, within_limits
from crjax.edges.reading.dates import as_dates, is_date
from crjax.edges.reading.table import Column, Table
from crjax.types.data import Counts, Histories
from crjax.types.status import Error

_MOSTLY = 0.8


def _chosen(table: Table, wanted: list[str]) -> list[Column]:
    if len(wanted) == 1 and ":" in wanted[0]:
        first, last = (table.columns.index(table.named(name)) for name in wanted[0].split(":", 1))
        chosen = table.columns[first : last + 1]
    else:
        chosen = [table.named(name) for name in wanted]
    if not chosen or len(set(chosen)) < len(chosen):
        raise Error("--occasions must name each column once, and a range must run left to right")
    return chosen


def series(table: Table, choices: Choices, reading: Reading) -> list[Column]:
    """The columns that options name as occasions, or that are numbered or dated in a series."""
    if wanted := choices.occasion_names:
        return _chosen(table, wanted)
    families: dict[str, list[tuple[Any, Column]]] = defaultdict(list)
    for column in table.columns if table.headed else ():
        if is_date(column.name):
            families["dates"].append((0, column))
        elif found := names.numbered(column.name):
            stem, place = found
            has_numbers = not np.isnan(column.numbers[~column.blank]).all()
            if (column.role is None and has_numbers) or column.blank.all():
                families[stem].append((place, column))
    usable = [family for family in families.values() if len(family) > 1]
    binary = [family for family in usable if np.mean([c.binary_share for _, c in family]) > _MOSTLY]
    if len(usable := binary or usable) > 1:
        raise Error(
            "the occasions could be "
            f"{' or '.join(listed([c.name for _, c in f], 4) for f in usable)}; "
            "name them with --occasions"
        )
    if not usable:
        return []
    places, columns = zip(*usable[0], strict=True)
    if usable[0] is families.get("dates"):
        places = tuple(as_dates([column.name for column in columns], choices.dates, in_order=True))
    elif max(places) - min(places) >= len(places):
        reading.warn(
            "gap",
            f"The numbers of {listed([c.name for c in columns])} have gaps; no "
            "empty occasions were added.",
        )
    if len(set(places)) < len(places):
        raise Error(f"two columns of {listed([c.name for c in columns])} name the same occasion")
    return [columns[index] for index in np.argsort(places)]


def _is_row_total(column: Column, others: list[Column]) -> bool:
    return len(others) > 1 and np.array_equal(
        column.numbers, sum(other.numbers for other in others)
    )


def occasion_columns(
    table: Table, found: list[Column], choices: Choices, reading: Reading
) -> list[Column]:
    """The series, or else every 0/1 column whose name means nothing else."""
    free = [
        c
        for c in table.columns
        if c.role in (None, "letter", "occasion", "detected", "caught", "new", "recaptured")
        and c.name != "(unnamed)"
        and c.name != choices.frequency
    ]
    binary = [
        c for c in free if c.binary_share > _MOSTLY or (c.binary_share >= 0.5 and len(table) < 10)
    ]
    binary = [
        c
        for c in binary
        if not (
            c.numbers.max() > 1 and _is_row_total(c, [other for other in binary if other is not c])
        )
    ]
    if found:
        if choices.occasion_names is None and (
            others := [c.name for c in binary if c not in found]
        ):
            reading.warn(
                "binary_left_out",
                f"The 0/1 columns {listed(others)} were not taken as occasions. If "
                "they are, use --occasions.",
            )
        return found
    if len(binary) < 2:
        raise Error(
            "cannot tell the layout from the columns "
            f"{listed([c.name for c in table.columns])}. It needs 0/1 "
            "columns, ch, animal and occasion, or caught and recaptured; see "
            "--layout and --occasions"
        )
    span = table.columns[table.columns.index(binary[0]) : table.columns.index(binary[-1]) + 1]
    binary = [c for c in span if c in binary or (c in free and c.binary_share >= 0.5)]
    if table.headed:
        reading.warn(
            "occasions_guessed",
            f"All of the 0/1 columns {listed([c.name for c in binary])} were taken as occasions. "
            "If one is not, use --occasions.",
        )
    return binary


def patterns_from_columns(columns: list[Column]) -> np.ndarray:
    within_limits(len(columns), len(columns[0].codes))
    for column in columns:
        column.refuse(
            column.blank,
            "the cell is blank. Write 0 if the animal was not caught; if the column is no "
            "occasion, name those that are with --occasions",
        )
        column.refuse(
            ~np.isin(column.numbers, (0, 1)),
            "{} is neither 0 nor 1. If the column is no occasion, name those that are with "
            "--occasions; for removal catches use --layout sites",
        )
    return np.array([column.numbers == 1 for column in columns]).T


def patterns_from_strings(column: Column, occasions: int | None) -> np.ndarray:
    strings = [re.sub(r"[.,]0$| ", "", cell) for cell in column.values]
    column.refuse(column.cells == "", "the cell is blank")
    rounded = np.array([bool(re.fullmatch(r"[\d.,]+[eE]\+?\d+", cell)) for cell in strings])
    column.refuse(
        rounded[column.codes],
        "{} was rounded to a number by a spreadsheet; store the histories as text",
    )
    wrong = np.array([not re.fullmatch("[01]+", cell) for cell in strings])
    column.refuse(
        wrong[column.codes],
        "the history {} holds more than 0 and 1. Dots and further states "
        "belong to other kinds of model",
    )
    lengths = np.array([len(cell) for cell in strings])
    width = within_limits(occasions or lengths.max(), len(column.codes))
    column.refuse((lengths > width)[column.codes], f"{{}} is longer than {width} occasions")
    if occasions is None:
        column.refuse(
            (lengths < width)[column.codes],
            f"{{}} is shorter than the longest history. If a spreadsheet dropped leading zeros, "
            f"restore them with --occasions {width}",
        )
    digits = np.frombuffer("".join(cell.zfill(width) for cell in strings).encode(), np.uint8)
    return (digits.reshape(-1, width) == ord("1"))[column.codes]


def frequency_column(
    table: Table, patterns: np.ndarray, used: list[Column], choices: Choices
) -> Column | None:
    if choices.frequency is not None:
        return None if choices.frequency.lower() == "none" else table.named(choices.frequency)
    if found := table.with_role("frequency"):
        return found
    has_ids = table.with_role("id") is not None
    all_differ = len({row.tobytes() for row in patterns[:5000]}) == len(patterns)
    for column in (c for c in table.columns if c not in used):
        numbers, key = column.numbers, names.key(column.name)
        if np.array_equal(numbers, patterns.sum(1)) or not np.all(numbers == np.floor(numbers)):
            continue
        named = key in ("count", "n", "number", "animals")
        if named and not has_ids:
            return column
        counts_up = np.all(np.diff(numbers) == 1) and len(numbers) > 2
        by_group = key in ("male", "female", "adult", "juvenile") and numbers.max() > 1
        unknown = not has_ids and (
            column.role in ("total", "caught") or (column.role is None and all_differ)
        )
        if not counts_up and (unknown or (all_differ and (named or by_group))):
            raise Error(
                f"column {column.name} may count the animals with each history; settle it with "
                f"--frequency {column.name} or --frequency none"
            )
    return None


def histories(patterns: np.ndarray, frequencies: np.ndarray, reading: Reading) -> Histories:
    """A negative frequency counts animals that were not released after their last capture."""
    caught = patterns.any(1)
    if never := abs(frequencies[~caught]).sum():
        reading.warn(
            "all_zero",
            f"All-zero histories were left out ({never:.0f} in all): such "
            "animals were never caught.",
        )
    rows = caught & (frequencies != 0)
    lost = np.maximum(-frequencies[rows], 0)
    if lost.any():
        reading.say(f"{lost.sum():.0f} lost on capture")
    return Histories(patterns[rows], abs(frequencies[rows]), lost if lost.any() else None)


def are_catches(table: Table, columns: list[Column]) -> bool:
    """Whether a series holds counts by site, and not histories with a fault."""
    stem, _ = names.numbered(columns[0].name) or ("", 0)
    stem = stem.removesuffix(" in words")
    named = (
        stem in ("pass", "catch", "removal", "run", "sweep", "haul")
        or table.with_role("site") is not None
    )
    share = float(np.mean([column.binary_share for column in columns]))
    if table.with_role("id"):
        return False
    if named:
        return share < 0.6
    return share < 0.4 and len(table) == 1


def sites(table: Table, columns: list[Column], labels: list[Column]) -> dict[str, Counts | Error]:
    """Blank cells at the end of a row are passes that were not made."""
    found: dict[str, Counts | Error] = {}
    blanks = np.array([column.blank for column in columns]).T
    for row in range(len(table)):
        label = " ".join(filter(None, (column.values[column.codes[row]] for column in labels)))
        if not label or label in found:
            label = f"{label} (row {columns[0].lines[row]})".strip()
        made = len(columns) - np.argmin(blanks[row, ::-1])
        try:
            found[label] = Counts(
                [column.take(np.array([row])).whole()[0] for column in columns[:made]]
            )
        except Error as problem:
            found[label] = problem
    return found
