"""The factors of a study's grids. A name such as `shy[N=100, p=0.2]` carries them."""

import json
import math
import re
from collections.abc import Container, Mapping
from typing import NamedTuple

import numpy as np

from crjax.drivers.common.results import Json, Row
from crjax.drivers.studies.measures import MEASURES
from crjax.drivers.studies.totals import Columns, Key
from crjax.inference.scores import NUMBERS

LABEL = "label"
"""A factor that only names a combination."""
DRAWN = "drawn_"
"""Before a design's key: the column of the values that were drawn for it."""
_OTHER_COLUMNS = {
    *("design", "analysis", "estimand", "measure", "replicate", "status", "replicates", "failed"),
    *("failures", "warnings", "pairs", "from_pool", "selection", *NUMBERS, *MEASURES),
}
_FACTOR = re.compile(r"(\w+)=")


def name_of(base: str, values: Mapping[str, Json]) -> str:
    texts = (f"{key}={_as_json(value)}" for key, value in values.items())
    return f"{base}[{', '.join(texts)}]" if values else base


def _as_json(value: Json) -> str:
    return json.dumps(value, separators=(",", ":"), default=str, ensure_ascii=False)


def parts_of(name: str) -> tuple[str, dict[str, Json]]:
    """The reverse of `name_of`. A name of any other form has no factors."""
    for opening in re.finditer(r"\[(?=\w+=)", name):
        if values := _values_in(name[opening.end() :]):
            return name[: opening.start()], values
    return name, {}


def _values_in(text: str) -> dict[str, Json]:
    values, place = {}, 0
    while key := _FACTOR.match(text, place):
        try:
            values[key[1]], place = json.JSONDecoder().raw_decode(text, key.end())
        except ValueError:
            break
        if text[place:] == "]":
            return values
        place += len(", ")
    return {}


def owner_of(label: str, analyses: Container[str]) -> str:
    """The analysis that gives rows with this label. A comparison gives "NAME/MODEL"."""
    return label if label in analyses else label.rpartition("/")[0]


class Factors(NamedTuple):
    """Each factor's value, or None, by the name of the design or the analysis."""

    of_designs: dict[str, Row]
    of_analyses: dict[str, Row]
    drawn: list[str]
    """The columns of drawn values."""

    @classmethod
    def of(cls, study: dict[str, Json]) -> "Factors":
        """`study` is as `describe` gives it."""
        designs = {name: parts_of(name)[1] for name in study["designs"]}
        analyses = {name: parts_of(name)[1] for name in study["analyses"]}
        of_designs, of_analyses = _names(designs), _names(analyses)
        for name, described in study["designs"].items():
            # A design outside a grid may have a fixed value of its factor.
            laws = described.get("laws", {})
            fixed = described["design"] if laws else described
            own = {key: fixed[key] for key in of_designs if key in fixed and key not in laws}
            designs[name] = own | designs[name]
        if "level" in of_analyses or _has_several_levels(study):
            for name, described in study["analyses"].items():
                analyses[name]["level"] = described.get("level", 0.95)
        drawn = (column for one in study["designs"].values() for column in _drawn_columns(one))
        return cls(
            _as_columns(designs, "design_", _OTHER_COLUMNS | {"level"}),
            _as_columns(analyses, "analysis_", _OTHER_COLUMNS | set(of_designs) - {"level"}),
            list(dict.fromkeys(drawn)),
        )

    def drawn_for(self, name: str) -> str | None:
        """The column of the values drawn for this key, unless that is a factor of a grid."""
        if name in self.types and name not in self.drawn:
            return None
        return next((column for column in (name, DRAWN + name) if column in self.drawn), None)

    def labels(self, design: str, key: Key) -> Row:
        """The start of a row."""
        row = {"design": design, "analysis": key.analysis, "estimand": key.estimand}
        row |= self.of_designs[design] | self._of_analysis(key.analysis)
        return row if key.level is None else row | {"level": key.level}

    def _of_analysis(self, label: str) -> Row:
        return self.of_analyses[owner_of(label, self.of_analyses)]

    @property
    def types(self) -> dict[str, str]:
        """Of each column that they add to the results, as Arrow names it."""
        found = {
            name: _type_of([row[name] for row in rows.values()])
            for rows in (self.of_designs, self.of_analyses)
            for name in _names(rows)
        }
        return found | dict.fromkeys(self.drawn, "float64")

    def added_to(self, results: Columns) -> Columns:
        """With all their columns. A number that is missing is NaN."""
        if not (results and (types := self.types)):
            return results
        designs, analyses = results["design"], results["analysis"]
        changes = (designs[1:] != designs[:-1]) | (analyses[1:] != analyses[:-1])
        starts = np.flatnonzero(np.append(True, changes))
        lengths = np.diff(starts, append=len(designs))
        rows = [self.of_designs[designs[i]] | self._of_analysis(analyses[i]) for i in starts]
        found = {name: x for name, x in results.items() if name not in types}
        for name, kind in types.items():
            dtype = kind if kind in ("int64", "float64") else object
            found[name] = np.repeat(np.array([row.get(name) for row in rows], dtype), lengths)
            if name in results and (name == "level" or name in self.drawn):
                found[name] = np.where(np.isnan(results[name]), found[name], results[name])
        return found


def _names(values: Mapping[str, Row]) -> list[str]:
    return list(dict.fromkeys(name for row in values.values() for name in row))


def _has_several_levels(study: dict[str, Json]) -> bool:
    analyses = study["analyses"].values()
    differ = len({one.get("level", 0.95) for one in analyses}) > 1
    return differ or any(one.get("levels") for one in (study, *analyses))


def _drawn_columns(design: dict[str, Json]) -> list[str]:
    return [
        drawn_column(key, index)
        for key in design.get("laws", {})
        for index in np.ndindex(np.shape(design["design"][key]))
    ]


def drawn_column(key: str, index: tuple[int, ...]) -> str:
    place = ",".join(str(number + 1) for number in index)
    return DRAWN + key + f"[{place}]" * bool(place)


def _as_columns(values: dict[str, Row], prefix: str, taken: Container[str]) -> dict[str, Row]:
    """Each has every factor. A factor's values are all numbers, all booleans, or all text."""
    found: dict[str, Row] = {name: {} for name in values}
    for factor in _names(values):
        column = {name: row.get(factor) for name, row in values.items()}
        is_text = _type_of(list(column.values())) == "string"
        for name, value in column.items():
            needs_text = is_text and not (value is None or isinstance(value, str))
            found[name][prefix * (factor in taken) + factor] = (
                _as_json(value) if needs_text else value
            )
    return found


def _type_of(values: list[Json]) -> str:
    kinds = {type(value) for value in values} - {type(None)}
    if kinds == {bool}:
        return "bool"
    if not (kinds <= {int, float} and all(math.isfinite(x or 0) for x in values)):
        return "string"
    return "int64" if kinds == {int} and None not in values else "float64"
