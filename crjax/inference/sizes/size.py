"""The part of a closed likelihood that concerns N: the prior times N! / (N - seen)!."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from crjax.numerics.elementary import log, log1p
from crjax.numerics.special import (
    log_quotient,
    log_rising,
    log_rising_ratio,
    poisson_log_pmf,
)
from crjax.numerics.tracing import traced_once
from crjax.types.priors import Bounded, Flat, Poisson, PowerLaw, SizePrior
from crjax.types.pytree import DType, Numbers, cast, choose
from crjax.types.status import by_precision
from crjax.updates import trials
from crjax.updates.bits import Stream
from crjax.updates.jump import LOG_CONSTANT, Jump, accepts


def ceiling(dtype: DType) -> float:
    """The largest N that a chain may propose."""
    return by_precision(dtype, 1e30, 1e140)


def has_escaped(unseen: Array) -> Array:
    """Whether a chain has come so near the ceiling that it may have felt it."""
    return ~(unseen <= 1e-3 * ceiling(unseen.dtype))


def bound(prior: Bounded, seen: Array) -> Array:
    """The largest N that the prior allows."""
    return seen + cast(prior, seen.dtype).room(seen)


def room(prior: SizePrior, seen: Array) -> Array:
    """The most unseen animals that a chain may propose."""
    return jnp.clip(prior.room(seen), 0, ceiling(seen.dtype))


def exponent(prior: SizePrior) -> Numbers:
    """The delta of a prior that falls as N^-delta."""
    if isinstance(prior, PowerLaw):
        return prior.delta
    return 0.0 if isinstance(prior, Flat) else jnp.inf


def log_weight(prior: SizePrior, seen: Array, unseen: Array, power: Numbers) -> Array:
    """log(prior(N) N! / (N - seen)! / N^(seen + power)), without the prior's bound.

    The caller takes powers of N out of its own terms too, so no two large logs cancel.
    """
    size = seen + unseen
    if isinstance(prior, Poisson):
        scaled = seen * log(prior.mean / size) - power * log(size)
        return poisson_log_pmf(unseen, prior.mean) + scaled
    return log_rising(unseen + 1, seen, size) - (exponent(prior) + power) * log(size)


def log_ratio(prior: SizePrior, seen: Array, to: Array, start: Array) -> Array:
    """The change in log(prior(N) N! / (N - seen)!) between two numbers of unseen animals."""
    if isinstance(prior, Poisson):
        return poisson_log_pmf(to, prior.mean) - poisson_log_pmf(start, prior.mean)
    growth = log_quotient(seen + to, seen + start, to - start)
    return log_rising_ratio(to + 1, start + 1, seen) - exponent(prior) * growth


class Unseen(NamedTuple):
    mean: Array
    centre: Array
    sd: Array


@traced_once
def conditional(prior: SizePrior, seen: Array, log_missed: Array) -> Unseen:
    """Roughly where the number unseen lies, given the log of the chance of being missed.

    Near a bound it is taken to be a truncated normal with the slope and curvature found there.
    """
    edge = jnp.minimum(room(prior, seen), 1e15) + 0.5
    if isinstance(prior, Poisson):
        mean = variance = prior.mean * jnp.exp(log_missed)
        slope = log(prior.mean / (edge + 0.5)) + log_missed
        width = jnp.sqrt(edge + 0.5)
    else:
        shape = jnp.maximum(seen + 1 - exponent(prior), 1.1)
        mean = shape / jnp.expm1(-log_missed)
        variance = mean * (1 + mean / shape)
        slope = log1p((shape - 1) / (edge + 0.5)) + log_missed
        width = jnp.sqrt((edge + 0.5) * (1 + (edge + 0.5) / (shape - 1)))
    z = slope * width
    # The inverse Mills ratio less max(z, 0), to a few per cent.
    pressed = jnp.where(
        z > 0, 2 / (z + jnp.sqrt(z * z + 6.3)), 0.8 * jnp.exp(-0.8 * abs(z) - 0.23 * z * z)
    )
    centre = jnp.minimum(mean, edge)
    sd = jnp.where(z > 0, 1.2 * pressed * width, jnp.sqrt(variance))
    limited = Unseen(jnp.maximum(centre - pressed * width, 0.3 * centre), centre, sd)
    return choose(prior.room(seen) < 1e15, limited, Unseen(mean, mean, jnp.sqrt(variance)))


def jump(prior: SizePrior, seen: Array, log_missed: Array) -> Jump:
    """A proposal shaped like that conditional distribution."""
    _, centre, sd = conditional(prior, seen, log_missed)
    scale = jnp.minimum((0.85 * sd + 0.3) / (centre + 1), 1)
    return Jump(centre + 0.5, scale, scale)


def usable_log_missed(log_missed: Array) -> Array:
    """Away from the chances 0 and 1, at which the law of N has no mean or no spread."""
    return jnp.clip(log_missed, -80, -1 / ceiling(log_missed.dtype))


def carried(
    v: Array, prior: SizePrior, seen: Array, unseen: Array, before: Array, after: Array
) -> tuple[Array, Array]:
    """The number unseen that keeps its quantile as the log chance of being missed changes, and its
    part in the log Metropolis ratio. `v` is uniform.
    """
    low, high = jnp.zeros_like(seen), room(prior, seen)
    share, log_density_here = jump(prior, seen, before).locate(unseen, v, low, high)
    moved, log_density = jump(prior, seen, after).invert(share, low, high)
    change = log_ratio(prior, seen, moved, unseen) + moved * after - unseen * before
    return moved, change + log_density_here - log_density


def log_sum_estimate(u: Array, prior: SizePrior, seen: Array, log_missed: Array) -> Array:
    """From a uniform u: log of an unbiased estimate of sum_N prior(N) N! / unseen! q^unseen."""
    low, high = jnp.zeros_like(seen), room(prior, seen)
    unseen, log_density = jump(prior, seen, log_missed).invert(u, low, high)
    log_term = log_weight(prior, seen, unseen, -seen) + unseen * log_missed
    return log_term - log_density - LOG_CONSTANT


def jump_update(
    uniforms: Sequence[Array], prior: SizePrior, seen: Array, unseen: Array, log_missed: Array
) -> Array:
    """A Metropolis update of the number unseen, which moves however hard a bound presses."""
    u, v, w = uniforms
    low, high = jnp.zeros_like(seen), room(prior, seen)
    proposal, change = jump(prior, seen, log_missed).propose(u, v, unseen, low, high)
    change += log_ratio(prior, seen, proposal, unseen) + (proposal - unseen) * log_missed
    return jnp.where(accepts(w, change), proposal, unseen)


def update(bits: Stream, prior: SizePrior, seen: Array, unseen: Array, log_missed: Array) -> Array:
    """Update the number unseen, given the log of the chance q of never being caught.

        unseen | q ~ Poisson(mean q)                          under a Poisson prior
        unseen | q ~ NegativeBinomial(seen + 1 - delta, q)    under 1/N^delta, for delta 0 or 1

    (George and Robert 1991; Lee and Chen 1998). Other powers use the nearer of the two as a
    Metropolis proposal. A draw past the bound is a rejection.
    """
    if isinstance(prior, Poisson):
        trial = trials.poisson(bits, prior.mean * jnp.exp(log_missed))
        return jnp.where(trial <= room(prior, seen), trial, unseen)
    delta = exponent(prior)
    nearest = jnp.where(delta < 0.5, 0, jnp.ones_like(seen))
    trial = trials.negative_binomial(bits.branch(0), seen + 1 - nearest, log_missed)
    u = bits.branch(1).uniform(seen.dtype)
    accepted = log(u) < (nearest - delta) * log((seen + trial) / (seen + unseen))
    return jnp.where(accepted & (trial <= room(prior, seen)), trial, unseen)


def accepts_with(
    bits: Stream, prior: SizePrior, seen: Array, unseen: Array, proposal: Array, log_ratio: Array
) -> Array:
    """Whether to accept a move with this ratio under the prior 1/N, together with a `proposal`
    of the number unseen that was drawn under that prior too.
    """
    log_ratio += (1 - exponent(prior)) * log((seen + proposal) / (seen + unseen))
    return accepts(bits.uniform(seen.dtype), log_ratio) & (proposal <= room(prior, seen))
