"""Columns of cells, and what their text means."""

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
from crjax.types.status import Error

_BLANKS = {"", "na", "n/a", "nan", "null", "none", "-", "--", ".", "\u2013", "\u2014"}
UNNAMED = "(unnamed)"
_ERROR = re.compile(
    r"(#(n/a|div/0!|value!|ref!|name\?|num!|null!|spill!|calc!|error!?|#{3,})|err:\d{3})( in \w+)?",
    re.IGNORECASE,
)
_TRUTHS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_TICKS = dict.fromkeys("xy+*\u00d7\u2713\u2714\u221a", 1.0) | dict.fromkeys("no", 0.0)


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


def is_error(cell: str) -> bool:
    """A spreadsheet's, such as "#DIV/0!". A workbook's comes with its place: "#N/A in D3"."""
    return bool(_ERROR.fullmatch(cell))


def is_blank(cell: str) -> bool:
    """An error has no value either. Where a blank means something, use `Column.refuse_errors`."""
    return cell.casefold() in _BLANKS or is_error(cell)


def number(cell: str) -> float:
    """NaN if it is none. A comma is a decimal mark, unless it parts thousands."""
    cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    if re.fullmatch(r"[1-9]\d{0,2}([, '\u2019]\d{3})+(\.0+)?", cell):
        cell = re.sub(r"[, '\u2019]", "", cell)
    if re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", cell):
        return float(cell.replace(",", "."))
    return _TRUTHS.get(cell.casefold(), np.nan)


def folded(label: str) -> str:
    """Letter case aside, and "1.0" as "1"."""
    label = re.sub(r"^(\d+)[.,]0+$", r"\1", label)
    return unicodedata.normalize("NFKC", label).casefold().rstrip(".")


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

    @property
    def errors(self) -> np.ndarray:
        return np.array([is_error(cell) for cell in self.values], bool)[self.codes]

    @functools.cached_property
    def _numbers(self) -> np.ndarray:
        return np.array([number(cell) for cell in self.values])

    @property
    def numbers(self) -> np.ndarray:
        return self._numbers[self.codes]

    @functools.cached_property
    def flags(self) -> np.ndarray:
        """The numbers, with a cross or Y as 1, and N as 0."""
        ticks = np.array([_TICKS.get(cell.casefold(), np.nan) for cell in self.values])
        return np.where(np.isnan(ticks), self._numbers, ticks).astype(np.float32)[self.codes]

    @functools.cached_property
    def binary_share(self) -> float:
        return float(np.isin(self.flags, (0, 1)).sum() / max((~self.blank).sum(), 1))

    @property
    def is_numeric(self) -> bool:
        return not np.isnan(self._numbers).all()

    @property
    def is_whole(self) -> bool:
        """Whether it holds counts, blanks aside."""
        numbers = self.numbers[~self.blank]
        return bool(len(numbers) and np.all((numbers >= 0) & (numbers == np.floor(numbers))))

    def rewritten(self, values: list[str]) -> "Column":
        """With other text for each of its distinct cells."""
        merged, distinct = pd.factorize(np.array(values, object))
        return Column(self.name, distinct, merged[self.codes], self.lines)

    def take(self, rows: np.ndarray) -> "Column":
        codes, used = pd.factorize(self.codes[rows])
        return Column(self.name, self.values[used], codes, self.lines[rows])

    def refuse(self, wrong: np.ndarray, problem: str) -> None:
        for row in np.flatnonzero(wrong)[:1]:
            cell = self.values[self.codes[row]]
            if is_error(cell):
                problem = f"the spreadsheet's error {cell} stands where a value should; correct it"
            raise Error(
                f"row {self.lines[row]}, column {self.name}: {problem.replace('{}', repr(cell))}"
            )

    def refuse_errors(self) -> None:
        self.refuse(self.errors, "")

    def whole(self, may_be_blank: Any = False, signed: bool = False) -> np.ndarray:
        """Whole numbers; NaN where a cell is blank and may be.

        `may_be_blank` is True if a blank means none; or it marks the rows that cannot matter.
        """
        if may_be_blank is True:
            self.refuse_errors()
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

    def groups(self, allow_blank: bool = False) -> tuple[np.ndarray, list[str]]:
        """Each row's label, as an index into the labels; letter case and "1.0" for "1" aside."""
        if not allow_blank:
            self.refuse_errors()
            self.refuse(self.cells == "", "the cell is blank")
        plain = np.array([re.sub(r"^(\d+)[.,]0+$", r"\1", cell) for cell in self.values], object)
        same, _ = pd.factorize(np.array([folded(cell) for cell in plain], object))
        codes, _ = pd.factorize(same[self.codes])
        _, first_rows = np.unique(codes, return_index=True)
        return codes, plain[self.codes[first_rows]].tolist()


def joined(columns: list[Column], name: str = "", between: str = " / ") -> Column:
    """One column with a distinct cell for each combination of theirs."""
    codes = np.zeros(len(columns[0].codes), int)
    parts = [column.groups(allow_blank=True) for column in columns]
    for own, labels in parts:
        codes, _ = pd.factorize(codes * len(labels) + own)
    _, rows = np.unique(codes, return_index=True)
    values = [between.join(labels[own[row]] for own, labels in parts) for row in rows]
    name = name or between.join(column.name for column in columns)
    return Column(name, np.array(values, object), codes, columns[0].lines)


@dataclasses.dataclass
class Table:
    columns: list[Column]
    headed: bool = True

    def __len__(self) -> int:
        return len(self.columns[0].codes)

    def take(self, rows: np.ndarray) -> "Table":
        return Table([column.take(rows) for column in self.columns], self.headed)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def all_with(self, *roles: str | None) -> list[Column]:
        return [column for column in self.columns if column.role in roles]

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
