"""A table with a header: finding it among titles and totals, and reading its cells."""

import dataclasses
import datetime
import functools
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from crjax.drivers.common.arguments import suggestion
from crjax.edges.reading import names
from crjax.edges.reading.cells import Grid
from crjax.edges.reading.choices import Reading
from crjax.types.status import Error

_BLANKS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", ".", "\u2013", "\u2014"}
_TRUTHS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}


def text(value: Any) -> str:
    """A cell as it would be typed, without stray spaces or a spreadsheet's marks for text."""
    if isinstance(value, float | np.floating) and abs(float(value)) < 1e15 and value == int(value):
        return str(int(value))
    if isinstance(value, datetime.date):
        return value.isoformat()
    cell = "" if value is None or value != value else unicodedata.normalize("NFC", str(value))
    cell = " ".join(re.sub("[\u200b-\u200f\u2060]", "", cell).split())
    return re.sub(
        r"""^="(.*)"$|^'(.*)'$|^'([\d.,-]+)$""", lambda found: found[found.lastindex or 0], cell
    )


def is_blank(cell: str) -> bool:
    return cell.casefold() in _BLANKS


def number(cell: str) -> float:
    """NaN if it is none. A comma is a decimal mark, unless it parts thousands."""
    cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    if re.fullmatch(r"[1-9]\d{0,2}([, '\u2019]\d{3})+(\.0+)?", cell):
        cell = re.sub(r"[, '\u2019]", "", cell)
    if re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", cell):
        return float(cell.replace(",", "."))
    return _TRUTHS.get(cell.casefold(), np.nan)


@dataclasses.dataclass(eq=False)
class Column:
    """Each distinct cell is read once: `codes` says which one each row holds."""

    name: str
    values: np.ndarray
    codes: np.ndarray
    lines: np.ndarray

    @functools.cached_property
    def role(self) -> str | None:
        return names.role(self.name)

    @property
    def cells(self) -> np.ndarray:
        return self.values[self.codes]

    @property
    def blank(self) -> np.ndarray:
        return np.array([is_blank(cell) for cell in self.values], bool)[self.codes]

    @functools.cached_property
    def _numbers(self) -> np.ndarray:
        return np.array([number(cell) for cell in self.values])

    @property
    def numbers(self) -> np.ndarray:
        return self._numbers[self.codes]

    @property
    def binary_share(self) -> float:
        return float(np.isin(self.numbers, (0, 1)).sum() / max((~self.blank).sum(), 1))

    def take(self, rows: np.ndarray) -> "Column":
        codes, used = pd.factorize(self.codes[rows])
        return Column(self.name, self.values[used], codes, self.lines[rows])

    def refuse(self, wrong: np.ndarray, problem: str) -> None:
        for row in np.flatnonzero(wrong)[:1]:
            raise Error(
                f"row {self.lines[row]}, column {self.name}: "
                + problem.replace("{}", repr(self.values[self.codes[row]]))
            )

    def whole(self, may_be_blank: Any = False, signed: bool = False) -> np.ndarray:
        """Whole numbers; NaN where a cell is blank and may be."""
        numbers, blank = self.numbers, self.blank
        self.refuse(
            blank & ~np.asarray(may_be_blank), "the cell is blank; write the number, or 0 for none"
        )
        self.refuse(np.isnan(numbers) & ~blank, "{} is not a number")
        unclear = np.array(
            [bool(re.fullmatch(r"[1-9]\d{0,2}[.,]000", cell)) for cell in self.values]
        )
        self.refuse(unclear[self.codes], "{} could be units or thousands; write plain digits")
        self.refuse(
            ~blank & ~(np.isfinite(numbers) & (numbers == np.floor(numbers))),
            "{} is not a whole number; write thousands without points",
        )
        self.refuse((numbers < 0) & (not signed), "{} is negative")
        return numbers

    def groups(self) -> tuple[np.ndarray, list[str]]:
        """Each row's label, as an index into the labels; letter case and "1.0" for "1" aside."""
        self.refuse(self.cells == "", "the cell is blank")
        plain = np.array([re.sub(r"^(\d+)[.,]0+$", r"\1", cell) for cell in self.values], object)
        folded = [unicodedata.normalize("NFKC", cell).casefold().rstrip(".") for cell in plain]
        same, _ = pd.factorize(np.array(folded, object))
        codes, _ = pd.factorize(same[self.codes])
        _, first_rows = np.unique(codes, return_index=True)
        return codes, plain[self.codes[first_rows]].tolist()


@dataclasses.dataclass
class Table:
    columns: list[Column]
    headed: bool = True

    def __len__(self) -> int:
        return len(self.columns[0].codes)

    def take(self, rows: np.ndarray) -> "Table":
        return Table([column.take(rows) for column in self.columns], self.headed)

    def with_role(self, *roles: str) -> Column | None:
        """The column with the first of these roles that any has."""
        for role in roles:
            if len(found := [column for column in self.columns if column.role == role]) > 1:
                raise Error(
                    f"the columns {found[0].name} and {found[1].name} could each be "
                    f"the {role}; rename one"
                )
            if found:
                return found[0]
        return None

    def named(self, name: str) -> Column:
        for same in (str, str.casefold, names.key):
            found = [column for column in self.columns if same(column.name) == same(name)]
            if len(found) == 1:
                return found[0]
        raise Error(
            f"no single column is named {name!r}. "
            f"{suggestion(name, [column.name for column in self.columns])}"
        )


def _column(cells: np.ndarray, lines: np.ndarray) -> Column:
    codes, distinct = pd.factorize(cells)
    texts = [*map(text, distinct), ""]
    # 1.000 is one, and not a thousand, in a column that has 0.000 or nothing larger.
    decimals = {cell[:-4] for cell in texts if re.fullmatch(r"\d+[.,]000", cell)}
    if "0" in decimals or (decimals == {"1"} and sum(cell[:1].isdigit() for cell in texts) == 1):
        texts = [re.sub(r"^(\d+)[.,]000$", r"\1", cell) for cell in texts]
    merged, values = pd.factorize(np.array(texts, object))
    return Column("", values, merged[codes], lines)


def _first_row(top: list[list[str]]) -> int:
    """Where the table starts, below any titles."""
    filled = [sum(cell != "" for cell in row) for row in top]
    width = int(np.median(filled[len(top) // 2 :]))
    known = [
        sum(
            names.role(cell) not in (None, "covariate")
            or (bool(names.numbered(cell)) and np.isnan(number(cell)))
            for cell in row
        )
        for row in top
    ]
    for index, row in enumerate(top[:-1]):
        textual = np.isnan([number(cell) for cell in row if cell]).any()
        commented = row[0].startswith("#") and (len(row[0]) > 1 and not known[index] > 1)
        narrow = filled[index] < 0.6 * width or (
            filled[index] < width and known[index + 1] > known[index] + 1
        )
        above_a_name = (
            width == 1
            and known[index] != 1 + (" " in row[0])
            and np.isnan(number(top[index + 1][0]))
        )
        has_numbers = np.isin([number(cell) for cell in row], (0, 1)).any()
        if not (commented or (textual and not has_numbers and (narrow or above_a_name))):
            return index
    return len(top) - 1


def find_table(grid: Grid, reading: Reading) -> Table:
    table = Table([_column(cells, grid.lines) for cells in grid.cells.T])
    filled = np.array([column.cells != "" for column in table.columns])
    if not filled.any():
        raise Error("it holds no data")
    rows = np.flatnonzero(filled.any(0) | grid.has_header)
    top = [[column.values[column.codes[row]] for column in table.columns] for row in rows[:60]]
    start = 0 if grid.has_header else _first_row(top)
    if start:
        reading.say(f"{start} title {'row' if start == 1 else 'rows'} skipped")
    rows = _without_footer(table, rows[start:], filled, reading) if not grid.has_header else rows
    table = Table(
        [c.take(rows) for c, own in zip(table.columns, filled, strict=True) if own[rows].any()]
    )
    table = table if grid.has_header else _upright(table, reading)

    header = [column.cells[0] for column in table.columns]
    body = table.take(np.arange(1, len(table)))
    if not grid.has_header and _is_data(header, body):
        reading.say("no header")
        body = Table(table.columns, headed=False)
        header = [str(index + 1) for index in range(len(header))]
    elif len(body):
        repeated = np.all(
            [column.cells == name for column, name in zip(body.columns, header, strict=True)], 0
        )
        below_header = [column.cells[0] for column in body.columns if column.cells[0]]
        repeated[0] |= bool(below_header) and all(
            re.fullmatch(r"[(\[]\D*[)\]]", cell) for cell in below_header
        )
        body = body.take(np.flatnonzero(~repeated)) if repeated.any() else body
    if not len(body):
        raise Error("it holds a header but no data")
    for index, (column, name) in enumerate(zip(body.columns, header, strict=True)):
        column.name = name or "(unnamed)"
        if not name and index and column.blank.any():
            column.refuse(
                ~column.blank & ~np.isnan(column.numbers), "{} lies outside the header's columns"
            )
    return body


def _is_data(first_row: list[str], body: Table) -> bool:
    """Whether the first row holds captures, and not names."""
    if any(map(names.role, first_row)):
        return False

    def is_binary(cell: str) -> bool:
        return bool(re.fullmatch("[01]+", cell)) or number(cell) in (0, 1)

    pairs = zip(first_row, body.columns, strict=True)
    above_binary = [cell for cell, column in pairs if column.binary_share > 0.8]
    if above_binary:
        return all(map(is_binary, above_binary))
    return any(len(cell) > 1 and is_binary(cell) for cell in first_row)


def _without_footer(
    table: Table, rows: np.ndarray, filled: np.ndarray, reading: Reading
) -> np.ndarray:
    while len(rows) > 2:
        cells = [
            cell for column in table.columns if (cell := column.values[column.codes[rows[-1]]])
        ]
        is_total = (
            re.match(r"(totals?|sum|all|overall|grand total)\b", cells[0], re.IGNORECASE)
            and names.role(table.columns[0].cells[rows[-2]]) not in names.COUNTS
        )
        is_note = (
            len(cells) == 1
            and np.isnan(number(cells[0]))
            and (cells[0][0] in "#*`" or cells[0].count(" ") > 1 or ": " in cells[0])
        )
        if not (is_total or is_note):
            break
        reading.say(f"row {table.columns[0].lines[rows[-1]]} ({cells[0][:30]}) skipped")
        rows = rows[:-1]
    return rows


def _upright(table: Table, reading: Reading) -> Table:
    """Counts with the occasions in columns are turned, so that the occasions are in rows."""
    if len(table) > 12 or len(table.columns) < 2:
        return table
    labels = table.columns[0].cells
    across = sum(
        names.role(column.cells[0]) in (*names.COUNTS, "id", "site", "history")
        for column in table.columns[1:]
    )
    down = sum(names.role(label) in names.COUNTS for label in labels)
    if (
        across
        or down < 1
        or (down < 2 and len(labels) > 2)
        or names.role(labels[0]) in ("id", "site")
    ):
        return table
    reading.say("occasions in columns")
    cells = np.array([column.cells for column in table.columns], object)
    cells[0, 0] = cells[0, 0] if names.role(cells[0, 0]) in names.COUNTS else "occasion"
    cells = cells[:-1] if names.key(cells[-1, 0]) in ("total", "sum") else cells
    return Table([_column(row, np.arange(len(cells))) for row in cells.T])
