"""Draws from the posterior of reference counts, by sequential Monte Carlo (Del Moral et al. 2006).

Particles begin as a normal law, and pass through normal^(1 - power) posterior^power as the power
rises to 1. They move by differences of other particles (ter Braak 2006), which need no gradient.
From then on, each round gives as many further draws as there are particles.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.numerics.elementary import log
from crjax.numerics.form import dot
from crjax.numerics.loops import repeat
from crjax.numerics.search import bisect
from crjax.numerics.special import HALF_LOG_TWO_PI
from crjax.updates.bits import Stream

COUNT = 4096
MOVES = 24
"""In a round. So many leave hardly any draw a copy of an earlier one, which would pass for new."""
_FIRST_SD = 1.5
_STEP_SIZES = np.array([0.25, 0.6, 1.2])
"""As multiples of the best one for a normal posterior."""
_EFFECTIVE_SHARE = 0.6
IMPOSSIBLE = -1e30
"""A log density that stays finite, so that the power 0 of it is 1."""

Density = Callable[[Array], tuple[Array, Array]]
"""From points to the slopes of the log density in the counts, and the rest of it."""


class Particles(NamedTuple):
    """They lie along the last axis."""

    x: Array
    slopes: Array
    log_density: Array
    power: Array
    log_total: Array
    """The log of the integral of the density at this power."""


def first_particles(bits: Stream, centre: Array, reference: Array) -> Particles:
    """Their densities are not known until after the first round."""
    x = centre[:, None] + _FIRST_SD * bits.spread((len(centre), COUNT)).normal(centre.dtype)
    slopes = jnp.zeros((len(reference), COUNT), x.dtype)
    zero = jnp.zeros((), x.dtype)
    return Particles(x, slopes, jnp.full(COUNT, jnp.nan, x.dtype), zero, zero)


def next_round(
    bits: Stream, density: Density, centre: Array, reference: Array, particles: Particles
) -> Particles:
    """Raise the power, resample, and move."""
    coordinates, dtype = len(centre), centre.dtype

    def log_normal(x: Array) -> Array:
        squares = (((x - centre[:, None]) / _FIRST_SD) ** 2).sum(0)
        return -squares / 2 - coordinates * (HALF_LOG_TWO_PI + math.log(_FIRST_SD))

    def move(number: Array, here: Particles) -> Particles:
        """The last one stays put, and so leaves the slopes at the particles themselves."""
        own, is_last = bits.branch(1).at(number), number == MOVES
        u, v = own.branch(0).spread((COUNT,)).uniforms(2, np.float32)
        sizes = jnp.asarray(_STEP_SIZES * 2.38 / math.sqrt(2 * coordinates), dtype)
        size = jnp.where(is_last, 0, sizes[(len(sizes) * u).astype(jnp.int32)])
        one, other = (
            jnp.roll(here.x, 1 + ((COUNT - 1) * shift).astype(jnp.int32), 1)
            for shift in own.branch(1).uniforms(2, np.float32)
        )
        # The pool keeps its points in float32.
        x = jax.lax.reduce_precision(here.x + size[None] * (one - other), 8, 23)
        slopes, rest = density(x)
        value = dot(reference, slopes) + rest
        value = jnp.where(jnp.isfinite(value), value, IMPOSSIBLE)
        log_ratio = here.power * (value - here.log_density)
        log_ratio += (1 - here.power) * (log_normal(x) - log_normal(here.x))
        accepted = (log(v).astype(dtype) < log_ratio) | is_last
        return here._replace(
            x=jnp.where(accepted[None], x, here.x),
            slopes=slopes,
            log_density=jnp.where(accepted, value, here.log_density),
        )

    excess = particles.log_density - log_normal(particles.x)
    return repeat(MOVES + 1, move, _tempered(bits.branch(0), particles, excess))


def _tempered(bits: Stream, particles: Particles, excess: Array) -> Particles:
    """At the highest power for which the weights leave a set share of the particles effective."""
    is_known = ~jnp.isnan(excess[0])
    top = jnp.where(is_known, excess.max(), 0)
    excess = jnp.where(is_known, excess - top, 0)

    def suffice(log_rise: Array) -> Array:
        weights = jnp.exp(jnp.exp(log_rise) * excess)
        return weights.sum() ** 2 > _EFFECTIVE_SHARE * COUNT * (weights * weights).sum()

    log_rise = bisect(suffice, jnp.full_like(top, -40), jnp.ones_like(top), 16)
    power = jnp.where(is_known, jnp.minimum(particles.power + jnp.exp(log_rise), 1), 0)
    rise = power - particles.power
    sums = jnp.cumsum(jnp.exp(rise * excess))
    levels = (jnp.arange(COUNT, dtype=top.dtype) + bits.uniform(top.dtype)) / COUNT
    picks = jnp.searchsorted(sums, levels * sums[-1])
    return particles._replace(
        x=particles.x[:, picks],
        log_density=particles.log_density[picks],
        power=power,
        log_total=particles.log_total + rise * top + log(sums[-1] / COUNT),
    )
