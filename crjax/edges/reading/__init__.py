"""Read capture data as people have it, and say what was read."""

import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from crjax.drivers.common.arguments import located, look_up
from crjax.drivers.common.data import checked
from crjax.drivers.common.provenance import remember
from crjax.drivers.common.results import printable
from crjax.edges.datasets import DATASETS
from crjax.edges.reading.choices import Choices, Reading
from crjax.types.data import Data
from crjax.types.status import Error


def read(
    source: Any,
    *,
    layout: str | None = None,
    occasions: Any = None,
    frequency: str | None = None,
    stratum: str | None = None,
    by: str | Sequence[str] | None = None,
    groups: int | None = None,
    dates: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    quiet: bool = False,
    animal: str | None = None,
    occasion: str | None = None,
    period: str | None = None,
    times: str | None = None,
    covariates: str | Sequence[str] | None = None,
    occasion_covariates: Any = None,
    ignore: str | Sequence[str] | None = None,
) -> Any:
    """Read a CSV, TSV, xlsx, ods, Parquet or MARK file, a data frame, an array, or bundled data.

    It returns `Counts`, `Histories`, `OneList` or `Strata`. With `by`, or for one site to a row, it
    returns a dict of those for `fit_each`, in which a site that could not be read has its `Error`.
    The options settle what a file leaves open; an error names the one that is needed. A fit of
    what it returns repeats its warnings, and states any guess that the reading rests on.

    Args:
        layout: "histories", "lists", "events", "catches", "counts", "samples", "sites" or
            "frequencies".
        occasions: how many there are, or their columns or dates in order, or "FIRST:LAST".
        frequency: the column that counts the animals with each history, or "none".
        stratum: the column of strata, if it has another name.
        by: columns whose values are separate data sets, or "none"; for a MARK file, "group".
        groups: how many a MARK file has.
        dates: "dmy", "mdy" or "ymd"; for such as Jun-22, "md" or "my".
        sheet: of a workbook.
        encoding: of a text file that is not Unicode.
        quiet: do not say on stderr what was read. Warnings are still raised.
        animal, occasion: the columns of tags, and of occasions or dates, if they have other names.
        period: the length of an occasion, such as "7d", for records with a time stamp.
        times: for one list, the column that counts appearances, if it has another name.
        covariates: the columns of the animals' covariates, such as "sex,weight,site:category".
        occasion_covariates: those of the occasions, a file with a row for each, or a dict.
        ignore: columns that look like data for the model, and are not.
    """
    of_file = layout, occasions, frequency, stratum, by, groups, dates, sheet, encoding
    of_columns = animal, occasion, period, times, covariates, occasion_covariates, ignore
    reading = read_source(source, Choices(*of_file, *of_columns))
    for part in reading.data.values() if isinstance(reading.data, dict) else ():
        remember(part, reading.provenance)
    if not quiet and reading.layout != "bundled":
        print(printable(reading.account()), file=sys.stderr)
    for warning in reading.warnings:
        warnings.warn(warning["message"], stacklevel=2)
    return reading.data


def read_source(source: Any, choices: Choices, needs: str | None = None) -> Reading:
    """`needs` is that of the model that the user named, which is evidence of the layout."""
    if isinstance(source, Data):
        return Reading("bundled", checked(source))
    if not isinstance(source, str | os.PathLike):
        return _of_table(source, choices, Reading(""), needs)
    if not Path(source).exists():
        data = look_up(str(source).replace("_", "-"), DATASETS, "file or data set")
        if any(value is not None for value in vars(choices).values()):
            raise Error(
                f"{source} is a bundled data set, so the options for reading files do not apply"
            )
        return Reading("bundled", checked(data))

    # pandas takes a while to load, which a bundled data set need not wait for.
    from crjax.edges.reading import files, mark

    with located(str(source)):
        reading = Reading("")
        content = files.load(Path(source), choices, reading)
        if isinstance(content, str) and mark.is_mark(Path(source), content):
            return _validated(mark.interpret(content, choices, reading))
        return _of_table(content, choices, reading, needs)


def _of_table(content: Any, choices: Choices, reading: Reading, needs: str | None) -> Reading:
    from crjax.edges.reading import covariates, deciding, files

    choices = covariates.with_categories(content, choices)
    return _validated(deciding.interpret(files.as_cells(content), choices, reading, needs))


def _validated(reading: Reading) -> Reading:
    """Sites are checked as they are fitted, so that one cannot stop the rest."""
    if not isinstance(reading.data, dict):
        reading.data = checked(reading.data)
        remember(reading.data, reading.provenance)
    return reading
