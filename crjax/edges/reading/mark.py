"""The `.inp` files of Program MARK: a history, a frequency for each group, covariates, and `;`."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from crjax.drivers.common.arguments import whole
from crjax.edges.reading.choices import Choices, Reading
from crjax.edges.reading.columns import Column
from crjax.edges.reading.layouts.patterns import from_strings, histories, refuse_live_and_dead
from crjax.types.data import Strata
from crjax.types.status import Error


def is_mark(path: Path, text: str) -> bool:
    return path.suffix.lower() == ".inp" or bool(
        re.match(r"\s*(/\*|[01]{2,}( +-?\d+)+ *;\s*\n)", text)
    )


def _records(text: str) -> tuple[list[list[str]], list[int], str]:
    """The fields and the line of each record, and the comments."""
    first, *rest = text.split("/*")
    pieces, comments = [first], []
    for piece in rest:
        comment, closed, after = piece.partition("*/")
        if not closed:
            line = sum(part.count("\n") for part in pieces) + 1
            raise Error(f"line {line}: a comment is not closed before the next one or the end")
        comments.append(comment)
        pieces += [" " + "\n" * comment.count("\n"), after]

    records, lines, line = [], [], 1
    for part in (parts := "".join(pieces).split(";")):
        if fields := part.split():
            records.append(fields)
            lines.append(line + part[: len(part) - len(part.lstrip())].count("\n"))
            if len(fields) != len(records[0]) or len(fields) < 2:
                raise Error(
                    f"line {lines[-1]}: this record has {len(fields)} fields; each needs the "
                    "same number, at least 2. Is a semicolon missing?"
                )
        line += part.count("\n")
    if not records:
        raise Error("it holds no records")
    if parts[-1].strip():
        raise Error(f"line {lines[-1]}: the last record has no semicolon")
    return records, lines, " ".join(comments[:5])


def _stated(word: str, comments: str) -> int | None:
    """From "groups = 2", "groups: 2" or "2 groups"."""
    for form in (rf"{word}s?\s*[=:]\s*(\d+)", rf"(?<![=:\d])(\d+)\s+(?:\w+ )?{word}s?\b"):
        if found := re.search(form, comments, re.IGNORECASE):
            return int(found[1])
    return None


def _refuse_other_kinds(text: str) -> None:
    kinds = {
        "known-fate data": r"known[- ]fate",
        "dead-recovery data": r"recovery matrix|(dead|band|ring|tag)[- ]recover|brownie",
        "nest-survival data": r"nest[- ]survival",
    }
    for kind, pattern in kinds.items():
        if re.search(pattern, text[:5000], re.IGNORECASE):
            raise Error(
                f"it says that it holds {kind}, which tell survival and not the size of a "
                "population. If they are captures, use --layout histories"
            )


def _groups(columns: list[Column], comments: str, choices: Choices, reading: Reading) -> int:
    if choices.groups is not None:
        return whole(choices.groups, "groups", 1, len(columns))
    most = next(
        (i for i, c in enumerate(columns) if not np.all(c.numbers == np.floor(c.numbers))),
        len(columns),
    )
    if most <= 1:
        return 1
    if (stated := _stated("group", comments)) and stated <= most:
        reading.say("the number of groups is from a comment")
        return stated
    raise Error(
        f"each history is followed by {most} whole numbers, which may be the frequencies of groups "
        "or covariates; say how many are groups with --groups"
    )


def interpret(text: str, choices: Choices, reading: Reading) -> Reading:
    if not choices.layout:
        _refuse_other_kinds(text)
    records, lines, comments = _records(text)
    columns = []
    for index, cells in enumerate(np.array(records, object).T):
        codes, values = pd.factorize(cells)
        columns.append(Column(str(index + 1), values, codes, np.array(lines)))
    patterns = from_strings(columns[0], choices.occasion_count)
    groups = _groups(columns[1:], comments, choices, reading)
    if choices.by_names not in ([], ["group"]):
        raise Error("a MARK file has no named columns; use --by group")
    parts = {column.name: column.whole(signed=True) for column in columns[1 : groups + 1]}
    if not choices.layout:
        refuse_live_and_dead(patterns, sum(abs(counts).sum() for counts in parts.values()))
    if re.search("robust design|primary (period|occasion|session)", comments, re.IGNORECASE):
        reading.warn(
            "long_gap",
            "A comment speaks of a robust design, yet all occasions were read as one closed "
            "population. Save each primary period as a file of its own.",
        )
    as_lists = (choices.layout or "").lower() == "lists"
    lists = tuple(str(number + 1) for number in range(patterns.shape[1])) if as_lists else ()
    data = {
        f"group {number}": histories(patterns, counts, reading, lists)
        for number, counts in enumerate(parts.values(), 1)
    }
    reading.layout = "MARK"
    reading.left_out = [f"covariate {n + 1}" for n in range(len(columns) - 1 - groups)]
    if choices.by:
        reading.data = data
    else:
        reading.data = Strata(data) if groups > 1 else data["group 1"]
    return reading
