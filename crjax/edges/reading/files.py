"""From a file to its text, or to the cells of a workbook or a Parquet table."""

import codecs
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from crjax.drivers.common.arguments import one_of
from crjax.edges.reading import cells, frames
from crjax.edges.reading.cells import Grid, as_grid
from crjax.edges.reading.choices import MOST_BYTES, MOST_CELLS, Choices, Reading
from crjax.edges.reading.columns import is_error
from crjax.types.status import Error

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def load(path: Path, choices: Choices, reading: Reading) -> str | Grid | pd.DataFrame:
    """The text of a file, the cells of a workbook, or the table in a Parquet file."""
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
        with warnings.catch_warnings():
            # They concern styles and extensions. A cell that it cannot read becomes an error cell.
            warnings.filterwarnings("ignore", module="openpyxl")
            return _workbook(content, choices.sheet, reading)
    if content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\0" in content):
        return _parquet(content)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise Error("this is an old or encrypted Excel file; save it as xlsx or CSV")
    text = _decoded(content, choices.encoding, reading).rstrip("\x1a\x00").replace("\ufeff", "")
    if "\x00" in text:
        raise Error("this is not a text file, nor an xlsx or ods workbook, nor Parquet")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def as_cells(content: Any) -> Grid:
    """Of what `load` gives, or of any Python object that holds a table."""
    if isinstance(content, Grid):
        return content
    return cells.split(content) if isinstance(content, str) else frames.grid_of(content)


def _parquet(content: bytes) -> pd.DataFrame:
    from pyarrow import ArrowException, parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        if file.metadata.num_rows * file.metadata.num_columns > MOST_CELLS:
            raise Error(f"the table is past the limit of {MOST_CELLS:,} cells")
        return file.read().to_pandas()
    except (ArrowException, OSError) as problem:
        raise Error(f"cannot read it as Parquet: {problem}") from None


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


Rows = dict[int, list[Any]]
"""By their number in the sheet."""


def _workbook(content: bytes, sheet: str | None, reading: Reading) -> Grid:
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(entry.file_size for entry in archive.infolist()) > 4 * MOST_BYTES:
            limit = 4 * MOST_BYTES // 10**6
            raise Error(f"unpacked, the workbook is past the limit of {limit:,} MB")
        sheets_of = _ods_sheets if "content.xml" in archive.namelist() else _xlsx_sheets
        sheets = sheets_of(content, with_hidden=bool(sheet))
        wanted = [one_of(sheet, sheets, "sheet")] if sheet else sheets
        pages = {name: sheets[name]() for name in wanted}
    except Error:
        raise
    except Exception as problem:
        # The libraries let through whatever their zip and XML parsers raise.
        raise Error(f"cannot read it as an xlsx or ods workbook: {problem}") from None
    filled = {name: rows for name, rows in pages.items() if rows}
    tables = {
        name: rows
        for name, rows in filled.items()
        if len(rows) > 1 and max(map(len, rows.values())) > 1
    }
    tables = tables or filled
    if len(tables) > 1:
        raise Error(f"several sheets hold tables ({', '.join(tables)}); choose one with --sheet")
    name, rows = next(iter(tables.items()), ("", {}))
    reading.say(f"sheet {name}")
    return as_grid(list(rows.values()), list(rows))


def _ods_sheets(content: bytes, with_hidden: bool) -> dict[str, Callable[[], Rows]]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(_with_errors_as_text(content))

    def rows(name: str) -> Rows:
        sheet = book.get_sheet_by_name(name, load_merged_cells=False)
        return _filled(sheet.to_python(skip_empty_area=False))

    return {
        page.name: partial(rows, page.name)
        for page in book.sheets_metadata
        if with_hidden or page.visible == SheetVisibleEnum.Visible
    }


def _with_errors_as_text(content: bytes) -> io.BytesIO:
    """An ods file gives an error cell an empty value, and has the error only as what it shows."""
    archive, copy = zipfile.ZipFile(io.BytesIO(content)), io.BytesIO()

    def as_text(tag: re.Match[bytes]) -> bytes:
        bare = re.sub(rb'\s(office|calcext):[\w-]*value(-type)?="[^"]*"', b"", tag[0])
        return bare[:-1] + b' office:value-type="string">'

    cell = rb'<table:table-cell\s[^<]*?calcext:value-type="error"[^<>]*(?<!/)>'
    sheets = archive.read("content.xml")
    if b'value-type="error"' not in sheets:
        return io.BytesIO(content)
    with zipfile.ZipFile(copy, "w") as mended:
        for name in archive.namelist():
            own = re.sub(cell, as_text, sheets) if name == "content.xml" else archive.read(name)
            mended.writestr(name, own)
    return io.BytesIO(copy.getvalue())


def _xlsx_sheets(content: bytes, with_hidden: bool) -> dict[str, Callable[[], Rows]]:
    import openpyxl

    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only)
        for only in (True, False)
    )

    def rows(name: str) -> Rows:
        for book in (values, formulas):
            # Some programs state a wrong size for the sheet.
            book[name].reset_dimensions()
        pairs = zip(values[name].rows, formulas[name].values, strict=True)
        return _filled(list(map(_value_or_formula, *pair)) for pair in pairs)

    return {
        page.title: partial(rows, page.title)
        for page in values.worksheets
        if with_hidden or page.sheet_state == "visible"
    }


def _value_or_formula(cell: Any, formula: object) -> object:
    """A formula that was never computed has no value, and must not pass for a blank."""
    is_empty_text = cell.data_type == "str"
    return formula if cell.value is None and not is_empty_text else cell.value


def _filled(sheet: Iterable[list[Any]]) -> Rows:
    rows, count = {}, 0
    for line, row in enumerate(sheet, 1):
        if (count := count + len(row)) > MOST_CELLS:
            raise Error(f"the sheet is past the limit of {MOST_CELLS:,} cells")
        if filled := [index for index, cell in enumerate(row) if cell not in (None, "")]:
            rows[line] = [_as_shown(x, line, i) for i, x in enumerate(row[: filled[-1] + 1], 1)]
    return rows


def _as_shown(cell: object, line: int, column: int) -> object:
    """A spreadsheet keeps 15 digits of a number. An error gets the name of its cell."""
    if isinstance(cell, str) and is_error(cell):
        from openpyxl.utils import get_column_letter

        return f"{cell} in {get_column_letter(column)}{line}"
    return f"{cell:e}" if isinstance(cell, int) and abs(cell) >= 1e15 else cell
