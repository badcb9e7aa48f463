"""Convergence diagnostics (Vehtari et al. 2021) that run on the device, under `vmap`."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from crjax.types.pytree import Numbers, floats
from crjax.types.status import Error


class Diagnostics(NamedTuple):
    """Rank-normalised split R-hat, bulk effective sample size, and the mean's standard error."""

    r_hat: Array
    ess: Array
    mcse: Array


def diagnose(draws: Numbers) -> Diagnostics:
    """Diagnostics of draws of shape (chains, draws, ...); each has the trailing shape.

    Draws that are all equal have an R-hat of 1 and no Monte Carlo error.
    """
    (draws,) = floats(draws)
    if draws.ndim < 2 or draws.shape[1] < 4:
        raise Error("diagnostics need the shape (chains, draws, ...), with at least 4 draws")
    columns = jax.lax.map(_diagnose, jnp.moveaxis(draws.reshape(*draws.shape[:2], -1), 2, 0))
    return jax.tree.map(lambda column: column.reshape(draws.shape[2:]), columns)


def _diagnose(draws: Array) -> Diagnostics:
    halves = split(draws)
    bulk, ordered = _normal_scores(halves)
    folded, _ = _normal_scores(abs(halves - ordered[ordered.size // 2]))
    ess, ess_of_mean = jax.vmap(_effective_draws)(jnp.stack([bulk, halves]))
    mcse = halves.std(ddof=1) / jnp.sqrt(ess_of_mean)
    worst = jnp.maximum(r_hat(bulk), r_hat(folded))
    failed = jnp.isnan(draws).any()
    return Diagnostics(*(jnp.where(failed, jnp.nan, x) for x in (worst, ess, mcse)))


def diagnose_each(draws: dict[str, Array]) -> dict[str, dict[str, Array]]:
    """The diagnostics of several quantities, from one call, which compiles once."""
    columns = [values.reshape(*values.shape[:2], -1) for values in draws.values()]
    together = diagnose(jnp.concatenate(columns, 2))._asdict()
    found, start = {}, 0
    for name, values in draws.items():
        shape = values.shape[2:]
        stop = start + math.prod(shape)
        found[name] = {measure: x[start:stop].reshape(shape) for measure, x in together.items()}
        start = stop
    return found


def split(draws: Array) -> Array:
    """Each chain as two, so that a trend within it shows."""
    half = draws.shape[1] // 2
    return jnp.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(values: Array) -> tuple[Array, Array]:
    """Normal quantiles of the ranks, where ties share their mean rank; and the sorted values."""
    ordered = jnp.sort(values.ravel())
    below, through = (jnp.searchsorted(ordered, values, side) for side in ("left", "right"))
    rank = 0.5 * (below + through + 1).astype(values.dtype)
    return ndtri((rank - 0.375) / (values.size + 0.25)), ordered


def _variances(chains: Array) -> tuple[Array, Array]:
    """Within chains, and pooled."""
    within = chains.var(1, ddof=1).mean(0)
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(1).var(0, ddof=1)


def r_hat(chains: Array) -> Array:
    """Gelman and Rubin's ratio for the shape (chains, draws, ...)."""
    within, pooled = _variances(chains)
    return jnp.where(chains.min((0, 1)) == chains.max((0, 1)), 1, jnp.sqrt(pooled / within))


def _effective_draws(chains: Array) -> Array:
    """Geyer's (1992) initial monotone sequence."""
    length = chains.shape[1]
    padded = 2 ** math.ceil(math.log2(2 * length))
    spectrum = jnp.fft.rfft(chains - chains.mean(1, keepdims=True), padded)
    covariance = jnp.fft.irfft(abs(spectrum) ** 2, padded)[:, : length // 2 * 2].mean(0) / length
    within, pooled = _variances(chains)
    correlation = (1 - (within - covariance) / pooled).at[0].set(1)
    pairs = jnp.maximum(jax.lax.cummin(correlation.reshape(-1, 2).sum(1)), 0)
    time = jnp.maximum(2 * pairs.sum() - 1, 1 / math.log10(chains.size))
    return jnp.where(chains.min() == chains.max(), chains.size, chains.size / time)
