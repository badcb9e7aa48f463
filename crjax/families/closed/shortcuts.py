"""The summary of an exact posterior at a fixed cost, for studies. It needs float64.

The first terms are summed one by one, and the rest by `beyond`. A summary counts only if its
estimated error can move no quantile, and the moments by less than a millionth of the SD.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.families.closed.euler_maclaurin import Beyond, beyond, moments_of
from crjax.families.closed.likelihood import Problem
from crjax.families.closed.recurrence import Ratio, walk
from crjax.inference.summary import Moments
from crjax.numerics.form import by_form, dot
from crjax.numerics.lanes import batch_last
from crjax.numerics.loops import if_needed, repeat_briefly

_MOMENT_ERROR = 1e-6
_AS_GOOD_AS_PANELS = 1e-9
"""The error in a probability that the general method has too."""


class Effort(NamedTuple):
    terms: int
    nodes: int
    within_head: bool
    """Whether it serves only posteriors whose quantiles lie among those terms."""


SMALL = Effort(terms=64, nodes=14, within_head=True)
ANY = Effort(terms=48, nodes=46, within_head=False)


def summary(
    problem: Problem, occasions: int, levels: Array, effort: Effort
) -> tuple[Array, Moments]:
    """Whether it counts, and the moments and quantiles of N."""
    ratio = Ratio.of(problem, occasions)

    def attempt() -> tuple[Array, Moments]:
        return batch_last(partial(_of_unseen, effort=effort))(ratio, levels)

    def if_hopeful() -> tuple[Array, Moments]:
        """Where no posterior in the block peaks well within the head, a CPU saves the work."""
        end = jnp.full(1, 0.6 * effort.terms, levels.dtype)
        (falls,) = batch_last(Ratio.at)(ratio, end) < 1
        nothing = jnp.asarray(False), Moments(0 * end[0], 0 * end[0], 0 * levels)
        return if_needed(falls, attempt, nothing)

    counts, (mean, sd, quantiles) = (
        by_form(if_hopeful, attempt) if effort.within_head else attempt()
    )
    return counts, Moments(problem.seen + mean, sd, problem.seen + quantiles)


def _of_unseen(ratio: Ratio, levels: Array, effort: Effort) -> tuple[Array, Moments]:
    head = walk(ratio, effort.terms)
    rest = beyond(ratio, head, effort.nodes, falling=effort.within_head)

    # One unit for both parts, in which neither overflows.
    spent = (head.following < 1e-40) & (ratio.mean is None or ratio.mean < effort.terms)
    spent |= ratio.room < effort.terms
    of_head = jnp.where(spent, 1, jnp.exp(-jnp.maximum(rest.log_unit, 0)))
    of_rest = jnp.exp(jnp.minimum(rest.log_unit, 0))
    running = jnp.where(of_head[None] > 0, head.sums * of_head[None], 0)
    sums, errors = (jnp.where(spent[None], 0, x * of_rest[None]) for x in (rest.sums, rest.errors))
    origin = jnp.where(spent, 0, rest.origin)
    total = running[-1] + sums[0]

    mean, variance = _mean_and_variance(running, sums, origin, total)
    shift = abs(mean - origin)
    of_mean = (errors[1] + shift * errors[0]) / total
    of_variance = (errors[2] + 2 * shift * errors[1] + (shift**2 + variance) * errors[0]) / total
    sd, moments = jnp.sqrt(jnp.maximum(variance, 0)), moments_of(ratio)
    counts = (moments < 1) | (of_mean <= _MOMENT_ERROR * jnp.where(moments < 2, mean, sd))
    counts &= (moments < 2) | (of_variance <= 2 * _MOMENT_ERROR * variance)

    wanted, error = levels * total[None], errors[0] + 1e-13 * total
    quantiles, margins = _within_head(running, wanted)
    certain = (margins > error[None]) & (quantiles < effort.terms)
    if not effort.within_head:
        further, sure = _further_quantiles(
            rest, (wanted - running[-1:]) / of_rest[None], total / of_rest
        )
        in_head = quantiles < effort.terms
        quantiles, certain = (
            jnp.where(in_head, quantiles, further),
            jnp.where(in_head, certain, sure),
        )
    return counts & certain.all(0) & (total < jnp.inf), Moments(mean, sd, quantiles)


def _mean_and_variance(
    running: Array, sums: Array, origin: Array, total: Array
) -> tuple[Array, Array]:
    """The head's moments come from its running sums, by Abel's summation."""
    unseen = np.arange(len(running), dtype=float)
    powers = np.stack([unseen, unseen**2])
    first, second = dot(-np.diff(powers, append=0), running)
    mean = (first + sums[1] + origin * sums[0]) / total
    shift = mean - origin
    of_head = second - mean * (2 * first - mean * running[-1])
    of_rest = sums[2] - shift * (2 * sums[1] - shift * sums[0])
    return mean, (of_head + of_rest) / total


def _within_head(running: Array, wanted: Array) -> tuple[Array, Array]:
    """How many sums lie below each level, and how far the level is from the nearest."""

    def sum_of(terms: Array) -> Array:
        found = jnp.take_along_axis(running, jnp.clip(terms, 1, len(running)) - 1, 0, mode="clip")
        return jnp.where(terms > len(running), jnp.inf, jnp.where(terms > 0, found, 0))

    def halve(index: Array, below: Array) -> Array:
        further = below + (jnp.int32(2 ** (halvings - 1)) >> index)
        return jnp.where(sum_of(further) < wanted, further, below)

    halvings = len(running).bit_length()
    below = repeat_briefly(halvings, halve, jnp.zeros(wanted.shape, jnp.int32))
    margins = jnp.minimum(wanted - sum_of(below), sum_of(below + 1) - wanted)
    return below.astype(wanted.dtype), margins


def _further_quantiles(rest: Beyond, wanted: Array, total: Array) -> tuple[Array, Array]:
    """Those past the head, and whether each is certain."""
    edges, density, unmatched = rest.edges_at(wanted)
    error = (rest.errors[0] + rest.series_error)[None] + unmatched
    margin = abs(edges - jnp.round(edges)) * density
    certain = (margin > error) | (error < _AS_GOOD_AS_PANELS * total[None])
    return jnp.ceil(edges) - 1, certain
