"""A row for each capture of a tagged animal."""

import datetime

import numpy as np

from crjax.edges.reading import losses, schedule, tags
from crjax.edges.reading.choices import Choices, Reading, listed, within_limits
from crjax.edges.reading.columns import Column, is_blank
from crjax.edges.reading.layouts import patterns, series
from crjax.edges.reading.layouts.plan import Layout, Plan, Source, attempt
from crjax.types.data import Data
from crjax.types.status import Error


def _weigh(source: Source) -> float:
    table, choices, *_ = source
    if choices.animal and (choices.occasion or choices.period):
        return 10
    ids = [table.named(choices.animal)] if choices.animal else table.all_with("id")
    if not (ids and schedule.is_timed(table, choices)):
        return 0
    distinct = min(map(tags.count_distinct, ids))
    if distinct < len(table):
        # A few repeats may be faults in a table of histories.
        return 5 if distinct < 0.9 * len(table) else 4
    return 1.5 if all(map(tags.only_number_rows, ids)) else 3


def _plan(source: Source) -> Plan:
    table, choices, reading, by, *_ = source
    tagged = tags.find_tags(table, choices)
    if tagged is None:
        raise Error("events need a column named animal or tag; name it with --animal")
    when = schedule.find_when(table, choices)
    _refuse_histories_in_rows(source, when.column)
    others = tags.other_tags(table, tagged)
    for column, what in [(tagged, "an animal's id"), (when.column, "the occasion")]:
        if (
            tags.count_distinct(column) == len(table) > 5
            and column.role != "date"
            and not choices.period
        ):
            message = f"No value of column {column.name} repeats. Is it really {what}?"
            reading.warn("never_repeats", message)

    for column in table.all_with(None):
        given = [cell for cell in column.values if not is_blank(cell)]
        is_sparse = column not in (tagged, *others) and column.blank.mean() > 0.5
        if is_sparse and column.binary_share < 1 and given and np.isin(given, tagged.values).all():
            reading.warn(
                "unused_column",
                f"Column {column.name} holds tags, and was not used. If they were replaced, name "
                "it old_tag or new_tag.",
                f"column {column.name} holds tags, and was left out",
            )
            reading.doubted.add(column.name)

    lost, of_losses = losses.lost_rows(table, reading)
    if np.any(when.column.numbers < 0):
        reading.say("a negative occasion is a loss, as in secr")
        lost |= when.column.numbers < 0
        when = when._replace(
            column=when.column.rewritten([x.lstrip("-") for x in when.column.values])
        )
    used = dict.fromkeys(when.used, "the occasion") | {tagged: "the animal's tag"}
    used |= dict.fromkeys(others, "another tag") | dict.fromkeys(of_losses, "losses on capture")
    caught = np.ones(len(table), bool)
    outcome = table.with_role("caught", "detected")
    if outcome and not np.isnan(outcome.flags).all():
        used[outcome] = "whether the animal was caught"
        outcome.refuse_errors()
        caught = outcome.flags > 0 if outcome.binary_share == 1 else outcome.whole() > 0
        reading.say(f"rows where {outcome.name} is 0 are no captures")
    if (is_placeholder := tagged.cells == "NONE").any():
        reading.say("NONE marks an occasion without captures, as in secr")
        caught &= ~is_placeholder
        when = when._replace(declared=True)

    # Separate data sets keep their own schedules; strata share one.
    every_row = np.arange(len(table))
    shared = None if by or when.periods else schedule.schedule_of(when, every_row, choices, reading)

    def build(rows: np.ndarray) -> Data:
        occasion, count = shared or schedule.schedule_of(when, rows, choices, reading)
        occasion = occasion[rows] if shared else occasion
        # Strata share their occasions, and so what is known of those.
        dated, day = (every_row, shared[0]) if shared else (rows, occasion)
        of_occasions = source.known.of_occasions(count, dated[day >= 0], day[day >= 0])
        kept = caught[rows] & (occasion >= 0)
        rows, occasion = rows[kept], occasion[kept]
        if not len(rows):
            raise Error("no animal was caught")
        spare = [column.take(rows) for column in table.columns if column not in used]
        own = tagged.take(rows)
        animal = tags.animals_of(own, [other.take(rows) for other in others], occasion, reading)
        if not choices.pools:
            tags.check_reuse(spare, animal, occasion, reading)
        _check_dates(spare, choices.dates, reading)

        known = animal >= 0
        found = np.zeros((animal.max() + 1, within_limits(count, animal.max() + 1)), bool)
        found[animal[known], occasion[known]] = True
        last = count - 1 - found[:, ::-1].argmax(1)
        died = lost[rows] & known
        if died.any():
            own.refuse(died & (occasion < last[animal]), "{} was lost here, yet is caught later")
        signs = np.where(np.isin(np.arange(len(found)), animal[died]), -1.0, 1.0)
        in_time = np.flatnonzero(known)[np.argsort(occasion[known], kind="stable")]
        _, numbered = np.unique(animal[in_time], return_inverse=True)
        each = source.known.of_tagged(rows[in_time], numbered, tagged)
        return patterns.histories(found, signs, reading, (), lambda *_: each, of_occasions)

    return Plan(build, used, when.periods, labels=[tagged, *others], per_animal=True)


def _refuse_histories_in_rows(source: Source, when: Column) -> None:
    """Beside a tag and a survey, each row may hold the animal's whole history in that survey."""
    table, choices, *_ = source
    columns = series.guess(table, Choices())
    if choices.layout or choices.occasion or not columns or series.binary_share(columns) < 1:
        return
    if np.mean(sum(column.flags == 1 for column in columns) > 0) > series.MOSTLY:
        raise Error(
            f"the table could hold a history in {listed([one.name for one in columns], 4)} for "
            f"each {when.name} (--by {when.name}), or one capture in each row, with each "
            f"{when.name} as an occasion (--layout events); say which"
        )


def _check_dates(columns: list[Column], order: str | None, reading: Reading) -> None:
    """Dates beside numbered occasions may show that those span several seasons."""
    for column in (one for one in columns if one.role == "date"):
        dates = attempt(lambda cells: schedule.times_of(cells, order), column.values.tolist())
        if isinstance(dates, list) and isinstance(dates[0], datetime.date):
            schedule.warn_of_long_gaps(sorted(set(dates)), column.name, reading)


EVENTS = Layout(
    "events",
    "a row for each capture of a tagged animal",
    _weigh,
    _plan,
    ("occasions", "animal", "occasion", "period", "covariates", "occasion_covariates"),
)
