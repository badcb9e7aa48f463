"""Statuses and warning codes, in sentences that give the cause and the remedy."""

from collections.abc import Mapping

import numpy as np

from crjax.models.base import Model, Tail
from crjax.types.status import Error, Status

_FAILURES = {
    Status.INVALID_DATA: ("the data do not suit the model", "check the counts and the priors"),
    Status.IMPROPER_POSTERIOR: (
        "the posterior is improper",
        "it has no finite total. Bound N (--n-max) or use firmer priors",
    ),
    Status.NO_ESTIMATE: ("there is no estimate", "these data do not determine N by this method"),
    Status.OUT_OF_RANGE: (
        "the numbers are out of range",
        "the counts, the prior or the posterior of N reach past what float64 can hold. Bound N "
        "(--n-max) or use milder priors",
    ),
    Status.LOOP_LIMIT: (
        "the computation reached its loop limit",
        "the posterior is too irregular for this method. Bound N (--n-max) or try another method",
    ),
}

WARNINGS = {
    "cut_off": "The bound on N cuts off real probability, so the result depends on it. Raise the "
    "bound, or report it with the result.",
    "bound_makes_proper": "Without its bound this posterior would be improper: the further the "
    "bound, the larger the estimate. Report the bound with the result.",
    "bound_sets_moments": "The tail is so heavy that the SD, and perhaps the mean, exist only "
    "through the bound on N and grow with it. Quote the median and the interval.",
    "no_mean": "The posterior of N has so heavy a tail that its mean and SD do not exist. The "
    "median and the interval are valid.",
    "no_sd": "The posterior of N has so heavy a tail that its SD does not exist. The median and "
    "the interval are valid.",
    "unconverged": "The chains have not converged, so the result is not reliable. Run longer "
    "(--draws, --warmup).",
    "boundary": "The estimate lies on its boundary, where standard errors and normal intervals "
    "are not reliable.",
    "negative_pd": "DIC's pD is negative, as it can be for a mixture or a skewed posterior. Do not "
    "choose by DIC here.",
    "no_recaptures": "No animal was recaptured, so the estimate is at best a lower bound.",
    "no_decline": "The new captures do not decline, so this estimate is not reliable.",
    "some_without_estimate": "Occasions without a recapture have no estimate.",
    "bootstrap_failures": "Over 1% of the bootstrap's data sets had no recapture and gave no fit, "
    "so the interval is too short at its upper end.",
    "few_near": "Too few bootstrap replicates came near the estimate to give this interval. Use "
    "more (--draws), or another interval.",
    "many_losses": "Many of the animals caught were not returned marked. This method corrects the "
    "marks at large for that, but not N: if they were removed, it estimates about those left. Mt "
    "estimates the size at the start.",
    "grid_too_high": "The grid's lower end cuts off real probability. Start it lower.",
    "pooled": "The strata were pooled. The stratified model keeps them apart.",
    "no_upper_limit": "The interval has no upper limit: the data cannot rule out any large N.",
}


def failure(model: Model, status: int) -> Error:
    headline, remedy = _FAILURES[Status(status)]
    return Error(f"{headline}: {model.advice.get(Status(status), remedy)}", Status(status))


def warning(code: str, detail: str = "") -> dict[str, str]:
    return {"code": code, "message": f"{WARNINGS.get(code, code)} {detail}".strip()}


def model_warnings(model: Model, flags: Mapping[str, bool]) -> list[dict[str, str]]:
    """The model's standing caveats, and the warnings whose flags are raised."""
    raised = [warning(code) for code, on in flags.items() if on]
    return raised + [{"code": code, "message": text} for code, text in model.caveats.items()]


def tail_warnings(tails: Mapping[str, Tail]) -> list[dict[str, str]]:
    """What the heaviest tail means for the result."""
    pairs = [np.broadcast_arrays(*tail) for tail in tails.values()]
    exponent, bound = (np.concatenate([pair[i].ravel() for pair in pairs]) for i in (0, 1))
    bounded = np.isfinite(bound)
    held, free = (exponent[which].min(initial=np.inf) for which in (bounded, ~bounded))
    codes = ["bound_makes_proper" if held <= 1 else "bound_sets_moments"] if held <= 3 else []
    codes += ["no_mean" if free <= 2 else "no_sd"] if free <= 3 else []
    return [warning(code) for code in codes]
