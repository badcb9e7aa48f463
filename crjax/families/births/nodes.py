"""The nodes over which a shared p is summed: evenly spaced in logit p while p is small.

Towards p = 1 the conditional of logit p widens, and so do the steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from crjax.families.births.likelihood import Samples
from crjax.numerics.elementary import log, softplus
from crjax.numerics.search import bisect, golden_section

_WIDEST_LOGIT = 35.0


class Node(NamedTuple):
    log_q: Array
    log_density: Array
    """The prior and the captures' own factor p^caught, as a density of the node."""


def spacing(samples: Samples) -> Array:
    """Given the sizes, logit p has an SD above this; the trapezoid rule is then good to 1e-8."""
    return jax.lax.rsqrt(samples.law.a.sum() + samples.caught.sum() + 1)


def _logit(samples: Samples, node: Array) -> tuple[Array, Array]:
    """It and its derivative."""
    gain = jnp.maximum(0.6 / spacing(samples) - 1, 0.01)
    past = node - 0.5 - log(gain)
    return node + gain * softplus(past), 1 + gain * jax.nn.sigmoid(past)


def at(samples: Samples, node: Array) -> Node:
    logit, slope = _logit(samples, node)
    (a,), (b,) = samples.law.a, samples.law.b
    density = -(a + samples.caught.sum()) * softplus(-logit) - b * softplus(logit)
    return Node(-softplus(logit), density + log(slope))


def log_total_in_any_order(samples: Samples, node: Node) -> Array:
    """The node's total under the flat prior if the sizes had no order and no bound: a ceiling.

    Each occasion then sums to new! p^-(new + 1) q^(seen - spared).
    """
    log_p = log(-jnp.expm1(node.log_q))
    of_p = (samples.seen - samples.spared).sum() * node.log_q - (samples.new + 1).sum() * log_p
    return node.log_density + gammaln(samples.new + 1).sum() + of_p


def plausible(samples: Samples, bound: Array, lowest_shape: Array, drop: float) -> Array:
    """Two nodes that are likely to enclose the posterior.

    If the sizes were in no order, p would be Beta, times the chance that none passes the bound.
    Chernoff's inequality stands for that chance. The order raises p, so the upper end is generous.
    """
    (a,), (b,) = samples.law.a, samples.law.b
    shapes = jnp.stack([lowest_shape, a + (samples.caught - samples.new).sum() + 1])
    misses = b + (samples.seen - samples.spared).sum()
    hits = samples.new[:, None] + 1
    room = jnp.minimum(bound, 1e15) - samples.seen[:, None] + 1
    at_bound = log(hits / room)

    def log_density(logit: Array) -> Array:
        low = jnp.minimum(logit[None], at_bound)
        within = hits * (low - at_bound) - (hits + room) * (softplus(low) - softplus(at_bound))
        return within.sum(0) - shapes * softplus(-logit) - misses * softplus(logit)

    sides = jnp.array([-_WIDEST_LOGIT, _WIDEST_LOGIT], bound.dtype)
    peaks, tops = golden_section(log_density, -abs(sides), abs(sides), grid=3, steps=24)
    floors = tops - jnp.array([drop, 2 * drop], bound.dtype)
    ends = bisect(lambda logit: log_density(logit) > floors, peaks, sides, 18)
    return bisect(lambda node: _logit(samples, node)[0] < ends, -abs(sides), abs(sides), 20)
