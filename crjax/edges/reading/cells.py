"""From text to rows of cells, whatever they mean."""

import csv
import io
import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from crjax.edges.reading import names
from crjax.edges.reading.choices import MOST_CELLS
from crjax.types.status import Error


class Grid(NamedTuple):
    cells: np.ndarray
    """Any objects, shape (rows, columns)."""
    lines: np.ndarray
    """The number by which a user finds each row."""
    has_header: bool = False
    """Whether the first row is known to be the header."""


def as_grid(rows: list[list[Any]], lines: list[int]) -> Grid:
    if not rows:
        raise Error("it holds no data")
    width = max(map(len, rows))
    if len(rows) * width > MOST_CELLS:
        raise Error(f"the table is past the limit of {MOST_CELLS:,} cells")
    for row in rows:
        row += [None] * (width - len(row))
    return Grid(np.array(rows, object), np.array(lines))


class _Fit(NamedTuple):
    alike: int
    """Lines with the commonest number of cells."""
    parted: int
    """Lines with more than one cell."""


def _delimiter(text: str) -> str:
    """The one that splits most of the first lines into the same number of cells."""
    first_lines = text[:200_000].split("\n")[:60]
    lines = [line for line in first_lines if line.strip() and not line.startswith("#")]

    def fit(delimiter: str) -> _Fit:
        source = [" ".join(line.split()) for line in lines] if delimiter == " " else lines
        widths = Counter(map(len, csv.reader(source, delimiter=delimiter, skipinitialspace=True)))
        parted = sum(count for width, count in widths.items() if width > 1)
        if 2 * parted <= len(lines):
            return _Fit(0, 0)
        alike, width = max((count, width) for width, count in widths.items())
        return _Fit(alike if width > 1 else 0, parted)

    best = max("\t;,|", key=fit)
    if fit(best).parted:
        return best
    return " " if fit(" ").alike > min(0.7 * len(lines), max(len(lines) - 2, 1)) else ","


def split(text: str) -> Grid:
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    try:
        delimiter = declared[1] if declared else _delimiter(text)
        if text.count(delimiter) + text.count("\n") > MOST_CELLS:
            raise Error(f"the table is past the limit of {MOST_CELLS:,} cells")
        if delimiter == " ":
            text = "\n".join(line.strip() for line in text.replace("\t", " ").split("\n"))
        rows, lines = _rows("\n" + text[declared.end() :] if declared else text, delimiter)
    except csv.Error as problem:
        raise Error(f"cannot read it as a table: {problem}") from None
    _align_header(rows, delimiter, quoted=bool(re.search(r'\n"', text[:10_000])))
    return as_grid(rows, lines)


def _rows(text: str, delimiter: str) -> tuple[list[list[Any]], list[int]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, lines = [], [0]
    for row in reader:
        # A quote that never closes takes in the rows after it.
        spans_lines = reader.line_num > lines[-1] + 1
        if spans_lines and any("\n" in cell and cell.count(delimiter) > len(row) for cell in row):
            raise Error(f"a quote opens before line {reader.line_num} and does not close")
        if row:
            rows.append(row)
            lines.append(reader.line_num)
    return rows, lines[1:]


def _align_header(rows: list[list[Any]], delimiter: str, quoted: bool) -> None:
    """Mend a header that is a comment, as in secr, or lacks a name for R's row names."""
    start = next((i for i, row in enumerate(rows) if not row[0].startswith("#")), len(rows))
    if start == len(rows):
        return
    if start:
        comment = " ".join(rows[start - 1]).lstrip("# ")
        words = [word.strip() for word in rows[start - 1]] if delimiter != " " else []
        words = words if len(words) > 1 else comment.split()
        is_header = sum(bool(names.role(word)) for word in words) > 1
        if is_header and len(words) == len(rows[start]) and any(map(str.isdigit, rows[start])):
            rows[start - 1] = [word.lstrip("# ") for word in words]
            for above in rows[: start - 1]:
                above[:] = [" ".join(above)]
            return

    header, *body = rows[start:]
    one_short = body and all(len(row) == len(header) + 1 for row in body)
    if not one_short or not all(row[-1].strip() for row in body) or header[0].strip().isdigit():
        return
    firsts = [row[0] for row in body]
    is_title = len(header) == 1 and any(map(names.role, body[0]))
    if is_title or len(set(firsts)) < len(firsts):
        return
    if not quoted and all(map(str.isdigit, firsts)) and firsts != sorted(firsts, key=int):
        return
    # Under a name for a label, the first cells may be that label, and the last name be missing.
    seconds = [row[1] for row in body]
    numbered = firsts == [str(number + 1) for number in range(len(body))]
    labels_follow = not all(map(str.isdigit, seconds)) or seconds == sorted(seconds, key=int)
    if names.role(header[0]) in names.LABELS and not (numbered and (quoted or labels_follow)):
        if quoted or (len(header) > 1 and all(row[-1].isdigit() for row in body)):
            raise Error("the header has one name fewer than each row has cells; add the name")
        return
    header.insert(0, "")
