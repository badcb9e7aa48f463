"""The `.inp` files of Program MARK: a history, a frequency for each group, covariates, and `;`."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from crjax.drivers.common.arguments import whole
from crjax.drivers.common.data import checked, pooled
from crjax.edges.reading import covariates
from crjax.edges.reading.choices import Choices, Reading
from crjax.edges.reading.columns import Column, Table
from crjax.edges.reading.layouts.patterns import from_strings, histories, refuse_live_and_dead
from crjax.types.covariates import Covariates
from crjax.types.data import Histories, Strata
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


def _all_named(choices: Choices) -> list[tuple[str, list[str]]]:
    specs = covariates.specs(choices.covariates)
    return [one for spec in specs for one in covariates.parsed(spec, [])]


def _named(choices: Choices) -> list[tuple[str, list[str]]]:
    """The covariates that the user names, but for the group."""
    return [(name, modifiers) for name, modifiers in _all_named(choices) if name.lower() != "group"]


def _place(name: str) -> int | None:
    """From "2", "cov2" or "covariate 2"."""
    found = re.fullmatch(r"(?:cov|covariate)?[ _]?(\d{1,4})", name, re.IGNORECASE)
    return int(found[1]) if found else None


def _known(columns: list[Column], choices: Choices, reading: Reading) -> covariates.Known:
    """The file has no names, so the user names all its covariates in order, or numbers some."""
    known, named = covariates.of_occasions(Table([]), choices), _named(choices)
    places = [_place(name) for name, _ in named]
    if None in places:
        places = list(range(1, len(named) + 1)) if len(named) == len(columns) else [0]
    for number, column in enumerate(columns, 1):
        column.name = f"covariate {number}"
    for place, (name, modifiers) in zip(places, named, strict=False):
        if not (place and place <= len(columns)):
            raise Error(
                f"after its groups it has {len(columns)} covariates, without names. Name all of "
                "them in order, or give their numbers, as in --covariates 1,3; see also --groups"
            )
        column = columns[place - 1]
        column.name = column.name if name.isdecimal() else name
        known.of_animals.append(covariates.variable(column, modifiers))
    known.tell(reading)
    reading.left_out = [one.name for place, one in enumerate(columns, 1) if place not in places]
    return known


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
    named = _named(choices)
    left = len(columns) - len(named)
    could_be_all = named and all(_place(name) is None for name, _ in named) and 1 <= left <= most
    # With covariates, each record belongs to just one group.
    if could_be_all and np.all(sum(column.numbers != 0 for column in columns[:left]) == 1):
        reading.say("the covariates named are taken to be all")
        return left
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
    known = _known(columns[groups + 1 :], choices, reading)
    shared = known.of_occasions(patterns.shape[1])
    data = {
        f"group {number}": histories(patterns, counts, reading, lists, known.of_rows, shared)
        for number, counts in enumerate(parts.values(), 1)
    }
    reading.layout = "MARK"
    if len(_all_named(choices)) > len(_named(choices)):
        data = {name: _with_group(part, name) for name, part in data.items()}
        if not choices.by:
            reading.data = pooled(checked(Strata(data)))
            return reading
    if choices.by:
        reading.data = data
    else:
        reading.data = Strata(data) if groups > 1 else data["group 1"]
    return reading


def _with_group(part: Histories, name: str) -> Histories:
    others = part.covariates.to_dict() if part.covariates else {}
    level = name.removeprefix("group ")
    return part.replace(covariates=Covariates.of({"group": [level] * len(part.patterns)} | others))
