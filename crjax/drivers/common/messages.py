"""Statuses and warning codes, in sentences that give the cause and the remedy."""

from crjax.catalogue import FAMILIES
from crjax.inference.model import Model
from crjax.types.status import Error, Status

Warned = dict[str, str]
"""A warning: its "code" and its "message"."""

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
    "many_losses": "Many of the animals caught were not returned marked. This method corrects the "
    "marks at large for that, but not N: if they were removed, it estimates about those left. Mt "
    "estimates the size at the start.",
    "grid_too_high": "The grid's lower end cuts off real probability. Start it lower.",
    "pooled": "The strata were pooled. The stratified model keeps them apart.",
    "no_upper_limit": "The interval has no upper limit: the data cannot rule out any large N.",
    "not_closed": "A closure test fails, so animals may have come or gone. But heterogeneity or a "
    "trap response also makes the tests for gains and losses fail, and changes over time make "
    "Otis's fail.",
    "counts_only": "Only counts were given, so models with heterogeneity could not be fitted, and "
    "the criteria leave out a constant that all models share.",
    "approximate": "A classical fit has no posterior; a log-normal with its interval stands in.",
    **{code: message for family in FAMILIES for code, message in family.warnings.items()},
}


def failure(model: Model, status: int) -> Error:
    headline, remedy = _FAILURES[Status(status)]
    return Error(f"{headline}: {model.advice.get(Status(status), remedy)}", Status(status))


def warning(code: str, detail: str = "") -> Warned:
    return {"code": code, "message": f"{WARNINGS.get(code, code)} {detail}".strip()}
