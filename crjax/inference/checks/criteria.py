"""The criteria that choose among closed models (Gosky 2004, chapter 2)."""

import jax
import jax.numpy as jnp
from jax import Array

from crjax.inference.checks.captures import log_multinomial
from crjax.inference.models.model import Model
from crjax.inference.routes import capture_model
from crjax.inference.summary import Summary
from crjax.types.data import Data, covariates_of
from crjax.types.pytree import cast
from crjax.types.status import Error

CRITERIA = ("posterior_aic", "dic_mean", "dic_median")
PENALTIES = ("pd_mean", "pd_median")


def log_likelihood(model: Model, draw: dict[str, Array], data: Data) -> Array:
    """The multinomial log likelihood of a closed model at one draw, a scalar.

    `draw` is named and shaped as in `sample`; its N may be any real number from the number seen.
    Counts do not tell which histories occurred, so with them a constant is left out.
    """
    if model.uses_covariates and covariates_of(data):
        raise Error("with covariates of the animals there is no multinomial likelihood")
    draw = cast(draw, data.counts().seen.dtype)
    captures = capture_model(model).captures(draw, data.occasions)
    return log_multinomial(captures, draw["N"], data)


def criteria(model: Model, data: Data, draws: dict[str, Array]) -> tuple[dict[str, Array], Array]:
    """The criteria and their pD, from draws of shape (draws, ...); and each draw's deviance.

    With the deviance D = -2 log likelihood, and the posterior mean or median as the centre:

        posterior_aic = mean(D) + 2 parameters
        pD = mean(D) - D(centre)
        DIC = mean(D) + pD                          (Spiegelhalter et al. 2002)
    """

    def with_centres(values: Array) -> Array:
        median = jnp.sort(values, 0)[(len(values) - 1) // 2]
        return jnp.concatenate([values, jnp.stack([values.mean(0), median])])

    def deviance(draw: dict[str, Array]) -> Array:
        return -2 * log_likelihood(model, draw, data)

    found = jax.vmap(deviance)(jax.tree.map(with_centres, draws))
    deviances, (at_mean, at_median) = found[:-2], found[-2:]
    at_mean = jnp.where(model.sizes(data)["N"].has_moment(1), at_mean, jnp.nan)
    mean = deviances.mean()
    values = {"posterior_aic": mean + 2 * capture_model(model).parameters(data)}
    for name, at_centre in [("mean", at_mean), ("median", at_median)]:
        values[f"dic_{name}"] = 2 * mean - at_centre
        values[f"pd_{name}"] = mean - at_centre
    return values, deviances


def with_criteria(summary: Summary, values: dict[str, Array]) -> Summary:
    negative = (values["pd_mean"] < 0) | (values["pd_median"] < 0)
    return summary._replace(flags=summary.flags | {"negative_pd": negative}, extras=values)


def weights(values: Array) -> Array:
    """Proportional to exp(-criterion / 2) along the first axis; none where it is NaN."""
    return jax.nn.softmax(jnp.where(jnp.isnan(values), -jnp.inf, -values / 2), axis=0)
