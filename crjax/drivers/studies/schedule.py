"""Which chunks a study has, and when a design has run long enough.

With a precision, a design runs in rounds. Each ends at a checkpoint, and chunks are cut at every
checkpoint, so the point at which it stops depends on the data alone.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import chain, zip_longest
from typing import NamedTuple

from crjax.drivers.common.results import Row
from crjax.drivers.studies.blocks import BLOCK
from crjax.drivers.studies.measures import SHARES

_MOST_GROWTH = 4
"""From one round to the next, so that the last one is planned from a fair share of the data."""


class Task(NamedTuple):
    design: str
    start: int
    stop: int


def checkpoint_from(replicates: float) -> int:
    """The first with so many or more. They are whole blocks, and at most an eighth apart."""
    blocks = max(math.ceil(replicates / BLOCK), 1)
    step = 2 ** max(blocks.bit_length() - 4, 0)
    return BLOCK * step * math.ceil(blocks / step)


def shortfall(rows: list[Row], precision: Mapping[str, float]) -> float:
    """The largest (error / wanted error)^2: how many times the replicates so far are needed."""
    worst = 0.0
    for row in rows:
        for measure, wanted in precision.items():
            # A measure that does not exist, such as an infinite width, never will.
            if row.get(measure) is None:
                continue
            error = row[f"{measure}_mcse"]
            if measure in (*SHARES, "coverage_difference"):
                # A share of 0 or 1 has the error 0, however few the replicates.
                error = max(error or 0, 1 / row["replicates"])
            worst = max(worst, math.inf if error is None else (error / wanted) ** 2)
    return worst


class Schedule(NamedTuple):
    chunk_sizes: Mapping[str, int]
    """By design."""
    replicates: int
    precision: Mapping[str, float] | None

    def tasks(self, design: str, start: int, stop: int) -> Iterator[Task]:
        size = self.chunk_sizes[design]
        while start < stop:
            end = min((start // size + 1) * size, stop)
            end = min(end, checkpoint_from(start + 1)) if self.precision else end
            yield Task(design, start, end)
            start = end

    def in_turns(self, stretches: Mapping[str, range]) -> Iterator[Task]:
        """The designs take turns, so that a fault in any of them shows at once."""
        each = (self.tasks(design, own.start, own.stop) for design, own in stretches.items())
        return filter(None, chain.from_iterable(zip_longest(*each)))

    @property
    def first_round(self) -> range:
        return range(min(BLOCK, self.replicates) if self.precision else self.replicates)

    def round_after(self, done: int, rows: Callable[[], list[Row]]) -> range:
        """It is empty if the design has ended."""
        if done == self.replicates or (needed := shortfall(rows(), self.precision or {})) <= 1:
            return range(0)
        wanted = max(done * min(needed, _MOST_GROWTH), done + 1)
        return range(done, min(checkpoint_from(wanted), self.replicates))
