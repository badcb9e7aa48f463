"""A row for each animal caught, without tags: removals, or batch marks such as a clipped fin."""

import numpy as np

from crjax.edges.reading import losses, names, schedule, tags
from crjax.edges.reading.choices import within_limits
from crjax.edges.reading.columns import UNNAMED, Column, Table
from crjax.edges.reading.layouts.plan import Layout, Plan, Source
from crjax.types.data import Counts, Data, Histories
from crjax.types.status import Error

_FLAGS = ("recaptured", "new", "added", "marked")
_IN_WORDS = {"r": 1, "recap": 1, "recapture": 1, "recaptured": 1, "n": 0, "new": 0, "": 0}


def _flags(table: Table) -> list[Column]:
    """Columns that say of each animal whether it had a mark, or got one."""
    named = [column for column in table.all_with(*_FLAGS) if column.binary_share == 1]
    in_words = [
        column
        for column in table.columns
        if column.role in ("recaptured", "fate", None)
        and column not in named
        and {cell.casefold() for cell in column.values} <= set(_IN_WORDS)
        and any(cell.casefold().startswith("r") for cell in column.values)
    ]
    return named + in_words


def _weigh(source: Source) -> float:
    table, choices, *_ = source
    flags = _flags(table)
    counts = [
        one for one in table.all_with(*names.COUNTS, "count", "frequency") if one not in flags
    ]
    ids = table.all_with("id")
    if counts or choices.animal or table.all_with("history"):
        return 0
    if not (flags or schedule.is_timed(table, choices)) or not all(map(tags.only_number_rows, ids)):
        return 0
    if not schedule.is_timed(table, choices):
        return 3.5 if any(flag.role == "added" for flag in flags) and len(flags) > 1 else 0
    times = [table.named(choices.occasion)] if choices.occasion else table.all_with(*names.TIMES)
    if not choices.period and not any(1 < len(one.values) < len(table) for one in times):
        return 0
    if flags:
        return 4.5
    # Unknown columns of whole numbers may be counts, and unknown repeated labels may be tags.
    unknown = [one for one in table.all_with(None) if one.name != UNNAMED]
    is_removal = any(names.is_pass(one.name) for one in times)
    return (
        3 if ids or not unknown or (is_removal and not any(one.is_whole for one in unknown)) else 1
    )


def _plan(source: Source) -> Plan:
    table, choices, reading, *_ = source
    flags = _flags(table)
    if not schedule.is_timed(table, choices):
        raise Error(
            "these look like batch marks, with a row for each animal. They need the date or the "
            "number of each sample; name its column with --occasion"
        )
    when = schedule.find_when(table, choices)
    is_removal = names.is_pass(when.column.name)
    unknown = [one.name for one in table.all_with(None) if one not in (*flags, *when.used)]
    unknown = [name for name in unknown if name != UNNAMED]
    if not (flags or is_removal or choices.layout):
        if unknown:
            raise Error(
                f"no column is known to hold tags or counts. If {' or '.join(unknown[:3])} holds "
                "tags, name it with --animal; if each row is a removal, use --layout catches"
            )
        reading.warn(
            "never_repeats",
            "No tag repeats and no column marks recaptures, so each row was read as an animal "
            "removed. If some column holds tags, name it with --animal.",
        )
    lost, of_losses = losses.lost_rows(table, reading)
    keys = [one for one in table.all_with("site", "species") if len(one.values) > 1]
    keys = [] if choices.pools else keys
    reading.say("a row for each animal" + "".join(f", flagged in {flag.name}" for flag in flags))

    def build(rows: np.ndarray) -> Data:
        # A species that one pass missed was still sought in it.
        same_visit = np.ones(len(table), bool)
        for column in (*source.by, *keys, *when.periods):
            codes, _ = column.groups()
            same_visit &= (codes == codes[rows[0]]) | (column.role == "species")
        visit = np.flatnonzero(same_visit)
        occasion, count = schedule.schedule_of(when, visit, choices, reading)
        of_occasions = source.known.of_occasions(
            count, visit[occasion >= 0], occasion[occasion >= 0]
        )
        occasion = occasion[np.searchsorted(visit, rows)]
        rows, occasion = rows[occasion >= 0], occasion[occasion >= 0]

        def total(flagged: np.ndarray) -> np.ndarray:
            return np.bincount(occasion, flagged, count)

        if source.known.of_animals or of_occasions:
            if flags:
                raise Error(
                    "covariates need tags: batch marks do not tell which captures are of one animal"
                )
            removed = np.ones(len(rows))
            return Histories(
                np.arange(within_limits(count, len(rows))) == occasion[:, None],
                removed,
                lost=removed,
                covariates=source.known.of_rows(rows),
                occasion_covariates=of_occasions,
            )
        if not flags:
            return Counts(total(np.ones(len(rows))))
        had, got = _had_and_got([flag.take(rows) for flag in flags], occasion)
        alive = ~lost[rows]
        new, recaptured = total(~had), total(had)
        if not total(~had & ~got & alive)[:-1].any():
            return Counts(new, recaptured, total(alive) if lost.any() else None)
        change = total(~had & got & alive) - total(had & ~alive)
        return Counts(
            new, recaptured, at_large=np.cumsum(change) - change, marked=total(~had & got)
        )

    used = dict.fromkeys(when.used, "the occasion") | dict.fromkeys(of_losses, "losses on capture")
    used |= dict.fromkeys(flags, "whether the animal had a mark, or got one")
    return Plan(build, used, [*keys, *when.periods], per_animal=True)


def _had_and_got(flags: list[Column], occasion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each animal had a mark when caught, and whether it had one when it was let go."""
    had, got = None, np.ones(len(occasion), bool)
    first = occasion == occasion.min()
    for flag in sorted(flags, key=lambda flag: flag.role in ("added", "marked")):
        flag.refuse_errors()
        raised = flag.flags == 1
        if flag.binary_share < 1:
            raised = np.array([_IN_WORDS.get(x.casefold(), 0) for x in flag.values], bool)[
                flag.codes
            ]
        if flag.role not in ("added", "marked"):
            had = ~raised if flag.role == "new" else raised
        elif had is not None:
            got = raised
        elif not raised[first].any():
            had = raised
        elif occasion.max() == occasion.min() + 1:
            had, got = raised & ~first, raised
        else:
            raise Error(
                f"with batch marks, column {flag.name} could mean that an animal had a mark or "
                "that it got one; add a column named recaptured"
            )
    assert had is not None
    return had, got


CATCHES = Layout(
    "catches",
    "a row for each animal caught, without tags",
    _weigh,
    _plan,
    ("occasions", "occasion", "period", "covariates", "occasion_covariates"),
    ("times", "lists"),
)
