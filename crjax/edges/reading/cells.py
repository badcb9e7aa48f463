"""From text to rows of cells, whatever they mean."""

import csv
import io
import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from crjax.edges.reading import names
from crjax.edges.reading.choices import MOST_CELLS
from crjax.edges.reading.columns import UNNAMED, is_error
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
        each = list(map(len, csv.reader(source, delimiter=delimiter, skipinitialspace=True)))
        # R's row names leave the header one cell short.
        if each and set(each[1:]) == {each[0] + 1} and (each[0] > 1 or source[0][0] == '"'):
            each[0] += 1
        widths = Counter(each)
        parted = sum(count for width, count in widths.items() if width > 1)
        if 2 * parted <= len(lines):
            return _Fit(0, 0)
        alike, width = max((count, width) for width, count in widths.items())
        return _Fit(alike if width > 1 else 0, parted)

    best = max("\t;,|", key=fit)
    if fit(best).parted:
        return best
    return " " if fit(" ").alike > min(0.7 * len(lines), max(len(lines) - 2, 1)) else ","


def _without_comments(text: str) -> str:
    """As in secr's files, from a # to the end of its line. Those above the table may be its header.

    Elsewhere a # may start a tag, so it takes a space after it, or a comment above the table.
    """
    if "#" not in text:
        return text
    lines = text.split("\n")
    is_plain = (bool(line.strip()) and not line.lstrip().startswith("#") for line in lines)
    start = next((place for place, plain in enumerate(is_plain) if plain), len(lines))
    is_commented = any(line.lstrip().startswith("#") for line in lines[:start])
    is_spaced = start < len(lines) and not re.search("[,;|\t]", lines[start].partition("#")[0])
    is_secr = is_commented or (
        is_spaced and len(re.findall(r"\d+", "".join(lines[start:][:1]))) > 1
    )
    opening = r"^\s*#|\s#" if is_commented else r"^\s*#[#\s]" + r"|\s#[#\s]" * is_secr
    opens = re.compile(opening)
    body = lines[start + (not is_secr) :]
    if 2 * sum(bool(re.match(r"\s*#", line)) for line in body) > len(body) and not is_commented:
        return text

    def cut(line: str) -> str:
        found = opens.search(line + " ")
        if not found or line[: found.start()].count('"') % 2:
            return line
        word = re.split(r"[\s,;|]", line[found.start() :].strip())[0]
        return line if is_error(word) or re.fullmatch(r"#\d\S*", word) else line[: found.start()]

    return "\n".join([*lines[: len(lines) - len(body)], *map(cut, body)])


def split(text: str) -> Grid:
    text = _without_comments(text)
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
        roles = [names.role(word.lstrip("# ")) for word in words]
        is_header = sum(map(bool, roles)) > 1
        is_header &= len(words) == len(rows[start]) or roles[1:3] == ["id", "occasion"]
        # Prose may have as many words as the table has columns, and must not pass for its header.
        if not is_header and delimiter == " " and rows[start - 1][0] == "#":
            for above in rows[:start]:
                above[:] = [" ".join(above)]
        if is_header and len(words) <= len(rows[start]) and any(map(str.isdigit, rows[start])):
            # secr's covariates follow its four or five columns, and need no names.
            others = covariate_names(len(rows[start]) - len(words))
            rows[start - 1] = [*(word.lstrip("# ") for word in words), *others]
            for above in rows[: start - 1]:
                above[:] = [" ".join(above)]
            return

    header, *body = rows[start:]
    if quoted and header[0] == "" and len(header) == 2:
        header[0] = UNNAMED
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
    are_digits = all(map(str.isdigit, seconds))
    labels_follow = not are_digits or seconds == sorted(seconds, key=int)
    could_label = not are_digits or (len(body) > 1 and max(map(int, seconds)) > 1)
    are_row_names = (numbered and (quoted or labels_follow)) or (
        quoted and labels_follow and could_label
    )
    if names.role(header[0]) in names.LABELS and not are_row_names:
        if quoted or (len(header) > 1 and all(row[-1].isdigit() for row in body)):
            raise Error("the header has one name fewer than each row has cells; add the name")
        return
    header.insert(0, UNNAMED if quoted or len(header) > 1 else "")


def covariate_names(count: int) -> list[str]:
    return [f"covariate {number + 1}" for number in range(count)]
