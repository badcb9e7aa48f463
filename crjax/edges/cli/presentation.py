"""The options that turn a study's rows into a table or a picture."""

import dataclasses
import difflib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click

from crjax.drivers.common.arguments import one_of
from crjax.drivers.common.writing import write_atomically
from crjax.drivers.studies import fingerprints
from crjax.drivers.studies.factors import Factors
from crjax.drivers.studies.measures import MEASURES, OF_PAIRS
from crjax.drivers.studies.result import StudyResult
from crjax.drivers.studies.study import Description, Study
from crjax.drivers.studies.tables import COUNTS, MEASURE, named
from crjax.edges import saving
from crjax.edges.cli.shared import (
    Command,
    files_of,
    grouped,
    one_by_one,
    print_result,
    take,
    writable,
)
from crjax.inference.checks.criteria import CRITERIA, PENALTIES
from crjax.types.status import Error

_KINDS = {
    "lines": ("lines", "measure", "x", "panels"),
    "nested-loop": ("nested_loop", "measure", "panels"),
    "heat-map": ("heat_map", "measure", "x", "y", "panels"),
    "nominal": ("nominal", "panels"),
}
"""The function that draws each, and the options that it takes."""
_OF_A_TABLE = {
    "table": ("MEASURES", "Print these as a table, such as coverage,bias."),
    "rows": ("FACTORS", "Of its rows, such as N,p."),
    "columns": ("FACTORS", "Of its columns, such as analysis."),
}
_OF_A_PLOT = {
    "kind": ("NAME", f"Of the picture in --plot: {', '.join(_KINDS)}."),
    "measure": ("NAME", "To draw; by default coverage."),
    "x": ("FACTOR", "Along the horizontal axis; it may be a value that is drawn."),
    "y": ("FACTOR", "Along the vertical axis of a heat map."),
    "panels": ("FACTORS", "With a panel for each of their values."),
}


def presentation_options(command: Command) -> Command:
    def add(group: str, options: dict[str, tuple[str, str]], command: Command) -> Command:
        for name, (metavar, text) in reversed(options.items()):
            command = grouped(group, f"--{name}", metavar=metavar, help=text)(command)
        return command

    form = {"type": click.Path(dir_okay=False, path_type=Path), "callback": writable}
    save = grouped("Table", "--save", metavar="FILE", help="Write it: .tex, .md or .csv.", **form)
    return add("Table", _OF_A_TABLE, save(add("Picture", _OF_A_PLOT, command)))


@dataclasses.dataclass(frozen=True)
class Presentation:
    table: dict[str, str]
    save: Path | None
    plot: dict[str, str]

    @classmethod
    def taken_from(cls, options: dict[str, Any]) -> "Presentation":
        table, save, plot = (
            take(options, _OF_A_TABLE),
            options.pop("save"),
            take(options, _OF_A_PLOT),
        )
        if table or save:
            table["measures"] = table.pop("table", "coverage")
        if plot:
            if not options["plot"]:
                raise Error(f"--{next(iter(plot))} is for a picture, so give its file with --plot")
            usual = "heat-map" if "y" in plot else "lines"
            kind = plot["kind"] = one_of(plot.get("kind", usual), _KINDS, "kind of plot")
            for name in (name for name in plot if name not in ("kind", *_KINDS[kind])):
                raise Error(f"the plot {kind} does not take --{name}")
        return cls(table, save, plot)

    def refuse_unknown_names(self, study: Study) -> None:
        """Before the study runs. Only its rows can show which diagnostics a model has."""
        if not (given := self.table | self.plot):
            return
        factors = Factors.of(Description.of(study).whole)
        known = ["design", "analysis", "estimand", MEASURE, *factors.types]
        chosen = {
            name: named(given.get(name, ()), known, "factor")
            for name in ("rows", "columns", "x", "y", "panels")
            if not (name == "x" and factors.drawn_for(given.get(name, "")))
        }
        for one, other in [("rows", "columns"), ("x", "y")]:
            for name in (name for name in chosen.get(one, ()) if name in chosen[other]):
                raise Error(f"{name} cannot be both in --{one} and in --{other}")
        if given.get("kind") == "nominal" and "level" not in known:
            raise Error("the plot nominal needs levels, such as levels = [0.5, 0.8, 0.95]")
        of_selection = ["selection", *(f"average_{name}" for name in (*CRITERIA, *PENALTIES))]
        measures = [*MEASURES, *COUNTS, *of_selection]
        # A user's own diagnostic may have any name, however near one of ours.
        is_all_ours = fingerprints.is_all_ours(study)
        for word in f"{given.get('measures', '')},{given.get('measure', '')}".split(","):
            is_near_ours = is_all_ours and difflib.get_close_matches(word, measures, 1, 0.88)
            if is_near_ours or not word.strip().startswith("average_"):
                named(word, measures, "measure")
            if word.strip() in OF_PAIRS and not study.reference:
                raise Error(f"{word.strip()} needs a reference in the study's file")

    def needs_replicates(self, study: Study) -> bool:
        return "x" in self.plot and bool(
            Factors.of(Description.of(study).whole).drawn_for(self.plot["x"])
        )

    def show(
        self, result: StudyResult, as_json: bool, plot: Path | None, **files: Path | None
    ) -> None:
        outputs = files_of(result, None, None if self.plot else plot, **files)
        if self.plot and plot:
            outputs.append(partial(self._draw, result, plot))
        printed: Callable[[], None] = partial(print_result, result, None, as_json)
        one_by_one([*outputs, partial(self._tabulate, result, as_json) if self.table else printed])

    def _tabulate(self, result: StudyResult, as_json: bool) -> None:
        try:
            table = result.table(**self.table)
        except Error:
            # The rows may have taken hours.
            print_result(result, None, as_json)
            raise
        files = [partial(saving.save, table, self.save)] if self.save else []
        one_by_one([*files, partial(print_result, table, None, as_json)])

    def _draw(self, result: StudyResult, path: Path) -> None:
        from crjax.edges.plots import figures, grids

        options = dict(self.plot)
        function, *_ = _KINDS[options.pop("kind")]
        draw = partial(getattr(grids, function), result, **options)
        write_atomically(path, figures.picture(result, saving.kind_of(path), draw))
