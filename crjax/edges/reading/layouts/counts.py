"""A row for each occasion, with counts."""

import difflib
from typing import Any

import numpy as np

from crjax.edges.reading import names, schedule
from crjax.edges.reading.choices import Reading
from crjax.edges.reading.columns import UNNAMED, Column, Table, joined
from crjax.edges.reading.layouts.plan import MORE_THAN_COUNTS, Layout, Plan, Source, attempt
from crjax.types.data import Counts
from crjax.types.status import Error

Meanings = dict[str, Column]
_MEANINGS = {
    "caught": "all that were caught",
    "new": "those caught for the first time",
    "recaptured": "those recaptured",
    "released": "those returned alive and marked",
    "at_large": "the marked that were at large beforehand",
    "added": "the marks added",
    "losses": "losses on capture",
    "effort": "the effort",
}


def _weigh(source: Source) -> float:
    table, choices, *_ = source
    timed = schedule.is_timed(table, choices)
    if choices.animal or table.all_with("history"):
        return 0
    named = table.all_with("caught", "new")
    if not named and timed:
        named = table.all_with("count", "total", "frequency", "marked")
    if not named:
        return _as_populations(source) if timed else 0
    evidence = 3 + 0.5 * timed + 0.5 * bool(table.all_with("recaptured", "at_large"))
    if any(len(column.values) < len(table) for column in table.all_with("id")):
        evidence -= 2
    if all(column.binary_share == 1 for column in named) and len(table) > 10:
        evidence -= 1
    return evidence - 1.5 * (
        not timed and sum(one.binary_share > 0.8 for one in table.all_with(None)) > 1
    )


def _populations(source: Source) -> list[Column]:
    """Columns of counts under names of their own, such as those of species."""
    table, choices, *_ = source
    when = table.named(choices.occasion) if choices.occasion else None
    unknown = [one for one in table.all_with(None) if one is not when and one.name != UNNAMED]
    return [column for column in unknown if column.is_whole]


def _as_populations(source: Source) -> float:
    table, choices, _, by, stratum, *_ = source
    times = [table.named(choices.occasion)] if choices.occasion else table.all_with(*names.TIMES)
    keys = [*times, *table.all_with(*names.KEYS), *by, *filter(None, [stratum])]
    one_row_each = len(joined(keys).values) == len(table)
    return 3 if one_row_each and _populations(source) and not table.all_with("id") else 0


def _plan(source: Source) -> Plan:
    table, choices, reading, by, stratum, *_ = source
    when = _when(source)
    keys = []
    if when and not choices.pools:
        splits = [*by, *filter(None, [stratum])]
        if len(joined([when, *splits]).values) < len(table):
            keys = [one for one in table.all_with(*names.KEYS, "session") if one is not when]
            keys = [one for one in keys if len(one.values) > 1]
            # Each date is a visit of its own, if the passes start anew on it.
            if len(joined([when, *splits, *keys]).values) < len(table):
                keys += [one for one in table.all_with("date") if one is not when]
    spare = [one for one in table.all_with("site", "spot", "species") if one not in keys]
    effort = table.with_role("effort")
    extras = {"effort": effort} if effort and not np.isnan(effort.numbers).all() else {}

    if table.all_with(*names.COUNTS, "count", "total", "frequency"):
        each = {"": _meanings(table, reading)}
    else:
        each = {column.name: {"caught": column} for column in _checked_populations(source)}

    def build(rows: np.ndarray) -> Any:
        if not choices.pools:
            _check_one_population([column.take(rows) for column in spare], when, reading)
        for columns in each.values():
            if set(columns | extras) in ({"caught"}, {"new"}):
                _doubt_removals(source, next(iter(columns.values())).take(rows), when)
        rows = rows[_order(when.take(rows), source)] if when else rows

        def one(columns: Meanings) -> Counts:
            return _counts({role: column.take(rows) for role, column in (columns | extras).items()})

        if len(each) == 1:
            return one(*each.values())
        return {name: attempt(one, columns) for name, columns in each.items()}

    times = [*table.all_with("occasion", "date", "calendar"), *filter(None, [when])]
    used = dict.fromkeys(times, "the occasion")
    for columns in (*each.values(), extras):
        used |= {column: _MEANINGS[role] for role, column in columns.items()}
    return Plan(build, used, keys)


def _doubt_removals(source: Source, catches: Column, when: Column | None) -> None:
    """A lone column of counts may also say how often each person of a register was seen."""
    if source.choices.layout or source.needs == "new":
        return
    numbers = catches.numbers
    has_traits = any(
        names.is_trait(one.name) and len(one.values) > 1 for one in source.table.columns
    )
    has_many_ones = len(numbers) >= 5 and numbers.min() >= 1 and np.mean(numbers == 1) > 0.25
    is_long = len(numbers) > 30 and len(catches.values) < len(numbers) / 2
    half = len(numbers) // 2
    could_be_passes = len(numbers) <= 15 and numbers[:half].sum() > numbers[-half:].sum()
    if (has_many_ones or is_long) and (has_traits or not (when or could_be_passes)):
        raise Error(
            f"the {len(numbers)} rows could be removal catches (--layout counts), or people, with "
            f"the times that each was seen (--times {catches.name}); say which"
        )
    if not when:
        source.guess("the rows are removal catches, in their order")


def _when(source: Source) -> Column | None:
    """Dates, where they tell all rows apart, since a day's number may start anew."""
    table, choices, *_ = source
    if not schedule.is_timed(table, choices):
        return None
    dates = table.all_with("date")
    if dates and len(dates[0].values) == len(table) and not choices.occasion:
        return dates[0]
    return schedule.find_when(table, choices).column


def _checked_populations(source: Source) -> list[Column]:
    table, choices, reading, *_ = source
    columns = _populations(source)
    if not columns:
        raise Error("counts need a column named caught or new")
    is_removal = any(map(names.is_pass, [*table.names, choices.occasion or ""]))
    for column in columns:
        _refuse_misspelt(column, {})
        could_be_recaptures = column.numbers[0] == 0 and column.numbers[-1] > 0
        if could_be_recaptures and len(columns) > 1 and not (is_removal or choices.layout):
            raise Error(
                f"column {column.name} could hold recaptures. If so, name the columns caught and "
                "recaptured; if each is the catch of one species, use --layout counts"
            )
    reading.say(f"removal catches in {', '.join(column.name for column in columns)}")
    if not (is_removal or choices.layout):
        reading.warn(
            "no_recaptures_read",
            "Each column of counts was read as removals from a population of its own. If they "
            "belong together, name them caught and recaptured.",
        )
    return columns


def _check_one_population(keys: list[Column], when: Column | None, reading: Reading) -> None:
    for key in (key for key in keys if len(key.groups(allow_blank=True)[1]) > 1):
        remedy = f"use --by {key.name} or --stratum {key.name}, or --by none if they are one"
        if when is None and len(key.values) < len(key.codes):
            raise Error(f"column {key.name} holds several populations; {remedy}")
        if key.role == "site":
            reading.warn(
                "sites_joined",
                f"The rows were read as occasions of one population, though column {key.name} "
                f"varies. If they are several, {remedy}.",
            )


def _meanings(table: Table, reading: Reading) -> Meanings:
    roles = ("caught", "new", "recaptured", "released", "at_large", "added", "losses")
    found = {role: column for role in roles if (column := table.with_role(role))}
    if not {"caught", "new"} & set(found) and (
        count := table.with_role("count", "frequency", "total")
    ):
        found["caught"] = count
    _add_letters(found, table)
    for role in ("released", "at_large", "added", "losses"):
        if role in found and found[role].blank.all():
            del found[role]
    if not {"caught", "new"} & set(found):
        raise Error("counts need a column named caught or new")
    if marked := table.with_role("marked"):
        found[_meaning_of_marked(marked, found)] = marked

    for column in table.all_with(None, "count"):
        if column in found.values() or np.isnan(column.numbers).all():
            continue
        _refuse_misspelt(column, found)
        if column is table.columns[0]:
            continue
        if "recaptured" not in found and not {"caught", "new"} <= set(found):
            reading.warn(
                "no_recaptures_read",
                f"Read as removal data. If column {column.name} holds recaptures, name it "
                "recaptured; if it holds the effort, name it effort.",
                f"column {column.name} was left out, and could hold recaptures or the effort",
            )
            reading.doubted.add(column.name)
    renamed = [f"{one.name} is {role}" for role, one in found.items() if one.name.lower() != role]
    reading.say(", ".join(renamed or found))
    return found


def _refuse_misspelt(column: Column, found: Meanings) -> None:
    close = difflib.get_close_matches(names.key(column.name), names.COUNT_WORDS, 1, 0.75)
    if close and (role := names.role(close[0])) not in found:
        raise Error(f"unknown column {column.name!r}. Did you mean {role!r}? If not, remove it")


def _add_letters(found: Meanings, table: Table) -> None:
    """The letters follow Gazey and Staley beside C, and otherwise Seber and FSA."""
    letters = table.all_with("letter")
    ms, rs = ([one for one in letters if names.key(one.name) == letter] for letter in "mr")
    beside_c = "caught" in found and names.key(found["caught"].name) == "c"
    for column in ms + rs:
        if column in rs:
            meaning = "released" if "recaptured" in found else "recaptured"
            if meaning == "recaptured" and not (beside_c or "at_large" in found):
                raise Error(
                    f"column {column.name} could be recaptured or released; give it one of those "
                    "names"
                )
        elif len(ms) > 1:
            meaning = "at_large" if column.name[0] == "M" else "recaptured"
        else:
            meaning = "at_large" if "recaptured" in found or (beside_c and rs) else "recaptured"
        if meaning in found:
            raise Error(
                f"the columns {found[meaning].name} and {column.name} could each be {meaning}; "
                "rename one"
            )
        found[meaning] = column


def _meaning_of_marked(column: Column, found: Meanings) -> str:
    """ "Marked" may be the recaptured, the newly marked, or the marks at large. Values tell."""
    marked = np.nan_to_num(column.numbers)
    given = {role: np.nan_to_num(one.numbers) for role, one in found.items()}
    if "recaptured" not in given:
        fits = {"recaptured": np.any(marked == 0) or "new" in given or "at_large" in given}
    else:
        again = given["recaptured"]
        new = given["new"] if "new" in given else given["caught"] - again
        fits = {
            "added": np.all(marked <= new) and np.all(again <= np.cumsum(marked) - marked),
            "at_large": np.all(again <= marked) and not np.array_equal(marked, new),
        }
        if fits["added"] and np.any(np.diff(marked) < 0):
            fits["at_large"] = False
        # A running total that includes each row's own new marks is neither.
        if marked[0] > 0 and again[0] == 0 and np.array_equal(marked, np.cumsum(new)):
            fits["at_large"] = False
    meanings = [meaning for meaning, holds in fits.items() if holds and meaning not in found]
    if len(meanings) != 1:
        raise Error(
            f"column {column.name} could hold the recaptured, the marks added, or the marks at "
            "large beforehand; name it recaptured, added or at_large"
        )
    return meanings[0]


def _order(column: Column, source: Source) -> np.ndarray:
    """Of the rows, by a column that numbers or dates them."""
    _, choices, reading, *_ = source
    column.refuse(column.cells == "", "the cell is blank; remove the row if it holds totals")
    cells = column.cells.tolist()
    times = attempt(lambda labels: schedule.times_of(labels, choices.dates), cells)
    if isinstance(times, Error):
        times = schedule.times_of(cells, choices.dates, in_order=True)
    if times is None or column.role == "month":
        words = np.isnan(column.numbers)
        column.refuse(
            words & (words.sum() == 1 < len(words) - 1), "{} is no occasion like the others"
        )
        return np.arange(len(cells))
    order = np.argsort(times, kind="stable")
    ordered = np.array(times)[order]
    repeated = np.zeros(len(times), bool)
    repeated[order[1:]] = ordered[1:] == ordered[:-1]
    column.refuse(repeated, "occasion {} comes twice; for several sites use --by or --stratum")
    if np.any(np.diff(order) < 0):
        if column.role == "calendar" and np.sum(np.diff(times) < 0) == 1 and times[-1] < times[0]:
            reading.say(f"{column.name} starts anew, and the rows keep their order")
            return np.arange(len(cells))
        reading.say(f"rows sorted by {column.name}")
    schedule.warn_of_long_gaps(ordered.tolist(), column.name, reading)
    if isinstance(times[0], int) and column.role == "occasion" and np.ptp(times) >= len(times):
        message = f"The numbers in column {column.name} have gaps; no empty occasions were added."
        reading.warn("gap", message)
    return order


def _counts(columns: Meanings) -> Counts:
    """A blank is allowed only where it cannot matter."""
    places = np.arange(len(next(iter(columns.values())).codes))
    first, last = places == 0, places == places[-1]
    at_large = np.nan_to_num(columns["at_large"].whole(first)) if "at_large" in columns else None
    new, again = _new_and_recaptured(columns, first if at_large is None else at_large == 0)
    effort = None
    if "effort" in columns:
        effort = columns["effort"].numbers
        columns["effort"].refuse(np.isnan(effort), "the effort {} is not a number")
    if again is None:
        if at_large is not None or "added" in columns:
            raise Error("marks need the numbers recaptured too, in a column named recaptured")
        return Counts(new, effort=effort)

    caught, released = new + again, None
    dead = np.nan_to_num(columns["losses"].whole(True)) if "losses" in columns else 0 * new
    if "released" in columns:
        given = columns["released"].whole(last | (caught == 0))
        released = np.where(np.isnan(given), caught, given)
    elif dead.any():
        columns["losses"].refuse(dead > caught, "{} is more than the number caught")
        released = caught - dead
    marked = np.nan_to_num(columns["added"].whole(last)) if "added" in columns else None
    if marked is not None and at_large is None:
        columns["added"].refuse(marked > new, "{} marks were added, but fewer were unmarked")
    if marked is None or np.all((marked + dead >= new)[:-1]):
        if marked is not None and released is None and np.any((marked < new)[:-1]):
            released = marked + again
        return Counts(new, again, released, at_large, effort)
    return Counts(new, again, None, at_large, effort, np.minimum(marked, new))


def _new_and_recaptured(columns: Meanings, unmarked: np.ndarray) -> tuple[np.ndarray, Any]:
    """`unmarked` says on which occasions no marks were at large."""
    caught, new = (columns[role].whole() if role in columns else None for role in ("caught", "new"))
    if "recaptured" not in columns:
        if caught is None or new is None:
            return np.asarray(new if caught is None else caught), None
        columns["new"].refuse(new > caught, "{} is more than the number caught")
        return new, caught - new
    again = np.nan_to_num(columns["recaptured"].whole(unmarked | (caught == 0)))
    if caught is None:
        return np.asarray(new), again
    columns["recaptured"].refuse(again > caught, "{} recaptured is more than the number caught")
    if new is not None:
        columns["new"].refuse(
            new + again != caught, "{} new and the recaptured do not add up to the caught"
        )
    return caught - again, again


COUNTS = Layout("counts", "a row for each occasion", _weigh, _plan, ("occasion",), MORE_THAN_COUNTS)
