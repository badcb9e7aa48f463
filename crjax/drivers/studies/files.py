"""Study files, in TOML."""

import dataclasses
import difflib
import itertools
import math
import os
import tomllib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel

from crjax.drivers.common.analysis import Analysis
from crjax.drivers.common.arguments import located, look_up, suggestion, whole
from crjax.drivers.common.registry import DESIGNS, function_named
from crjax.drivers.options import STRICT, build_analysis, split_options, validated
from crjax.drivers.studies.factors import LABEL, name_of
from crjax.drivers.studies.random_designs import RandomDesign, is_drawn, law_of, values_at
from crjax.drivers.studies.study import Study
from crjax.inference.designs.simulation import Simulator
from crjax.inference.models.own_function import OwnEstimator
from crjax.types.names import distinct_names
from crjax.types.pytree import fields_of, has_default, is_static, whole_if_it_is
from crjax.types.status import Error

MOST_IN_A_GRID = 10_000
_OF_THE_ROWS = ("levels", "estimands", "reference", "precision")

Table = dict[str, Any]
Part = TypeVar("Part")


class _File(BaseModel):
    model_config = STRICT

    seed: int | float = 0
    replicates: int | float
    design: dict[str, dict[str, Any]]
    analysis: dict[str, dict[str, Any]]
    # `Study` checks these.
    levels: Any = None
    estimands: Any = None
    reference: Any = None
    precision: Any = None


def read_study(path: str | os.PathLike[str]) -> Study:
    """The `Study` that a TOML file describes."""
    with located(str(path)):
        try:
            text = Path(path).read_text("utf-8-sig")
            file = validated(_File, tomllib.loads(text))
        except OSError as problem:
            raise Error(f"cannot read it: {problem.strerror}") from None
        except (tomllib.TOMLDecodeError, UnicodeDecodeError) as problem:
            raise Error(f"not valid TOML in UTF-8: {problem}") from None
        return Study(
            _crossed(file.design, "design", _design),
            _crossed(file.analysis, "analysis", partial(_analysis, folder=Path(path).parent)),
            whole_if_it_is(file.replicates),
            whole_if_it_is(file.seed),
            **{key: getattr(file, key) for key in _OF_THE_ROWS},
        )


def _crossed(
    tables: dict[str, Table], what: str, build: Callable[[Table], Part]
) -> dict[str, Part]:
    """By name, one for each table, or for each combination in its grid."""
    found = []
    for base, table in tables.items():
        with located(f"[{what}.{base}]"):
            fixed = {key: value for key, value in table.items() if key != "grid"}
            for varied in _combinations(table.get("grid", {}), what):
                values = {key: value for key, value in varied.items() if key != LABEL}
                found.append((name_of(base, varied), _built(build, fixed | values)))
    distinct_names([name for name, _ in found], f"of the {what} entries")
    return dict(found)


def _built(build: Callable[[Table], Part], table: Table) -> Part:
    """TOML gives a key to the table above it, even if it was meant for the whole file."""
    try:
        return build(table)
    except Error as problem:
        for key in (key for key in _OF_THE_ROWS if f"unknown key {key!r}" in str(problem)):
            raise Error(f"{key} is for the whole study, so put it above the first table") from None
        raise


def _combinations(grid: object, what: str) -> list[Table]:
    """A table of lists gives every combination; a list of tables gives just those."""
    if isinstance(grid, list) and grid and all(isinstance(one, dict) for one in grid):
        whole(len(grid), f"the number of {what} entries in a grid", 1, MOST_IN_A_GRID)
        return grid
    if not isinstance(grid, dict) or not all(isinstance(v, list) and v for v in grid.values()):
        raise Error(
            "each key of a grid needs a list of one or more values; or the grid is a list of "
            "chosen combinations, as in grid = [{N = 100, p = 0.2}, {N = 500, p = 0.1}]"
        )
    count = math.prod(map(len, grid.values()))
    whole(count, f"the number of {what} entries in a grid", 1, MOST_IN_A_GRID)
    for key, values in grid.items():
        for value in (value for place, value in enumerate(values) if value in values[:place]):
            raise Error(f"the grid has {key} = {value} twice")
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def _analysis(table: Table, folder: Path) -> Analysis:
    options = {key: whole_if_it_is(x) for key, x in table.items() if key not in ("model", "levels")}
    if "model" not in table:
        meant = ["model", "grid"]
        for key in (key for name in meant for key in difflib.get_close_matches(name, table)):
            raise Error(f"unknown key {key!r}. {suggestion(key, meant)}")
        raise Error("the key 'model' is missing")
    if function := function_named(table["model"], folder):
        of_model, of_analysis = split_options(options)
        for key in of_model:
            raise Error(f"a function does not take {key}")
        analysis = Analysis(OwnEstimator(function), **of_analysis)
    else:
        analysis = build_analysis(table["model"], options, folder=folder)
    return dataclasses.replace(analysis, levels=table["levels"]) if "levels" in table else analysis


def _numeric(value: object) -> bool:
    if isinstance(value, list):
        return bool(value) and all(map(_numeric, value))
    return isinstance(value, int | float) and not isinstance(value, bool)


def _design(table: Table) -> Simulator:
    kind = look_up(table.get("kind", "closed"), DESIGNS, "kind")
    laws = {key: law_of(key, x) for key, x in table.items() if is_drawn(key, x, kind)}
    values = {key: x for key, x in table.items() if key != "kind"} | values_at(laws, 1)
    fields = fields_of(kind)
    for key, value in values.items():
        if key not in fields:
            raise Error(f"unknown key {key!r}. {suggestion(key, [*fields, 'kind', 'grid'])}")
        if not is_static(fields[key]) and not _numeric(value):
            raise Error(f"{key} must be a number or a list of numbers, not {value!r}")
    for key, field in fields.items():
        if key not in values and not has_default(field):
            raise Error(f"the key {key!r} is missing")
    try:
        design = kind(**values)
    except ValueError as problem:
        raise Error(f"the values do not go together: {problem}") from None
    return RandomDesign(design, laws) if laws else design
