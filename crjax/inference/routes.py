"""From a model and one data set to an answer. Here a model is asked what it can do."""

import jax
import jax.numpy as jnp
from jax import Array

from crjax.inference.capabilities import CaptureModel, Exact, PointEstimate
from crjax.inference.model import Model
from crjax.inference.posterior import ExactPosterior
from crjax.inference.sampling import sample_chains
from crjax.inference.summary import Settings, Summary, chain_summary, posterior_summary
from crjax.types.data import Data
from crjax.types.pytree import Numbers, cast, float_dtype
from crjax.types.status import Error, unless_failed


def exact(model: Model, data: Data) -> ExactPosterior:
    """The exact posterior of one data set; `vmap` it for more.

    It has `status`, `mean`, `sd`, `mode`, `pmf(N)`, `cdf(N)`, `quantile(q)`, `interval(level)`,
    `hpd(level)`, `sample(key, draws)` for N alone, and `draws(key, draws)` for all parameters.
    """
    return _exact_route(model).posterior(data)


def estimate(
    model: Model,
    data: Data,
    method: str = "auto",
    level: Numbers = 0.95,
    interval: str | None = None,
    key: Array | None = None,
    draws: int = 5000,
) -> Summary:
    """A classical or maximum-likelihood estimate for one data set; `vmap` it for more.

    The result has a scalar `status`, and `estimates["N"]` with the "estimate", "lower", "upper"
    and "sd", which are NaN unless the status is OK. Only a bootstrap uses `key` and `draws`.
    """
    route = point_route(model)
    if method not in ("auto", *route.methods) or interval not in (None, *route.intervals):
        raise Error(
            f"{model.name} has the point estimates {list(route.methods)} and the intervals "
            f"{list(route.intervals)}"
        )
    settings = Settings(
        level=cast(level, float_dtype(data)),
        method=route.methods[0] if method == "auto" else method,
        chains=1,
        draws=draws,
        warmup=0,
        thin=1,
        interval=interval or next(iter(route.intervals), None),
    )
    summary = route.estimate(jax.random.key(0) if key is None else key, data, settings)
    guarded = jax.tree.map(lambda x: unless_failed(summary.status, x), summary.estimates)
    return summary._replace(estimates=guarded)


def summarise(
    key: Array, model: Model, data: Data, settings: Settings, shortcuts: bool = True
) -> Summary:
    """Estimates of the sizes alone. Shortcuts take longer to compile than a few fits to run."""
    if settings.method == "gibbs":
        chains = sample_chains(key, model, data, settings)
        return chain_summary(chains.draws, model.sizes(data), chains.status, settings)

    if settings.method == "exact":
        route = _exact_route(model)
        if shortcuts and route.shortcut:
            sizes, status = route.shortcut(data, settings.levels)
        else:
            posterior = route.posterior(data)
            sizes, status = posterior.moments(settings.levels), posterior.status
        return posterior_summary(sizes, model.sizes(data), status)

    summary = point_route(model).estimate(key, data, settings)
    with_interval = {name: found for name, found in summary.estimates.items() if "lower" in found}
    return summary._replace(estimates=with_interval)


def suits_float32(model: Model, data: Data) -> Array:
    sampler = model.capabilities.sampler
    if sampler and sampler.suits_float32:
        return sampler.suits_float32(data)
    return jnp.asarray(False)


def capture_model(model: Model) -> CaptureModel:
    if described := model.capabilities.captures:
        return described
    raise Error(f"{model.name} is not a model of one closed population")


def point_route(model: Model) -> PointEstimate:
    if route := model.capabilities.point_estimate:
        return route
    raise Error(f"{model.name} has no point estimates; its methods are {list(model.methods)}")


def _exact_route(model: Model) -> Exact:
    if route := model.capabilities.exact:
        return route
    raise Error(f"{model.name} has no exact posterior with these priors; use `sample`")
