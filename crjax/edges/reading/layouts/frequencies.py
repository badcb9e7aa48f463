"""How many animals were caught once, twice and so on."""

import numpy as np

from crjax.edges.reading import names
from crjax.edges.reading.columns import Column, Table
from crjax.edges.reading.layouts import series
from crjax.edges.reading.layouts.plan import Layout, Plan, Source
from crjax.edges.reading.layouts.rows import by_row
from crjax.types.data import Data, Histories
from crjax.types.status import Error

_TIMES = (
    "times timescaught timescaptured timesseen ncaptures ncaps numberofcaptures captures k j i x"
)
_ANIMALS = ("f", "fk", "fj", "fi", "fx", "n", "fish")


def _long(table: Table) -> tuple[Column, Column | None] | None:
    """The times caught; and the animals, unless each row is one."""
    times = [one for one in table.columns if names.key(one.name) in _TIMES.split() and one.is_whole]
    times = times or table.all_with("frequency")
    others = [column for column in table.columns if column not in times[:1]]
    animals = [
        one
        for one in others
        if one.role in ("count", "frequency") or names.key(one.name) in _ANIMALS
    ]
    if not times or not (animals or table.all_with("id")):
        return None
    return times[0], next(iter(animals), None)


def _wide(source: Source) -> list[Column]:
    columns = series.guess(source.table, source.choices)
    return columns if columns and series.stem_of(columns) in ("f", "freq", "frequency") else []


def _weigh(source: Source) -> float:
    table, *_ = source
    if columns := _wide(source):
        return 6 if series.binary_share(columns) < 0.8 else 0
    if not (found := _long(table)) or table.all_with("history", "recaptured", *names.TIMES):
        return 0
    if sum(column.binary_share > 0.8 for column in table.columns if column not in found) > 1:
        return 0
    times, animals = found
    return 5 if animals or (len(names.key(times.name)) > 1 and times.role != "frequency") else 0


def _plan(source: Source) -> Plan:
    table, choices, reading, *_ = source
    occasions = choices.occasion_count
    if occasions is None:
        raise Error(
            "capture frequencies do not tell the number of occasions; give it with --occasions"
        )

    def of(times: np.ndarray, animals: np.ndarray) -> Data:
        if times[animals > 0].max(initial=0) > occasions:
            raise Error(f"some animals were caught more often than on the {occasions} occasions")
        never, *caught = np.bincount(np.minimum(times, occasions).astype(int), animals, 2)
        if never:
            reading.warn(
                "all_zero", f"The {never:.0f} animals that were never caught were left out."
            )
        return Histories.from_frequencies(caught, occasions)

    if columns := _wide(source):
        times = np.array(
            [place for _, place in filter(None, (names.numbered(c.name) for c in columns))]
        )
        animals = np.nan_to_num([column.whole(may_be_blank=True) for column in columns]).T
        return by_row(source, lambda row: of(times, animals[row]), columns)
    if not (found := _long(table)):
        raise Error("capture frequencies need the columns times and animals, or f1, f2 and so on")
    of_times, of_animals = found
    reading.say(f"{of_times.name} is the times caught")
    counts = of_animals.whole() if of_animals else np.ones(len(table))
    keys = [one for one in table.all_with(*names.KEYS) if len(one.values) > 1 and not choices.pools]
    return Plan(lambda rows: of(of_times.whole()[rows], counts[rows]), [*filter(None, found)], keys)


FREQUENCIES = Layout(
    "frequencies", "how many were caught once, twice and so on", _weigh, _plan, ("occasions",)
)
