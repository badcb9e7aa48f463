"""Results as files and data frames."""

import base64
import csv
import io
import json
import os
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any

from crjax.drivers.analysis import ONE_FIT, Analysis
from crjax.drivers.options import spec
from crjax.drivers.results import Fit, Result, plain, printable, render
from crjax.drivers.studies.manifest import versions
from crjax.drivers.studies.rows import StudyResult
from crjax.drivers.validation import host_counts
from crjax.drivers.writing import write_atomically
from crjax.types.data import Strata
from crjax.types.status import Error

PICTURES = ("png", "svg", "pdf", "jpg", "jpeg", "eps", "tif", "tiff", "webp")
_MOST_ROWS = 2000


def to_frame(result: Result) -> Any:
    """Any result as a pandas data frame, with a row for each quantity, model, site or study row."""
    import pandas

    return pandas.DataFrame(plain(result.to_rows()))


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """Write any result as a report (.html), a table (.csv), .json, or pictures (.png, .svg,
    .pdf).
    """
    write(result, Path(path), Path(path).suffix.lower().removeprefix("."))


def write(result: Result, path: Path, kind: str, reading: Any = None) -> None:
    if kind in PICTURES:
        from crjax.edges.plots.figures import picture

        content = picture(result, kind)
    elif kind == "csv":
        content = _csv(plain(result.to_rows())).encode()
    elif kind == "json":
        content = json.dumps(result.to_dict(), allow_nan=False).encode()
    elif kind in ("html", "htm"):
        content = _report(result, reading).encode()
    else:
        raise Error(f"{path}: the name must end in .html, .csv, .json, .png, .svg or .pdf")
    write_atomically(path, content)


def _inert(value: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    if not isinstance(value, str):
        return value
    value = printable(value)
    return "'" + value if value.lstrip().startswith(("=", "+", "-", "@")) else value


def _csv(rows: list[dict[str, Any]]) -> str:
    names, text = list(dict.fromkeys(name for row in rows for name in row)), io.StringIO()
    lines: list[list[Any]] = [names, *([row.get(name) for name in names] for row in rows)]
    # Quotes keep a semicolon in a name from starting a cell where that is the separator.
    writer = csv.writer(text, lineterminator="\n")
    quoting = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    for line in lines:
        (quoting if any(";" in str(value) for value in line) else writer).writerow(
            map(_inert, line)
        )
    return text.getvalue()


def _fits(result: Result) -> dict[str, Fit]:
    return {"": result} if isinstance(result, Fit) else getattr(result, "fits", {})


def _settings(fit: Fit) -> str:
    uses_priors = fit.method in ("exact", "gibbs") or "exact" not in fit.model.methods
    fields = {
        name: value for name, value in vars(fit.model).items() if value is not None and uses_priors
    }
    settings = Analysis(fit.model, fit.method, **fit._options).settings(ONE_FIT)
    parts = [f"{name} = {spec(value)}" for name, value in fields.items()]
    parts += [f"{settings.interval} interval"] * bool(settings.interval)
    if fit.method == "gibbs":
        parts.append(
            f"{settings.chains} chains of {settings.draws:,} draws after {settings.warmup:,} "
            f"sweeps, thinned by {settings.thin}"
        )
    return "; ".join([f"{fit.model.name} by {fit.method}", *parts, f"seed {fit._options['seed']}"])


def _data_rows(label: str, data: Any) -> Iterator[dict[str, Any]]:
    if isinstance(data, Strata):
        for name, part in zip(data.names, data.parts, strict=True):
            yield from _data_rows(f"{label} {name}".strip(), part)
        return
    columns = {
        name: values for name, values in vars(host_counts(data)).items() if values is not None
    }
    for index in range(data.occasions):
        yield (
            ({"data": label} if label else {})
            | {"occasion": index + 1}
            | {k: x[index] for k, x in columns.items()}
        )


def _report(result: Result, reading: Any) -> str:
    import jinja2

    from crjax.edges.plots.figures import picture

    fits = _fits(result)
    tables = {label: list(_data_rows("", fit.data)) for label, fit in fits.items()}
    one_table = all(rows == next(iter(tables.values())) for rows in tables.values())
    chosen = (
        list(fits.items())[-1:]
        if one_table or getattr(result, "_in_sequence", False)
        else fits.items()
    )
    rows = [
        row
        for label, fit in chosen
        for row in _data_rows("" if len(chosen) == 1 else label, fit.data)
    ]
    rows = (
        rows
        if len(rows) <= _MOST_ROWS
        else [*rows[:_MOST_ROWS], {"occasion": f"{len(rows) - _MOST_ROWS:,} more rows"}]
    )
    warnings = [f"Warning: {warning['message']}" for warning in reading.warnings] if reading else []
    template = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    return jinja2.Template(template, autoescape=True).render(
        title=printable(result._title()),
        table=render(result._shown(), "html"),
        notes=[printable(note) for note in warnings + result._notes()],
        picture=base64.b64encode(picture(result, "png")).decode(),
        settings=list(dict.fromkeys(map(_settings, fits.values()))),
        study=json.dumps(result.study, indent=1) if isinstance(result, StudyResult) else "",
        account=printable(reading.account()) if reading else "",
        data=render(rows, "html") if rows else "",
        versions=", ".join(f"{name} {version}" for name, version in versions().items()),
    )
