"""From a file or a Python object to rows of cells, whatever they mean."""

import codecs
import csv
import io
import re
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crjax.drivers.common.arguments import look_up
from crjax.edges.reading.choices import MOST_BYTES, MOST_CELLS, Choices, Reading
from crjax.types.status import Error

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


class Grid(NamedTuple):
    cells: np.ndarray
    """Any objects, shape (rows, columns)."""
    lines: np.ndarray
    """The number by which a user finds each row."""
    has_header: bool = False
    """Whether the first row is known to be the header."""


def load(path: Path, choices: Choices, reading: Reading) -> str | Grid:
    """The text of a file, or the cells of a workbook."""
    try:
        if path.stat().st_size > MOST_BYTES:
            raise Error(f"the file is past the limit of {MOST_BYTES // 10**6} MB")
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1) if not path.is_file() else file.read()
    except OSError as problem:
        raise Error(f"cannot read it: {problem.strerror}") from None
    if len(content) > MOST_BYTES:
        raise Error(f"the file is past the limit of {MOST_BYTES // 10**6} MB")
    if content.startswith(b"PK\x03\x04"):
        return _workbook(content, choices.sheet, reading)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise Error("this is an old or encrypted Excel file; save it as xlsx or CSV")
    text = _decoded(content, choices.encoding, reading).rstrip("\x1a\x00").replace("\ufeff", "")
    if "\x00" in text:
        raise Error("this is not a text file or an xlsx workbook")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decoded(content: bytes, encoding: str | None, reading: Reading) -> str:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), encoding)
    start = content[:400]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as problem:
        if encoding:
            raise Error(f"cannot read it as {encoding}: {problem}") from None
    # Digits are the same in every code page, so a wrong guess can only misspell a name.
    reading.warn(
        "encoding",
        "The file is not Unicode and was read as Windows-1252. If names look "
        "wrong, give --encoding.",
    )
    text = content.decode("utf-8", "surrogateescape")
    return text.translate({0xDC00 + code: _WINDOWS[code] for code in range(128, 256)})


_WINDOWS = "".join(bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(256))


def _workbook(content: bytes, sheet: str | None, reading: Reading) -> Grid:
    import openpyxl

    try:
        if (
            sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
            > 4 * MOST_BYTES
        ):
            raise Error(
                f"unpacked, the workbook is past the limit of {4 * MOST_BYTES // 10**6:,} MB"
            )
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {
            page.title: page for page in book.worksheets if sheet or page.sheet_state == "visible"
        }
        pages = {
            name: _rows(page)
            for name, page in sheets.items()
            if sheet is None or look_up(sheet, sheets, "sheet") is page
        }
    except Error:
        raise
    except Exception as problem:
        # openpyxl lets through whatever its zip and XML parsers raise.
        raise Error(f"cannot read it as an xlsx workbook: {problem}") from None
    tables = {
        name: rows
        for name, rows in pages.items()
        if len(rows) > 1 and max(map(len, rows.values())) > 1
    }
    tables = tables or {name: rows for name, rows in pages.items() if rows}
    if len(tables) > 1:
        raise Error(f"several sheets hold tables ({', '.join(tables)}); choose one with --sheet")
    name, rows = next(iter(tables.items()), ("", {}))
    reading.say(f"sheet {name}")
    return _grid(list(rows.values()), list(rows))


def _rows(page: Any) -> dict[int, list[Any]]:
    # Some programs state a wrong size for the sheet.
    page.reset_dimensions()
    rows, cells = {}, 0
    for line, row in enumerate(page.iter_rows(values_only=True), 1):
        if (cells := cells + len(row)) > MOST_CELLS:
            raise Error(f"the sheet is past the limit of {MOST_CELLS:,} cells")
        if filled := [index for index, cell in enumerate(row) if cell is not None]:
            rows[line] = [f"{x:e}" if _was_rounded(x) else x for x in row[: filled[-1] + 1]]
    return rows


def _was_rounded(cell: object) -> bool:
    """A spreadsheet keeps 15 digits of a number."""
    return isinstance(cell, int) and abs(cell) >= 1e15


def _grid(rows: list[list[Any]], lines: list[int]) -> Grid:
    if not rows:
        raise Error("it holds no data")
    if len(rows) * max(map(len, rows)) > MOST_CELLS:
        raise Error(f"the table is past the limit of {MOST_CELLS:,} cells")
    width = max(map(len, rows))
    for row in rows:
        row += [None] * (width - len(row))
    return Grid(np.array(rows, object), np.array(lines))


def _delimiter(text: str) -> str:
    """The one that splits most of the first lines into the same number of cells."""
    lines = [
        line
        for line in text[:200_000].split("\n")[:60]
        if line.strip() and not line.startswith("#")
    ]

    def fit(delimiter: str) -> tuple[int, int]:
        widths = Counter(
            len(row)
            for row in csv.reader(
                map(str.strip if delimiter == " " else str, lines),
                delimiter=delimiter,
                skipinitialspace=True,
            )
        )
        width, count = max(widths.items(), key=lambda item: item[::-1], default=(1, 0))
        split_lines = sum(count for width, count in widths.items() if width > 1)
        return (
            (count, split_lines)
            if 2 * split_lines > len(lines) and width > 1
            else (0, split_lines * (2 * split_lines > len(lines)))
        )

    best = max("\t;,|", key=fit)
    return best if any(fit(best)) else " " if fit(" ")[0] > 0.7 * len(lines) else ","


def split(text: str) -> Grid:
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    try:
        delimiter = declared[1] if declared else _delimiter(text)
        if text.count(delimiter) + text.count("\n") > MOST_CELLS:
            raise Error(f"the table is past the limit of {MOST_CELLS:,} cells")
        source = io.StringIO("\n" + text[declared.end() :] if declared else text)
        reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
        rows: list[list[Any]] = []
        lines: list[int] = []
        for row in reader:
            # A quote that never closes takes in the rows after it.
            if reader.line_num > (lines[-1] if lines else 0) + 1 and any(
                cell.count("\n") and cell.count(delimiter) > len(row) for cell in row
            ):
                raise Error(f"a quote opens before line {reader.line_num} and does not close")
            if row:
                rows.append(row)
                lines.append(reader.line_num)
    except csv.Error as problem:
        raise Error(f"cannot read it as a table: {problem}") from None
    return _grid(rows, lines)


def from_object(source: Any) -> Grid:
    """A data frame, a dict of columns, a matrix of histories, their strings, or removal catches."""
    if isinstance(source, dict | pd.DataFrame):
        try:
            frame = pd.DataFrame(source)
        except ValueError as problem:
            raise Error(f"cannot make a table of these columns: {problem}") from None
        frame = (
            frame.reset_index()
            if any(frame.index.names) or frame.index.dtype.kind not in "iu"
            else frame
        )
        header, cells = list(frame.columns), frame.to_numpy(object)
    else:
        cells = np.array(source.tolist() if hasattr(source, "tolist") else source, object)
        if cells.ndim not in (1, 2) or cells.size == 0:
            raise Error(f"cannot read data from this {type(source).__name__}")
        header = [f"y{index + 1}" for index in range(cells.shape[-1])]
        if cells.ndim == 1:
            header, cells = ["ch" if isinstance(cells[0], str) else "caught"], cells[:, None]
    return Grid(
        np.vstack([np.array(header, object), cells]), np.arange(len(cells) + 1), has_header=True
    )
