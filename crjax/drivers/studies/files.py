"""Study files, in TOML."""

import itertools
import json
import math
import os
import tomllib
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from crjax.drivers.common.analysis import Analysis
from crjax.drivers.common.arguments import located, look_up, suggestion, whole
from crjax.drivers.common.registry import DESIGNS
from crjax.drivers.options import STRICT, build_analysis, validated
from crjax.drivers.studies.study import Study
from crjax.inference.designs.simulation import Simulator
from crjax.types.names import distinct_names
from crjax.types.pytree import fields_of, has_default, is_static, whole_if_it_is
from crjax.types.status import Error

MOST_DESIGNS = 10_000


class _File(BaseModel):
    model_config = STRICT

    seed: int | float = 0
    replicates: int | float
    design: dict[str, dict[str, Any]]
    analysis: dict[str, dict[str, Any]]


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
        designs: dict[str, Simulator] = {}
        analyses = {}
        for name, table in file.design.items():
            with located(f"[design.{name}]"):
                own = _designs(name, table)
                distinct_names([*designs, *own], "designs")
                designs |= own
        for name, table in file.analysis.items():
            with located(f"[analysis.{name}]"):
                analyses[name] = _analysis(table, Path(path).parent)
        return Study(designs, analyses, whole_if_it_is(file.replicates), whole_if_it_is(file.seed))


def _analysis(table: dict[str, Any], folder: Path) -> Analysis:
    options = {key: whole_if_it_is(value) for key, value in table.items() if key != "model"}
    if "model" not in table:
        raise Error("the key 'model' is missing")
    return build_analysis(table["model"], options, folder=folder)


def _designs(name: str, table: dict[str, Any]) -> dict[str, Simulator]:
    """The design, or one for each combination in its grid."""
    fixed = {key: value for key, value in table.items() if key not in ("kind", "grid")}
    kind = look_up(table.get("kind", "closed"), DESIGNS, "kind")
    grid = table.get("grid", {})
    if not isinstance(grid, dict) or not all(isinstance(v, list) and v for v in grid.values()):
        raise Error("each key of a grid needs a list of one or more values")
    whole(math.prod(map(len, grid.values())), "the number of designs in a grid", 1, MOST_DESIGNS)
    for key, values in grid.items():
        for value in (value for place, value in enumerate(values) if value in values[:place]):
            raise Error(f"the grid has {key} = {value} twice")
    designs = {}
    for combination in itertools.product(*grid.values()):
        varied = dict(zip(grid, combination, strict=True))
        label = ", ".join(
            f"{k}={json.dumps(v, separators=(',', ':'), default=str)}" for k, v in varied.items()
        )
        designs[f"{name}[{label}]" if label else name] = _design(kind, fixed | varied)
    return designs


def _numeric(value: object) -> bool:
    if isinstance(value, list):
        return bool(value) and all(map(_numeric, value))
    return isinstance(value, int | float) and not isinstance(value, bool)


def _design(kind: type[Simulator], values: dict[str, Any]) -> Simulator:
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
        return kind(**values)
    except ValueError as problem:
        raise Error(f"the values do not go together: {problem}") from None
