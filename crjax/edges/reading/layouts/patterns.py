"""From columns of marks, or strings of 0 and 1, to histories."""

import re
from collections.abc import Callable

import numpy as np

from crjax.edges.reading.choices import Reading, within_limits
from crjax.edges.reading.columns import Column
from crjax.types.covariates import Covariates
from crjax.types.data import Histories
from crjax.types.status import Error


def from_columns(columns: list[Column]) -> np.ndarray:
    """Where only captures are written down, an empty cell is a miss."""
    within_limits(len(columns), len(columns[0].codes))
    only_captures = not any(np.any(column.flags == 0) for column in columns)
    for column in columns:
        is_miss = np.isin(column.values, ("", "-"))[column.codes] & only_captures
        column.refuse(
            column.blank & ~is_miss,
            "the cell is blank. Write 0 if the animal was not caught; if the column is no "
            "occasion, name those that are with --occasions",
        )
        column.refuse(
            ~np.isin(column.flags, (0, 1)) & ~is_miss,
            "{} is neither 0 nor 1. If the column is no occasion, name those that are with "
            "--occasions; for removal catches use --layout sites",
        )
    return np.array([column.flags == 1 for column in columns]).T


def from_strings(
    column: Column, occasions: int | None, reading: Reading, may_be_numbers: bool = True
) -> np.ndarray:
    """Histories that were saved as numbers all end in .0, and none starts with 0.

    Any other dot is MARK's, for an occasion without sampling.
    """
    strings = [cell.replace(" ", "") for cell in column.values]
    keeps_zeros = any(re.match(r"0[01.]", cell) and cell != "0.0" for cell in strings)
    if may_be_numbers and all(re.fullmatch(r"(1[01]*|0)[.,]0|", cell) for cell in strings):
        strings = [cell[:-2] for cell in strings]
    column.refuse(column.cells == "", "the cell is blank")
    rounded = np.array([bool(re.fullmatch(r"[\d.,]+[eE]\+?\d+", cell)) for cell in strings])
    column.refuse(
        rounded[column.codes],
        "{} was rounded to a number by a spreadsheet; store the histories as text",
    )
    wrong = np.array([not re.fullmatch("[01]+", cell) for cell in strings])
    column.refuse(
        wrong[column.codes],
        "the history {} holds more than 0 and 1. Dots and further states belong to other kinds of "
        "model",
    )
    lengths = np.array([len(cell) for cell in strings])
    width = within_limits(occasions or lengths.max(), len(column.codes))
    column.refuse((lengths > width)[column.codes], f"{{}} is longer than {width} occasions")
    if occasions is None:
        remedy = f"If a spreadsheet dropped leading zeros, restore them with --occasions {width}"
        column.refuse(
            (lengths < width)[column.codes],
            "{} is shorter than the longest history. "
            + ("Others keep their leading zeros, so a digit is missing" if keeps_zeros else remedy),
        )
    elif keeps_zeros and (short := np.flatnonzero((lengths < width)[column.codes])).size:
        reading.warn(
            "history_padded",
            f"Zeros were put in front of {len(short)} short histories, the first in row "
            f"{column.lines[short[0]]}. But others have kept their leading zeros, so a digit may "
            "be missing elsewhere. Check them.",
        )
    digits = np.frombuffer("".join(cell.zfill(width) for cell in strings).encode(), np.uint8)
    return (digits.reshape(-1, width) == ord("1"))[column.codes]


def refuse_live_and_dead(patterns: np.ndarray, animals: float, least: int = 15) -> None:
    """MARK writes survival data as a pair of digits, live and dead, for each interval.

    Fewer than the `least` animals may look so by chance.
    """
    if patterns.shape[1] % 2 or patterns.shape[1] < 4 or animals < least:
        return
    patterns = patterns[patterns.any(1)]
    live, dead = patterns[:, ::2], patterns[:, 1::2]
    after_death = np.cumsum(dead, 1) > dead
    before_marking = np.cumsum(live, 1) == 0
    if not dead.any() or np.any((live | dead) & after_death) or np.any(dead & before_marking):
        return
    kind = (
        "known-fate data"
        if np.all(live >= dead) and live.sum(1).max() > 1
        else "dead-recovery data"
    )
    raise Error(
        f"these look like {kind}, with a live and a dead digit for each interval. They tell "
        "survival, not the size of a population. If they are captures, use --layout histories"
    )


def histories(
    patterns: np.ndarray,
    frequencies: np.ndarray,
    reading: Reading,
    lists: tuple[str, ...] = (),
    covariates: Callable[[np.ndarray, np.ndarray], Covariates | None] = lambda *_: None,
    of_occasions: Covariates | None = None,
) -> Histories:
    """A negative frequency counts animals that were not released after their last capture."""
    caught = patterns.any(1)
    if never := abs(frequencies[~caught]).sum():
        reading.warn(
            "all_zero",
            f"All-zero histories were left out ({never:.0f} in all), as animals never caught.",
        )
    rows = caught & (frequencies != 0)
    lost = np.maximum(-frequencies[rows], 0)
    if lost.any():
        reading.say(f"{lost.sum():.0f} lost on capture")
    return Histories(
        patterns[rows],
        abs(frequencies[rows]),
        lost if lost.any() else None,
        lists=lists,
        covariates=covariates(np.flatnonzero(rows), abs(frequencies[rows])),
        occasion_covariates=of_occasions,
    )
