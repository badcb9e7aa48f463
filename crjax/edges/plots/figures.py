"""The pictures that go with each kind of result, as one figure."""

import io
import math
import warnings
from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure

from crjax.drivers.common.lists import names as list_names
from crjax.drivers.common.results import Result
from crjax.drivers.comparing.checks import Checks
from crjax.drivers.comparing.compare import Comparison
from crjax.drivers.comparing.contrast import Contrast
from crjax.drivers.comparing.interaction import HighestInteraction
from crjax.drivers.fitting.result import Fit
from crjax.drivers.fitting.sequences import SuccessiveFits
from crjax.drivers.fitting.several import Fits
from crjax.drivers.planning.calibration import Calibration
from crjax.drivers.planning.plan import Plan
from crjax.drivers.planning.ranks import Ranks
from crjax.drivers.studies.factors import Factors
from crjax.drivers.studies.result import StudyResult
from crjax.edges.plots import fits, grids, lists, regressions, studies
from crjax.edges.plots.style import COLOURS, Axes
from crjax.inference.likelihood.model import Likelihood

Panel = Callable[[Axes], Axes]
_MOST_IN_ONE_PANEL = 24


def _of_fit(fit: Fit) -> list[Panel]:
    has_posterior = "N" in fit.details.distributions
    is_own = isinstance(fit.model, Likelihood)
    applies: dict[Callable[..., Axes], bool] = {
        fits.posterior: has_posterior,
        fits.sizes: any(name.startswith("N[") for name in fit.estimates),
        fits.side_by_side: "N" in fit.estimates and not fit.details.distributions,
        fits.traces: fit.method == "gibbs",
        fits.parameters: is_own
        and any(name != "N" and row["estimate"] is not None for name, row in fit.estimates.items()),
        fits.minimum: fit.model.outside_marks and has_posterior,
        regressions.rootogram: bool(fit.model.capabilities.frequencies),
        lists.overlaps: bool(list_names(fit.model, fit.data)),
        lists.weights: fit.model.requires.lists and "components" in fit.details.extras,
    }
    panels: list[Panel] = [partial(draw, fit) for draw in applies if applies[draw]]
    names = regressions.covariate_names(fit)
    panels += [partial(regressions.covariate, fit, name=name) for name in names]
    return panels + [panel for part in fit.details.attached.values() for panel in panels_of(part)]


def _of_study(result: StudyResult) -> list[Panel]:
    """A study that is too large for one panel is drawn by its factors."""
    rows = [row for row in result.rows if row.get("coverage") is not None]
    is_crowded = (
        len({row["analysis"] for row in rows}) > len(COLOURS) or len(rows) > _MOST_IN_ONE_PANEL
    )
    is_grid = bool(Factors.of(result.study).types)
    has_levels = len({row.get("level") for row in rows}) > 1
    if is_grid and (is_crowded or has_levels) and (draw := grids.overview_of(result)):
        return [partial(draw, result)]
    applies: dict[Callable[..., Axes], bool] = {
        studies.coverage: True,
        studies.zip_plot: bool(rows) and "ok" in result.results.get("status", ()),
        studies.selection: any("selection" in row for row in result.rows),
    }
    return [partial(draw, result) for draw in applies if applies[draw]]


def _listed(result: Result) -> int:
    """How many labelled rows the tallest panel has."""
    match result:
        case SuccessiveFits():
            return 0
        case Fits() | Comparison():
            return len(result.fits)
        case StudyResult():
            return len(result.rows) // 2
    return 0


def panels_of(result: Result) -> list[Panel]:
    match result:
        case Fit():
            return _of_fit(result)
        case SuccessiveFits():
            return [partial(fits.successive, result)]
        case Fits():
            return [partial(fits.side_by_side, result)]
        case Comparison():
            own: list[Panel] = [partial(fits.side_by_side, result)]
            if result.lists:
                weighed = [
                    one for one in result.lists.values() if "components" in one.details.extras
                ]
                own.append(partial(lists.overlaps, result.best))
                return own + [partial(lists.weights, one) for one in weighed]
            own.append(partial(fits.posterior, result))
            return [*own, *panels_of(result.checks[result.best.model.name])]
        case Checks():
            return [partial(fits.predictive, result, name=name) for name in result.predictive]
        case Contrast():
            return [partial(fits.difference, result)]
        case HighestInteraction():
            return [partial(lists.highest_interaction, result)]
        case Ranks():
            return [partial(studies.ranks, result)]
        case Plan():
            return [partial(studies.precision, result)]
        case StudyResult():
            return _of_study(result)
        case Calibration() if "ok" in result.study.results["status"]:
            return [partial(studies.zip_plot, result.study)]
    return []


def picture(result: Result, file_type: str, only: Panel | None = None) -> bytes:
    """Drawn without pyplot, so that it needs no display and leaves the user's figures alone."""
    panels = [only] if only else panels_of(result)
    columns = min(max(len(panels), 1), 2)
    rows = max(math.ceil(len(panels) / columns), 1)
    height = min(max(3.8, 0.25 * _listed(result)), 14)
    figure = Figure((6.4 * columns, rows * height), layout="constrained")
    for index, draw in enumerate(panels, 1):
        draw(figure.add_subplot(rows, columns, index))
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(content, format=file_type, dpi=130)
    return content.getvalue()
