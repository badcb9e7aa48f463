"""How many were caught once, twice and so on; or a row for each, with its count."""

import numpy as np

from crjax.edges.reading import names
from crjax.edges.reading.choices import within_limits
from crjax.edges.reading.columns import Column
from crjax.edges.reading.layouts import appearances, series
from crjax.edges.reading.layouts.plan import Layout, Plan, Source, warn_of_repeated_ids
from crjax.edges.reading.layouts.rows import by_row
from crjax.types.data import Data, Histories, OneList
from crjax.types.status import Error


def _wide(source: Source) -> list[Column]:
    columns = series.guess(source.table, source.choices)
    return columns if columns and series.stem_of(columns) in ("f", "freq", "frequency") else []


def _weigh(source: Source) -> float:
    table, choices, *_ = source
    if choices.times:
        return 10
    if columns := _wide(source):
        return 6 if series.binary_share(columns) < 0.8 else 0
    if table.all_with("history", "recaptured", *names.TIMES):
        return 0
    found = [column for pair in appearances.readings(source) for column in pair]
    others = [one for one in table.columns if one not in found and one.role != "covariate"]
    return 5 if found and sum(column.binary_share > 0.8 for column in others) <= 1 else 0


def _plan(source: Source) -> Plan:
    (table, choices, reading, *_), known = source, source.known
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
        times, animals, covariates = (
            times[kept],
            animals[kept],
            known.of_rows(rows[kept], animals[kept]),
        )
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

        used = {
            one: f"how many were caught {j} times" for j, one in zip(times, columns, strict=True)
        }
        if known.of_animals:
            return Plan(of_rows, used)
        return by_row(source, lambda row: of_rows(np.array([row])), used)
    of_times, of_animals = appearances.settled(source)
    reading.say(f"{of_times.name} is the times caught")
    if of_animals:
        reading.say(f"frequencies in {of_animals.name}")
    counts = of_animals.whole() if of_animals else np.ones(len(table))
    keys = [one for one in table.all_with(*names.KEYS) if len(one.values) > 1 and not choices.pools]

    def build(rows: np.ndarray) -> Data:
        warn_of_repeated_ids(source, rows)
        return of(of_times.whole()[rows], counts[rows], rows)

    used = {of_times: "the times caught"} | ({of_animals: "how many"} if of_animals else {})
    if not (of_animals or choices.times or table.all_with("id")):
        source.guess(f"each row is one person, and {of_times.name} is the times seen")
    return Plan(build, used, keys, per_animal=not of_animals)


FREQUENCIES = Layout(
    "frequencies",
    "how many were caught once, twice and so on",
    _weigh,
    _plan,
    ("occasions", "times", "frequency", "covariates"),
    ("new", "recaptures"),
)
