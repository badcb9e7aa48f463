"""A row for each population, with its two samples."""

import re

import numpy as np

from crjax.edges.reading import names, schedule
from crjax.edges.reading.choices import listed
from crjax.edges.reading.columns import Column, Table, joined
from crjax.edges.reading.layouts.plan import MORE_THAN_COUNTS, Layout, Plan, Source
from crjax.edges.reading.layouts.rows import by_row, count_in, plain_counts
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
_MARKED = r"\b(mark|tag|clip|ring|band)"
_OVERLAP = (
    r"both|overlap|re-?ca|resight|again|already|previous|common|match|twice",
    rf"\b(with|had|bearing|carrying|of which|of these|of those) .*{_MARKED}",
    rf"^(?!.*\b(first|1st)\b)(?=.*{_MARKED})(?=.*\b(second|2nd|later|in (the )?(catch|sample)))",
)
"""Words for those in both samples, the plainest first."""
_WITHOUT_OVERLAP = r"\b(only|just|un-?(marked|tagged|clipped)|without|not|new)\b"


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


def _words(column: Column) -> str:
    return re.sub(r"[_.]", " ", column.name.casefold())


def _in_plain_words(table: Table) -> list[Column]:
    """Of three counts, one heading tells of the overlap. The others may come in either order."""
    columns = plain_counts(table)
    for pattern in _OVERLAP if len(columns) == 3 else ():
        if len(both := [one for one in columns if re.search(pattern, _words(one))]) == 1:
            others = [one for one in columns if one not in both]
            others.sort(key=lambda one: not re.search(f"{_MARKED}|first|1st", _words(one)))
            return others + both
    return []


def refuse_three_counts(table: Table) -> None:
    if len(columns := plain_counts(table)) == 3 and len(table) == 1:
        raise Error(
            f"the counts {listed([one.name for one in columns])} could be the marked, the caught "
            "and the recaptured (--layout samples), or removal catches (--layout sites); say which"
        )


def _weigh_samples(source: Source) -> float:
    table, choices, _, by, stratum, *_ = source
    if not (columns := _samples(table)):
        labels = [*by, *filter(None, [stratum]), *(x for x in table.columns if not x.is_numeric)]
        stand_apart = len(table) == 1 or (labels and len(joined(labels).values) == len(table))
        is_timed = table.all_with("occasion", "date", "calendar") or choices.occasion
        return 6 if _in_plain_words(table) and stand_apart and not is_timed else 0
    if all(one.binary_share == 1 for one in columns):
        return 0
    marked, caught, again = (np.nan_to_num(column.numbers) for column in columns)
    if names.key(columns[0].name) == "n1" or columns[1].role not in ("caught", "total"):
        return 6
    occasions = table.all_with("occasion", "date", "calendar") or choices.occasion
    keys = [*by, *filter(None, [stratum]), *table.all_with(*names.KEYS)]
    keys += [one for one in table.all_with(None, "covariate", "id") if not one.is_numeric]
    keys = [column for column in keys if not column.blank.all()]
    # Among named populations, an impossible row fails alone. Otherwise it shows other counts.
    impossible = (marked <= 0) | (again > marked)
    may_fail_alone = keys and not occasions and not (marked[0] == 0 and again[0] == 0)
    if impossible.mean() > (0.5 if may_fail_alone else 0):
        return 0
    if len(table) == 1:
        return 0 if columns[0].role == "at_large" or occasions else 6
    if keys and len(joined(keys).values) == len(table):
        return 6
    if impossible.any():
        return 0
    if occasions or keys or columns[0].role == "at_large" or schedule.is_timed(table, choices):
        return 0
    # Marks at large can rise only by the animals that were new.
    rises = np.diff(marked)
    could_be_occasions = np.all((rises >= 0) & (rises <= (caught - again)[:-1])) or again[0] == 0
    return 0 if could_be_occasions else 3.5


def _plan_samples(source: Source) -> Plan:
    table = source.table
    named = _samples(table)
    if len(columns := named or _in_plain_words(table) or plain_counts(table)) != 3:
        raise Error("two samples need the columns marked, caught and recaptured, or n1, n2 and m2")
    first, second, both = columns
    apart = [
        not named and bool(re.search(_WITHOUT_OVERLAP, _words(one))) for one in (first, second)
    ]
    used = {
        first: "those in the first sample alone" if apart[0] else "marked",
        second: "those in the second sample alone" if apart[1] else "caught",
        both: "recaptured",
    }
    source.reading.say(", ".join(f"{column.name} is {meaning}" for column, meaning in used.items()))
    if not named and not source.choices.layout:
        included = "not among" if all(apart) else "among" if not any(apart) else "among one of"
        source.reading.guess(
            f"{both.name} counts those in both samples, {included} the other counts"
        )

    def make(row: int) -> Data:
        marked, caught, again = (count_in(column, row) for column in columns)
        marked, caught = marked + apart[0] * again, caught + apart[1] * again
        for limit, what in [(marked, "marked"), (caught, "caught")]:
            message = f"{{}} were recaptured, but only {limit:.0f} were {what}"
            both.take(np.array([row])).refuse(np.array([again > limit]), message)
        return Counts([marked, caught - again], [0, again])

    return by_row(source, make, used)


SAMPLES = Layout(
    "samples",
    "a row for each population, with two samples",
    _weigh_samples,
    _plan_samples,
    fails=MORE_THAN_COUNTS,
)
