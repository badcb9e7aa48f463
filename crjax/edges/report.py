"""A result as one self-contained page."""

import base64
import json
from importlib import resources

from crjax.drivers.common.results import (
    AS_BELOW,
    Result,
    Row,
    View,
    printable,
    render,
    warning_notes,
)
from crjax.drivers.common.specs import spec
from crjax.drivers.common.verdicts import together
from crjax.drivers.comparing.compare import Comparison
from crjax.drivers.fitting.result import Fit
from crjax.drivers.fitting.sequences import SuccessiveFits
from crjax.drivers.fitting.several import Fits
from crjax.drivers.studies.manifest import versions
from crjax.drivers.studies.result import StudyResult
from crjax.edges.methods import methods
from crjax.edges.preview import count_rows
from crjax.edges.reading.choices import Reading
from crjax.inference.summary import BAYESIAN

_MOST_ROWS = 2000


def view_of(result: Result, reading: Reading | None) -> View:
    """With the file's name, and any doubts about how it was read."""
    view = result.view()
    if reading is None:
        return view
    warnings, guesses = together(reading.warnings, view.warnings), reading.guesses
    if isinstance(result, Fits) and (reading.warnings or guesses):
        trust = "" if reading.warnings else "the warnings of each fit follow the table"
        view = view._replace(answer=AS_BELOW, trust=trust)
    return view._replace(source=reading.source, warnings=warnings, guesses=guesses)


def report(result: Result, reading: Reading | None) -> str:
    import jinja2

    from crjax.edges.plots.figures import picture

    view = view_of(result, reading)
    rows = _data_table(result)
    template = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    return jinja2.Template(template, autoescape=True).render(
        opening=printable(view.opening),
        title=printable(view.title),
        methods=printable(methods(result)) if isinstance(result, StudyResult) else "",
        warnings=[printable(note) for note in warning_notes(view.warnings)],
        table=render(view.rows, "html"),
        notes=[printable(note) for note in view.all_notes],
        picture=base64.b64encode(picture(result, "png")).decode(),
        settings=list(dict.fromkeys(map(_settings, _fits(result).values()))),
        study=json.dumps(result.study, indent=1) if isinstance(result, StudyResult) else "",
        account=printable(reading.account()) if reading else "",
        data=render(rows, "html") if rows else "",
        versions=", ".join(f"{name} {version}" for name, version in versions().items()),
    )


def _fits(result: Result) -> dict[str, Fit]:
    if isinstance(result, Fit):
        return {"": result}
    if isinstance(result, Comparison):
        return result.lists | result.fits
    return result.fits if isinstance(result, Fits) else {}


def _settings(fit: Fit) -> str:
    settings = fit.details.request.inputs.settings
    parts = [f"{fit.model.name} by {fit.method}"]
    # A point estimate of a Bayesian model leaves its priors unused.
    if fit.method in BAYESIAN or not fit.model.capabilities.sampler:
        parts += [f"{name} = {spec(x)}" for name, x in vars(fit.model).items() if x is not None]
    if settings.interval:
        parts.append(f"{settings.interval} interval")
    if fit.method == "gibbs":
        parts.append(
            f"{settings.chains} chains of {settings.draws:,} draws after {settings.warmup:,} "
            f"sweeps, thinned by {settings.thin}"
        )
    return "; ".join([*parts, f"seed {fit.details.analysis.seed}"])


def _data_table(result: Result) -> list[Row]:
    """The data of each fit; or only of the last, if it holds those of all."""
    data = {label: fit.data for label, fit in _fits(result).items()}
    if not data:
        return []
    *others, last = [list(count_rows("", one)) for one in data.values()]
    if isinstance(result, SuccessiveFits) or all(rows == last for rows in others):
        rows = last
    else:
        rows = [row for label, one in data.items() for row in count_rows(label, one)]
    if len(rows) > _MOST_ROWS:
        return [*rows[:_MOST_ROWS], {"occasion": f"{len(rows) - _MOST_ROWS:,} more rows"}]
    return rows
