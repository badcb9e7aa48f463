"""Finding a table with a header among titles and totals."""

import re

import numpy as np
import pandas as pd

from crjax.edges.reading import names
from crjax.edges.reading.cells import Grid, covariate_names
from crjax.edges.reading.choices import Reading
from crjax.edges.reading.columns import UNNAMED, Column, Table, is_error, number, text
from crjax.types.status import Error

_SECR = ["session", "animal", "occasion"]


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
    if not grid.has_header:
        width = _width_without_notes(table, filled, reading)
        table, filled = Table(table.columns[:width]), filled[:width]
    rows = np.flatnonzero(filled.any(0) | grid.has_header)
    top = [[column.values[column.codes[row]] for column in table.columns] for row in rows[:60]]
    start = 0 if grid.has_header else _first_row(top)
    if start:
        reading.say(f"{start} title {'row' if start == 1 else 'rows'} skipped")
    rows = _without_footer(table, rows[start:], reading) if not grid.has_header else rows
    table = Table(
        [c.take(rows) for c, own in zip(table.columns, filled, strict=True) if own[rows].any()]
    )
    table = _with_histories_in_rows(table if grid.has_header else _upright(table, reading), reading)

    header = [column.cells[0] for column in table.columns]
    body = table.take(np.arange(1, len(table)))
    if not grid.has_header and _is_secr(table):
        reading.say("no header, so read as secr's session, animal and occasion")
        reading.guess("its first three columns are secr's session, animal and occasion")
        body, header = table, [*_SECR, "detector", *covariate_names(len(header) - 4)]
    elif not grid.has_header and _is_data(header, body):
        reading.say("no header")
        body = Table(table.columns, headed=False)
        header = [str(index + 1) for index in range(len(header))]
    elif len(body):
        repeated = np.all(
            [column.cells == name for column, name in zip(body.columns, header, strict=True)], 0
        )
        below_header = [column.cells[0] for column in body.columns if column.cells[0]]
        repeated[0] |= bool(below_header) and all(
            re.fullmatch(r"[(\[]\D*[)\]]|-", cell) for cell in below_header
        )
        body = body.take(np.flatnonzero(~repeated)) if repeated.any() else body
    if not len(body):
        raise Error("it holds a header but no data")
    for index, (column, name) in enumerate(zip(body.columns, header, strict=True)):
        column.name = name or UNNAMED
        if not index and column.name == UNNAMED:
            column.name = _occasions_in(column) or UNNAMED
        if not name and index and column.blank.any():
            column.refuse(
                ~column.blank & ~np.isnan(column.numbers), "{} lies outside the header's columns"
            )
    # R saves a vector as a column named x, beside its row names.
    if header == [UNNAMED, "x"] and body.columns[1].is_whole:
        body.columns[1].name = "caught"
    return body


def _occasions_in(row_names: Column) -> str:
    """The name for row names such as "pass 1", "pass 2"."""
    stems = {(names.numbered(cell) or ("", 0))[0] for cell in row_names.values}
    is_series = len(stems) == 1 and len(row_names.values) == len(row_names.codes) > 1
    return stem if is_series and names.role(stem := stems.pop()) in ("occasion", "calendar") else ""


def _width_without_notes(table: Table, filled: np.ndarray, reading: Reading) -> int:
    """Past an empty column may stand a few totals or notes, which have no header over them."""
    lengths = filled.sum(1)
    for gap in np.flatnonzero(lengths == 0).tolist():
        left, right = filled[:gap], filled[gap:]
        if not (left.any() and right.any()) or lengths[gap:].max() >= lengths[:gap].max():
            continue
        header = np.argmax(left.sum(0) >= np.median(left.sum(0)[left.any(0)]))
        above = [
            c.cells[header] for c, own in zip(table.columns[gap:], right, strict=True) if own.any()
        ]
        if any(not name or not np.isnan(number(name)) for name in above) and len(above) > 1:
            reading.say(f"notes in {len(above)} columns beside the table skipped")
            return gap
    return len(filled)


def _is_secr(table: Table) -> bool:
    if not 4 <= len(table.columns) <= 12 or len(table) < 3:
        return False
    session, animal, occasion, detector, *_ = table.columns
    numbers = abs(occasion.numbers)
    are_occasions = (
        np.all((numbers >= 1) & (numbers <= 400) & (numbers % 1 == 0)) and numbers.max() > 1
    )
    repeats = (
        len(session.values) < len(animal.values) < len(table) and np.mean(animal.flags == 0) < 0.2
    )
    is_long = len(table) >= 6 and len(table.columns) <= 7
    is_plain = is_long or np.isnan(session.numbers).all() or np.isnan(detector.numbers).all()
    return bool(are_occasions and repeats and is_plain and len(session.values) <= len(table) / 2)


def _with_histories_in_rows(table: Table, reading: Reading) -> Table:
    """Histories in the header, over a row of counts for each stratum, become ch and freq."""
    found = {one: re.fullmatch(r"[Xnh]?_?([01]+)", one.cells[0]) for one in table.columns}
    histories = {column: match[1] for column, match in found.items() if match}
    labels = [column for column in table.columns if column not in histories]
    are_distinct = len(set(histories.values())) == len(histories) > max(len(labels), 2)
    widths = {len(one) for one in histories.values()}
    if not are_distinct or max(widths) < 2 or len(table) < 2 or len(labels) > 1:
        return table
    for column in labels:
        is_label = names.role(column.cells[0]) or column.cells[0] in ("", UNNAMED)
        if not (is_label or np.isnan(column.numbers[1:]).all()):
            raise Error(f"the header holds histories, but {column.cells[0]!r} is none")
    reading.say("histories in the header")
    rows = [["ch", "freq", "stratum"]]
    for row in range(1, len(table)):
        site = labels[0].cells[row] if labels else f"row {table.columns[0].lines[row]}"
        rows += [[history, column.cells[row], site] for column, history in histories.items()]
    cells = np.array(rows, object)[:, : 2 if len(table) == 2 else 3]
    lines = np.repeat(table.columns[0].lines, [1, *[len(histories)] * (len(table) - 1)])
    return Table([_column(column, lines) for column in cells.T])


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


def _without_footer(table: Table, rows: np.ndarray, reading: Reading) -> np.ndarray:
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
            and not is_error(cells[0])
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
        or len(set(labels)) < len(labels)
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
