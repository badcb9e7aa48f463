"""A study's table as LaTeX and as Markdown. Names stay text in both."""

import itertools
import re

from crjax.drivers.common.results import printable
from crjax.drivers.studies.tables import MEASURE, Table, heading, text_of

_IN_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row these would be read as options of the line break before it.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def _latex(text: str) -> str:
    return "".join(_IN_LATEX.get(char, char) for char in printable(text))


def _worded(factors: list[str], values: tuple[object, ...]) -> list[object]:
    """With spaces in the names of measures."""
    both = zip(factors, values, strict=True)
    return [str(x).replace("_", " ") if name == MEASURE else x for name, x in both]


def as_latex(table: Table) -> str:
    """A tabular that needs no package, with a line of headings for each factor of the columns."""
    stubs, lines = len(table.row_factors), []
    columns = [_worded(table.column_factors, column) for column in table.columns]
    for depth, factor in enumerate(table.column_factors, 1):
        is_last = depth == len(table.column_factors)
        cells = [_latex(name) * is_last for name in table.row_factors]
        for start, group in itertools.groupby(column[:depth] for column in columns):
            text, span = _latex(heading([factor], start[-1:])), len(list(group))
            cells.append(text if span == 1 else f"\\multicolumn{{{span}}}{{c}}{{{text}}}")
        lines.append(" & ".join(cells) + r" \\")
    lines.append(r"\hline")
    for row in table.rows:
        cells = [_latex(text_of(x)) for x in _worded(table.row_factors, row)]
        cells += [re.sub("^-", "$-$", table.cell(row, column)) for column in table.columns]
        lines.append(" & ".join(cells) + r" \\")
    opening = f"\\begin{{tabular}}{{{'l' * stubs}{'r' * len(columns)}}}"
    whole = [f"% {table.title}", opening, r"\hline", *lines, r"\hline", r"\end{tabular}"]
    return "\n".join(whole) + "\n"


def _markdown(text: str) -> str:
    """An underscore inside a word means nothing, and so stays as it is."""
    text = printable(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"[\\`*\[\]|$~@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.", r"\\\g<0>", text)


def as_markdown(table: Table) -> str:
    lines = [
        list(map(_markdown, [*table.row_factors, *table.headings])),
        ["---"] * len(table.row_factors) + ["---:"] * len(table.columns),
    ]
    for row in table.rows:
        stubs = [_markdown(text_of(value)) for value in row]
        lines.append(stubs + [table.cell(row, column) for column in table.columns])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines) + f"\n{table.title}.\n"
