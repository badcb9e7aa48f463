"""The pictures that go with each kind of result, as one figure."""

import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from crjax.drivers.calibrating import Calibration
from crjax.drivers.checks import Checks
from crjax.drivers.comparing import Comparison
from crjax.drivers.contrasts import Contrast
from crjax.drivers.planning import Plan
from crjax.drivers.results import Fit, Result
from crjax.drivers.sensitivity import Fits
from crjax.drivers.studies.rows import StudyResult
from crjax.edges.plots import fits, studies

Panel = Callable[[Any], Any]


def _of_fit(fit: Fit) -> list[Panel]:
    wanted: list[tuple[Any, bool]] = [
        (fits.posterior, "N" in fit._distributions),
        (fits.sizes, "N[1]" in fit.estimates),
        (fits.side_by_side, "N" in fit.estimates and not fit._distributions),
        (fits.traces, fit.method == "gibbs"),
        (fits.minimum, fit.model.outside_marks and "N" in fit._distributions),
    ]
    panels: list[Panel] = [partial(draw, fit) for draw, applies in wanted if applies]
    return panels + [panel for part in fit._attached.values() for panel in panels_of(part)]


def panels_of(result: Result) -> list[Panel]:
    match result:
        case Fit():
            return _of_fit(result)
        case Fits():
            return [partial(fits.successive if result._in_sequence else fits.side_by_side, result)]
        case Comparison():
            own = [partial(fits.side_by_side, result), partial(fits.posterior, result)]
            return [*own, *panels_of(result.checks[result.best.model.name])]
        case Checks():
            return [partial(fits.predictive, result, name=name) for name in result.predictive]
        case Contrast():
            return [partial(fits.difference, result)]
        case Plan():
            return [partial(studies.precision, result)]
        case StudyResult():
            wanted: list[tuple[Any, bool]] = [
                (studies.coverage, True),
                (studies.zip_plot, "ok" in result.results.get("status", ())),
                (studies.selection, any("selection" in row for row in result.rows)),
            ]
            return [partial(draw, result) for draw, applies in wanted if applies]
        case Calibration() if "ok" in result.study.results["status"]:
            return [partial(studies.zip_plot, result.study)]
    return []


def picture(result: Result, file_type: str) -> bytes:
    """Drawn without pyplot, so that it needs no display and leaves the user's figures alone."""
    panels = panels_of(result)
    listed = len(getattr(result, "fits", ())) * (not getattr(result, "_in_sequence", False))
    listed = len(result.rows) // 2 if isinstance(result, StudyResult) else listed
    columns = min(max(len(panels), 1), 2)
    rows = max(-(-len(panels) // columns), 1)
    figure = Figure((6.4 * columns, rows * min(max(3.8, 0.25 * listed), 14)), layout="constrained")
    for index, draw in enumerate(panels, 1):
        draw(figure.add_subplot(rows, columns, index))
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(content, format=file_type, dpi=130)
    return content.getvalue()
