"""From a Python object to rows of cells."""

from typing import Any

import numpy as np
import pandas as pd

from crjax.edges.reading.cells import Grid
from crjax.types.status import Error


def grid_of(source: Any) -> Grid:
    """A data frame, a dict of columns, a matrix of histories, their strings, or removal catches."""
    if isinstance(source, pd.Series) and (source.index.nlevels > 1 or source.index.name):
        source = source.to_frame(source.name or "count")
    if isinstance(source, dict | pd.DataFrame):
        header, cells = _of_frame(source)
    else:
        cells = np.array(source.tolist() if hasattr(source, "tolist") else source, object)
        if cells.ndim not in (1, 2) or cells.size == 0:
            raise Error(f"cannot read data from this {type(source).__name__}")
        header = [f"y{index + 1}" for index in range(cells.shape[-1])]
        if cells.ndim == 1:
            header, cells = ["ch" if isinstance(cells[0], str) else "caught"], cells[:, None]
    rows = np.vstack([np.array(header, object), cells])
    return Grid(rows, np.arange(len(rows)), has_header=True)


def _of_frame(source: dict[Any, Any] | pd.DataFrame) -> tuple[list[Any], np.ndarray]:
    try:
        frame = pd.DataFrame(source)
    except ValueError as problem:
        raise Error(f"cannot make a table of these columns: {problem}") from None
    header, cells = _flat(frame.columns), frame.astype(object).where(frame.notna(), None).to_numpy()
    index = frame.index
    if any(index.names) or index.nlevels > 1 or index.dtype.kind not in "iu":
        header = [*(name or "" for name in index.names), *header]
        cells = np.hstack([index.to_frame().to_numpy(object), cells])
    return header, cells


def _flat(columns: pd.Index) -> list[Any]:
    """Levels are joined. One that only holds numbers takes its level's name, as in "pass 2"."""
    if columns.nlevels == 1 and not (columns.name and columns.dtype.kind in "iu"):
        return list(columns)
    levels = []
    for place, name in enumerate(columns.names):
        values = columns.get_level_values(place)
        labels = [f"{name} {x}" if name and str(x).isdigit() else str(x) for x in values]
        if len(set(labels)) > 1 or columns.nlevels == 1:
            levels.append(labels)
    return [" ".join(parts).strip() for parts in zip(*levels, strict=True)] or list(
        columns[-1:][0][:1]
    )
