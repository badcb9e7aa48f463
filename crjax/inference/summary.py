"""One data set in, estimates and intervals out, by any method. Studies score these."""

import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from crjax.inference import recurrence
from crjax.inference.diagnostics import r_hat, split
from crjax.inference.exact import exact
from crjax.inference.sampling import Chain, sample
from crjax.models.base import Model, Tail
from crjax.models.closed import ClosedModel
from crjax.numerics.elementary import log1p
from crjax.numerics.loops import if_needed
from crjax.numerics.search import first_integer
from crjax.types.data import Data
from crjax.types.pytree import Numbers, Pytree, cast, float_dtype, static
from crjax.types.status import Error, Status
from crjax.updates.bits import numbered_keys

Estimate: TypeAlias = dict[str, Array]
"""Has "estimate", and mostly "lower", "upper", "sd" and "mean"."""


class Settings(Pytree):
    """How to fit, with every default filled in."""

    level: Numbers
    method: str = static()
    chains: int = static()
    draws: int = static()
    warmup: int = static()
    thin: int = static()
    interval: str | None = static()

    @property
    def z(self) -> Array:
        """The normal quantile of a two-sided interval."""
        return ndtri((1 + self.level) / 2)

    @property
    def levels(self) -> Array:
        """The median, the ends of the interval, and a point that shows whether a bound binds."""
        return jnp.stack([0.5, (1 - self.level) / 2, (1 + self.level) / 2, 0.999])


class Summary(NamedTuple):
    """Estimates by quantity, such as `estimates["N"]["upper"]`, and a scalar `Status`."""

    estimates: dict[str, Estimate]
    status: Array
    flags: dict[str, Array]
    """Whether each warning applies, by its code."""
    extras: dict[str, Array] = {}
    """Further scalars, which a fit reports and a study averages."""


def summarise(key: Array, model: Model, data: Data, settings: Settings) -> Summary:
    """Estimates of the sizes, as cheaply as they can be had."""
    if settings.method == "exact":
        return exact_summary(model, data, settings)
    if settings.method == "gibbs":
        return chain_summary(sample_chains(key, model, data, settings), model, data, settings)
    summary = point_estimate(model, key, data, settings)
    return summary._replace(estimates={k: v for k, v in summary.estimates.items() if "lower" in v})


def summarise_plainly(key: Array, model: Model, data: Data, settings: Settings) -> Summary:
    """As `summarise` without its shortcuts, which take longer to compile than a few fits to run."""
    if settings.method == "exact":
        return exact_summary.dispatch(Model)(model, data, settings)
    return summarise(key, model, data, settings)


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
    methods = [name for name in model.methods if name in ("mle", "moments")]
    if not methods or method not in ("auto", *methods) or interval not in (None, *model.intervals):
        raise Error(
            f"{model.name} has the point estimates {methods} and the intervals "
            f"{list(model.intervals)}"
        )
    method, interval = (
        methods[0] if method == "auto" else method,
        interval or next(iter(model.intervals), None),
    )
    settings = Settings(cast(level, float_dtype(data)), method, 1, draws, 0, 1, interval)
    summary = point_estimate(model, jax.random.key(0) if key is None else key, data, settings)
    guarded = jax.tree.map(
        lambda x: jnp.where(summary.status == Status.OK, x, jnp.nan), summary.estimates
    )
    return summary._replace(estimates=guarded)


@functools.singledispatch
def point_estimate(model: Model, key: Array, data: Data, settings: Settings) -> Summary:
    """Each method that has no posterior registers its routine here."""
    raise NotImplementedError(f"{model.name} registers no point estimate")


def posterior_summary(parts: dict[str, Any], tails: dict[str, Tail], status: Array) -> Summary:
    """From the mean, SD and quantiles at `Settings.levels` of each size."""
    estimates, cut_off = {}, jnp.asarray(False)
    for name, (mean, sd, (median, lower, upper, far, *_)) in parts.items():
        tail = tails[name]
        estimates[name] = {
            "estimate": median,
            "lower": lower,
            "upper": upper,
            "mean": jnp.where(tail.has_moment(1), mean, jnp.inf),
            "sd": jnp.where(tail.has_moment(2), sd, jnp.inf),
        }
        cut_off |= jnp.any(far >= 0.9 * jnp.asarray(tail.bound, far.dtype) + 0.1 * median)
    return Summary(estimates, status, {"cut_off": cut_off})


def exact_parts(posterior: Any, levels: Array) -> dict[str, tuple[Array, Array, Array]]:
    return {name: (n.mean, n.sd, n.quantile(levels)) for name, n in posterior.sizes().items()}


@functools.singledispatch
def exact_summary(model: Model, data: Data, settings: Settings) -> Summary:
    """A family of models with a cheaper way to these numbers registers it here."""
    posterior = exact(model, data)
    parts = exact_parts(posterior, settings.levels)
    return posterior_summary(parts, model.sizes(data), posterior.status)


@exact_summary.register
def _(model: ClosedModel, data: Data, settings: Settings) -> Summary:
    if data.occasions > recurrence.MOST_OCCASIONS:
        return exact_summary.dispatch(Model)(model, data, settings)
    levels = settings.levels
    levels = levels.at[3].set(jnp.where(model.bound(data) < jnp.inf, levels[3], 0.5))

    def in_full() -> tuple[Any, Array]:
        posterior = exact(model, data)
        return exact_parts(posterior, levels), posterior.status

    status = model.status(data)
    applied, *walked = recurrence.walk(model.problem(data), data.occasions, levels)
    needed = ~applied & (status == Status.OK)
    parts, status = if_needed(needed, in_full, ({"N": tuple(walked)}, status))
    return posterior_summary(parts, model.sizes(data), status)


def sample_chains(key: Array, model: Model, data: Data, settings: Settings) -> Chain:
    """Several chains, with draws of shape (chains, draws, ...) and one status for all."""

    def chain(number: Array) -> Chain:
        own = numbered_keys(key)(number)
        return sample(own, model, data, settings.draws, settings.warmup, settings.thin)

    if settings.chains == 1:
        chains = jax.tree.map(lambda leaf: leaf[None], chain(jnp.int32(0)))
    else:
        chains = jax.vmap(chain)(jnp.arange(settings.chains, dtype=jnp.int32))
    return chains._replace(status=chains.status.max())


def count_quantiles(draws: Array, levels: Array) -> Array:
    """Quantiles of whole numbers along the first axis, by bisection: sorting is far slower."""
    ranks = jnp.ceil(levels * len(draws) - 1e-6).astype(jnp.int32)

    def quantile(column: Array, rank: Array) -> Array:
        def reached(size: Array) -> Array:
            return (column <= size).sum(dtype=jnp.int32) >= rank

        return first_integer(reached, column.min(), column.max())

    columns = draws.reshape(len(draws), -1)
    found = jax.lax.map(lambda rank: jax.vmap(quantile, (1, None))(columns, rank), ranks)
    return found.reshape(len(levels), *draws.shape[1:])


def chain_summary(chains: Chain, model: Model, data: Data, settings: Settings) -> Summary:
    """The summary of sampled sizes, flagged if the halves of the chains disagree."""
    tails, parts, unconverged = model.sizes(data), {}, jnp.asarray(False)
    for name in tails:
        draws = chains.draws[name]
        pooled = draws.reshape(-1, *draws.shape[2:])
        parts[name] = (
            pooled.mean(0),
            pooled.std(0, ddof=1),
            count_quantiles(pooled, settings.levels),
        )
        unconverged |= jnp.any(r_hat(split(log1p(draws))) > 1.05)
    summary = posterior_summary(parts, tails, chains.status)
    return summary._replace(flags=summary.flags | {"unconverged": unconverged})
