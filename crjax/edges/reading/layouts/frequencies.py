"""How many were caught once, twice and so on; or a row for each, with its count."""

import re

import numpy as np

from crjax.edges.reading import names
from crjax.edges.reading.choices import within_limits
from crjax.edges.reading.columns import Column
from crjax.edges.reading.layouts import series
from crjax.edges.reading.layouts.plan import Layout, Plan, Source, warn_of_repeated_ids
from crjax.edges.reading.layouts.rows import by_row
from crjax.types.data import Data, Histories, OneList
from crjax.types.status import Error

_TIMES = re.compile(
    "times(caught|captured|seen|arrested|listed)?|(n|numberof)?captures|ncaps|[kjix]"
    "|(n|no|num|number)?(of)?(appearances|contacts|arrests|apprehensions|admissions|episodes|visits"
    "|records|notifications|sightings|offences|offenses)"
)
_ANIMALS = ("f", "fk", "fj", "fi", "fx", "n", "fish", "patients", "cases", "users")


def _times(source: Source) -> Column | None:
    table, choices, *_ = source
    if choices.times:
        return table.named(choices.times)
    whole = [column for column in table.columns if column.is_whole]
    named = [one for one in whole if _TIMES.fullmatch(names.key(one.name))]
    vague = [one for one in whole if one.role in ("count", "caught", "total") or one.name == "y"]
    return next(
        iter(
            named
            or [one for one in vague if _counts_appearances(source, one)]
            or table.all_with("frequency")
        ),
        None,
    )


def _counts_appearances(source: Source, column: Column) -> bool:
    """A column named such as count may also hold the catches of a removal, or frequencies."""
    table, choices, *_ = source
    if table.all_with(*names.TIMES, "effort") or series.guess(table, choices):
        return False
    numbers = column.numbers[~column.blank]
    if any(one.role in ("frequency", "count") for one in table.columns if one is not column):
        is_first = names.key(column.name) in ("count", "counts", "y")
        return is_first and (len(set(numbers)) == len(numbers) or bool(choices.covariates))
    if choices.covariates or choices.layout:
        return True
    if table.all_with(*names.KEYS):
        return False
    # On a list ones are common, and no one has a 0.
    return len(numbers) >= (8 if table.all_with("id") else 30) and np.quantile(
        numbers, [0, 0.15]
    ).tolist() == [1, 1]


def _long(source: Source) -> tuple[Column, Column | None] | None:
    """The times caught; and the animals, unless each row is one."""
    table, choices, *_ = source
    if not (times := _times(source)):
        return None
    if choices.frequency:
        return times, None if choices.frequency.lower() == "none" else table.named(
            choices.frequency
        )
    others = [column for column in table.columns if column is not times]
    animals = [
        one
        for one in others
        if one.role in ("count", "frequency") or names.key(one.name) in _ANIMALS
    ]
    return times, next(iter(animals), None)


def _wide(source: Source) -> list[Column]:
    columns = series.guess(source.table, source.choices)
    return columns if columns and series.stem_of(columns) in ("f", "freq", "frequency") else []


def _weigh(source: Source) -> float:
    table, choices, *_ = source
    if choices.times:
        return 10
    if columns := _wide(source):
        return 6 if series.binary_share(columns) < 0.8 else 0
    if not (found := _long(source)) or table.all_with("history", "recaptured", *names.TIMES):
        return 0
    if sum(column.binary_share > 0.8 for column in table.columns if column not in found) > 1:
        return 0
    times, animals = found
    if animals:
        return 5
    is_each = table.all_with("id") or _counts_appearances(source, times)
    return (
        5
        if is_each
        and (len(names.key(times.name)) > 1 or choices.covariates)
        and times.role != "frequency"
        else 0
    )


def _plan(source: Source) -> Plan:
    table, choices, reading, *_, known = source
    occasions = choices.occasion_count
    if choices.occasion_names:
        raise Error("for capture frequencies, --occasions takes only their number")
    if occasions is None:
        reading.say("no --occasions, so there is no limit to the times")

    def of(times: np.ndarray, animals: np.ndarray, rows: np.ndarray) -> Data:
        if never := animals[times == 0].sum():
            message = f"The {never:.0f} animals that were never caught were left out."
            reading.warn("all_zero", message)
        kept = (times > 0) & (animals > 0)
        times, animals, covariates = times[kept], animals[kept], known.of_rows(rows[kept])
        if occasions is None:
            return OneList(times, animals, covariates=covariates)
        if times.max(initial=0) > occasions:
            raise Error(f"some animals were caught more often than on the {occasions} occasions")
        if not covariates:
            return Histories.from_frequencies(
                np.bincount(times.astype(int), animals, 2)[1:], occasions
            )
        patterns = np.arange(within_limits(occasions, len(times))) < times[:, None]
        return Histories(patterns, animals, timed=False, covariates=covariates)

    if not choices.times and (columns := _wide(source)):
        times = np.array(
            [place for _, place in filter(None, (names.numbered(c.name) for c in columns))]
        )
        animals = np.nan_to_num([column.whole(may_be_blank=True) for column in columns]).T

        def of_rows(rows: np.ndarray) -> Data:
            return of(np.tile(times, len(rows)), animals[rows].ravel(), np.repeat(rows, len(times)))

        if known.of_animals:
            return Plan(of_rows, columns)
        return by_row(source, lambda row: of_rows(np.array([row])), columns)
    if not (found := _long(source)):
        raise Error(
            "capture frequencies need the columns times and animals, or f1, f2 and so on; name "
            "others with --times and --frequency"
        )
    of_times, of_animals = found
    reading.say(f"{of_times.name} is the times caught")
    if of_animals:
        reading.say(f"frequencies in {of_animals.name}")
    counts = of_animals.whole() if of_animals else np.ones(len(table))
    keys = [one for one in table.all_with(*names.KEYS) if len(one.values) > 1 and not choices.pools]

    def build(rows: np.ndarray) -> Data:
        warn_of_repeated_ids(source, rows)
        return of(of_times.whole()[rows], counts[rows], rows)

    return Plan(build, [*filter(None, found)], keys)


FREQUENCIES = Layout(
    "frequencies",
    "how many were caught once, twice and so on",
    _weigh,
    _plan,
    ("occasions", "times", "frequency", "covariates"),
)
