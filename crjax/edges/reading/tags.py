"""From a column of tags to animals."""

import re

import numpy as np
import pandas as pd

from crjax.edges.reading import doubts, names
from crjax.edges.reading.choices import Choices, Reading, listed
from crjax.edges.reading.columns import Column, Table, folded, is_blank, number
from crjax.types.status import Error

_NO_TAG = (
    "unmarked untagged unknown unk notag nottagged notmarked noid new escaped unbanded unringed "
    "unidentified no nt"
)


def find_tags(table: Table, choices: Choices) -> Column | None:
    """Beside a column that numbers the rows, the one whose values repeat."""
    if choices.animal:
        return table.named(choices.animal)
    found = table.all_with("id")
    found = [column for column in found if len(column.values) < len(table)] or found[:1]
    if len(found) > 1:
        which = " or ".join(column.name for column in found)
        raise Error(f"the animal's tag could be in column {which}; choose with --animal")
    return next(iter(found), None)


def count_distinct(tags: Column) -> int:
    return len({_plain(tag) for tag in tags.values})


def only_number_rows(tags: Column) -> bool:
    """Whether they count up without a repeat, as the marks of recaptured animals cannot."""
    numbered = [names.numbered(cell) for cell in tags.values]
    if count_distinct(tags) < len(tags.codes) or None in numbered:
        return False
    places = sorted(place for _, place in filter(None, numbered))
    return places[-1] - places[0] < 1.2 * len(places)


def other_tags(table: Table, tags: Column) -> list[Column]:
    """Columns of replaced, replacing or second tags."""

    def holds_tags(column: Column) -> bool:
        stem, _ = names.numbered(column.name) or ("", 0)
        named = column.role == "other_tag" or names.role(stem) == "id"
        return named and column is not tags and bool(column.binary_share < 1 or column.blank.any())

    return [column for column in table.columns if holds_tags(column)]


def _plain(tag: str) -> str:
    return re.sub(r"(?<![\d.])0+(?=\d)", "", folded(tag))


def _is_none(tag: str) -> bool:
    return is_blank(tag) or names.key(tag) in ("", *_NO_TAG.split()) or bool(number(tag) < 0)


def animals_of(
    tags: Column, others: list[Column], occasion: np.ndarray, reading: Reading
) -> np.ndarray:
    """Each row's animal, numbered from 0; -1 for one without a tag."""
    rounded = [bool(re.fullmatch(r"[\d.,]+[eE]\+\d+", cell)) for cell in tags.values]
    tags.refuse(
        np.array(rounded)[tags.codes],
        "{} was rounded by a spreadsheet, which merges animals; store the ids as text",
    )
    untagged = _placeholders(tags, occasion, reading)
    _warn_of_similar(tags.values[~untagged].tolist(), tags.name, reading)
    every = np.concatenate([column.values for column in (tags, *others)])
    codes, distinct = pd.factorize(np.array([_plain(tag) for tag in every], object))
    own = np.where(untagged[tags.codes], -1, codes[tags.codes])

    start, joined = len(tags.values), np.arange(len(distinct))
    for other in others:
        is_tag = np.array([not _is_none(tag) and number(tag) != 0 for tag in other.values])
        second = np.where(is_tag[other.codes], joined[codes[start + other.codes]], -1)
        start += len(other.values)
        linked = _linked(own, second, len(distinct), occasion, other, reading)
        own, joined = np.where(own < 0, -1, linked[own]), linked[joined]
    own[own >= 0], _ = pd.factorize(own[own >= 0])
    return own


def _linked(
    own: np.ndarray,
    second: np.ndarray,
    count: int,
    occasion: np.ndarray,
    column: Column,
    reading: Reading,
) -> np.ndarray:
    """For each tag, the one that stands for its animal.

    Tags that share a row are one animal; unless that would put it twice on one occasion.
    """
    from scipy.sparse import coo_array, csgraph

    both = (own >= 0) & (second >= 0)
    graph = coo_array((np.ones(both.sum()), (own[both], second[both])), (count, count))
    _, component = csgraph.connected_components(graph, directed=False)
    # Each animal keeps the number of one of its tags, so that a further column can join it too.
    _, first_tag = np.unique(component, return_index=True)
    animal = np.where(own < 0, -1, first_tag[component[own]])
    captures = [len(set(zip(one, occasion, strict=True))) for one in (own, animal)]
    if column.role != "other_tag" and captures[1] < captures[0]:
        doubts.unused(column, reading)
        return np.arange(count)
    reading.say(f"tags joined by {column.name}")
    if column.role != "other_tag" and len(set(animal)) < len(set(own)):
        message = f"Tags that share a value in column {column.name} were taken for one animal."
        reading.warn("similar_names", f"{message} If they are not, remove that column.")
    return first_tag[component]


def _placeholders(tags: Column, occasion: np.ndarray, reading: Reading) -> np.ndarray:
    """Which distinct cells stand for no tag. 0 and 999 may, or may be tags like any other."""
    found = np.array([_is_none(tag) for tag in tags.values])
    numbers = np.array([number(tag) for tag in tags.values])
    for index in np.flatnonzero(np.isin(numbers, (0, 99, 999, 9999, 99_999))).tolist():
        its_occasions = occasion[tags.codes == index]
        repeats = len(set(its_occasions)) < len(its_occasions)
        has_neighbour = np.any(
            (abs(numbers - numbers[index]) <= 3) & (numbers != numbers[index]) & ~found
        )
        if numbers[index] != 0:
            found[index] = repeats and not has_neighbour
        elif repeats or not has_neighbour:
            found[index] = True
        else:
            message = "Tag 0 was taken for one animal. If it means no tag, leave those cells blank."
            reading.warn("tag_zero", message)
    wordless = [index for index, tag in enumerate(tags.values) if not re.search(r"\d", tag)]
    for index in wordless if len(wordless) <= len(tags.values) / 3 else ():
        its_occasions = occasion[tags.codes == index]
        found[index] |= len(set(its_occasions)) < len(its_occasions)
    if found.any():
        reading.warn(
            "untagged",
            f"{found[tags.codes].sum()} captures without a tag "
            f"({listed([repr(tag) for tag in tags.values[found]], 4)}) were left out, so the "
            "estimate is of the animals that could be tagged.",
        )
    return found


def _warn_of_similar(tags: list[str], name: str, reading: Reading) -> None:
    def first_pair(same: list[str], different: list[str]) -> str | None:
        seen: dict[str, tuple[str, str]] = {}
        for tag, key, spelling in zip(tags, same, different, strict=True):
            first, its_spelling = seen.setdefault(key, (tag, spelling))
            if its_spelling != spelling:
                return f"{first!r} and {tag!r}"
        return None

    plain = [_plain(tag) for tag in tags]
    if pair := first_pair(plain, [re.sub(r"[.,]0+$", "", tag) for tag in tags]):
        reading.warn(
            "similar_names",
            f"Tags in column {name} that differ only in letter case or leading zeros, such as "
            f"{pair}, were taken for one animal. If they are two, rename one.",
        )
    if pair := first_pair([_plain(re.sub(r"[\W_]", "", tag)) for tag in tags], plain):
        reading.warn(
            "similar_names",
            f"Tags in column {name} that differ only in punctuation, such as {pair}, were kept "
            "apart. If they are one animal, spell them alike.",
        )


def check_reuse(
    columns: list[Column], animal: np.ndarray, occasion: np.ndarray, reading: Reading
) -> None:
    """One tag on two species, or at two sites at once, is on two animals."""
    for column in columns:
        may_part = column.role in ("site", "species", "spot", "covariate", None)
        if not may_part or not 1 < len(column.values) <= max(len(animal) / 4, 2):
            continue
        value, _ = pd.factorize(np.array([folded(cell) for cell in column.values], object))
        rows = pd.DataFrame({"animal": animal, "occasion": occasion, "value": value[column.codes]})
        rows = rows[(animal >= 0) & ~column.blank]
        differs = rows.groupby("animal").value.nunique() > 1
        at_once = (rows.groupby(["animal", "occasion"]).value.nunique() > 1).sum()
        remedy = f"fit them apart with --by {column.name}, or pool them with --by none"
        if differs.any() and (column.role == "species" or (column.role == "site" and at_once)):
            raise Error(
                f"{differs.sum()} tags occur with more than one {column.name}, and so may each be "
                f"several animals; {remedy}"
            )
        is_category = len(column.values) <= 5 and np.isnan(column.numbers).all()
        if column.role == "site":
            suspect = differs.any()
        else:
            is_trap = column.role == "spot" and names.key(column.name) != "location"
            in_blocks = np.count_nonzero(np.diff(column.codes)) < len(column.values)
            suspect = not is_trap and ((is_category and at_once > 1) or (in_blocks and at_once > 0))
            suspect |= names.key(column.name) == "sex" and differs.mean() > 0.15
        if suspect:
            reading.warn(
                "tags_reused",
                f"{differs.sum()} tags occur with more than one {column.name}, and each was taken "
                f"for one animal. If the numbers were used twice, {remedy}.",
            )
