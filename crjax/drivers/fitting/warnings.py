"""Why a fit may not be what it seems."""

from collections.abc import Iterator, Mapping

import numpy as np

from crjax.drivers.common import covariates, lists
from crjax.drivers.common.data import host_counts
from crjax.drivers.common.messages import Warned, warning
from crjax.drivers.fitting.result import Fit, main_size
from crjax.drivers.fitting.route import Output
from crjax.inference.limits import Tail
from crjax.types.data import Counts, Strata, is_ordered
from crjax.types.priors import Tabulated


def of_fit(fit: Fit, output: Output) -> Iterator[Warned]:
    yield from _convergence(fit)
    for code, raised in output.summary.flags.items():
        if code in fit.model.caveats:
            yield {"code": code, "message": fit.model.caveats[code]}
        # A fit has better diagnostics than the quick one behind the flag "unconverged".
        elif np.any(raised) and code != "unconverged":
            yield _about_its_sizes(fit, code)
    if output.tails:
        yield from _heavy_tails(output.tails)
    if isinstance(fit.data, Strata) and not fit.model.keeps_strata:
        yield warning("pooled")
    if fit.model.timing == "order" and not is_ordered(fit.data):
        yield warning("order_assumed")
    if _ignores_effort(fit):
        yield warning("effort")
    yield from _covariates(fit)
    told = [code for code, flag in output.summary.flags.items() if np.any(flag)]
    yield from (one for one in lists.faults(fit.model, fit.data) if one["code"] not in told)
    if fit.model.outside_marks:
        yield from _marks(fit)


def _about_its_sizes(fit: Fit, code: str) -> Warned:
    marked = ", ".join(label for label, row in fit.estimates.items() if row.get(code))
    found = warning(code, f"This concerns {marked}." if marked else "")
    spares_main = marked and not fit.estimates[main_size(fit)].get(code)
    return found | {"only": marked} if spares_main else found


def _covariates(fit: Fit) -> Iterator[Warned]:
    used = fit.details.request.inputs.data
    if unused := [
        name for name in covariates.names(fit.data) if name not in covariates.names(used)
    ]:
        yield warning("covariates_unused", f"This concerns {', '.join(unused)}.")
    if fit.details.distributions and (which := covariates.separation(used)):
        message = f"By separation, the prior alone limits N. {which}."
        yield {"code": "separation", "message": message}


def _ignores_effort(fit: Fit) -> bool:
    used = fit.details.request.inputs.data
    if isinstance(used, Counts) and used.effort is not None:
        return False
    parts = fit.data.parts if isinstance(fit.data, Strata) else [fit.data]
    efforts = [part.effort for part in parts if isinstance(part, Counts)]
    return any(effort is not None and np.ptp(effort) > 0 for effort in efforts)


def _convergence(fit: Fit) -> Iterator[Warned]:
    """About the first quantity that has not converged. Sizes are held to the stricter limits."""
    for label, values in fit.estimates.items():
        if "r_hat" not in values:
            continue
        r_hat = values["r_hat"] or np.inf
        ess = values["ess"] or 0
        is_size = label in fit.details.distributions
        if r_hat > 1.05 or (is_size and (r_hat > 1.01 or ess < 400)):
            detail = f"{label} has R-hat {r_hat:.3f} and {ess:.0f} effective draws."
            yield warning("unconverged", detail)
            return


def _heavy_tails(tails: Mapping[str, Tail]) -> Iterator[Warned]:
    """What the heaviest bounded tail, and the heaviest unbounded one, mean for the result."""
    each = [np.reshape(np.broadcast_arrays(*tail), (2, -1)) for tail in tails.values()]
    exponents, bounds = np.concatenate(each, 1)
    bounded = exponents[np.isfinite(bounds)].min(initial=np.inf)
    unbounded = exponents[~np.isfinite(bounds)].min(initial=np.inf)
    if bounded <= 1:
        yield warning("bound_makes_proper")
    elif bounded <= 3:
        yield warning("bound_sets_moments")
    if unbounded <= 2:
        yield warning("no_mean")
    elif unbounded <= 3:
        yield warning("no_sd")


def _marks(fit: Fit) -> Iterator[Warned]:
    """For a method that knows only the number of marks at large."""
    counts = host_counts(fit.data)
    not_returned = (counts.new[:-1] - np.diff(counts.at_large)).sum()
    if counts.marked is None and not_returned > 0.05 * fit.estimates["N"]["estimate"]:
        yield warning("many_losses")

    prior = vars(fit.model).get("N")
    if isinstance(prior, Tabulated) and prior.weights is None:
        start = prior.sizes[0]
        lowest, median = fit.distribution().quantile([0.001, 0.5])
        could_start_lower = start > counts.at_large.max() + 1
        if could_start_lower and lowest <= 0.9 * start + 0.1 * median:
            yield warning("grid_too_high")
