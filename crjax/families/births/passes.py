"""The forward and backward sums of `sums`, of the weights themselves and not their logs.

Occasion j lags j grid points behind the first, so that all step at once. Tables have the shape
(steps, occasions, lanes), and begin and end with no weight.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.inference.summary import Moments
from crjax.numerics import cubic
from crjax.numerics.cubic import Curve
from crjax.numerics.elementary import log
from crjax.numerics.log_sums import NOTHING
from crjax.numerics.loops import Carry, repeat, row_of, scan, with_row
from crjax.types.pytree import DType, cast


class Mixture(NamedTuple):
    """Sums over the parts of a posterior so far, in the unit e^log_unit."""

    marginals: Curve
    total: Array
    error: Array
    log_unit: Array

    @classmethod
    def empty(cls, grid_points: Array, dtype: DType) -> "Mixture":
        zero = jnp.zeros_like(grid_points[0, 0])
        table = jnp.zeros(grid_points.shape, dtype)
        return cls(Curve(table, table), zero, zero, zero + NOTHING)


def lagged(grid_points: Array, occasions: int) -> Array:
    """From the shape (grid points, lanes), with consecutive numbers before and after."""
    spare = jnp.arange(1, occasions + 1, dtype=grid_points.dtype)[:, None]
    padded = jnp.concatenate([grid_points[:1] - spare[::-1], grid_points, grid_points[-1:] + spare])
    steps = len(grid_points) + occasions + 1
    return padded[jnp.arange(steps)[:, None] + jnp.arange(occasions - 1, -1, -1)[None]]


def _width_before(grid_points: Array, step: Array) -> Array:
    return row_of(grid_points, step) - row_of(grid_points, step - 1)


def _of_neighbour(values: Array, outermost: float, later: bool) -> Array:
    if later:
        return jnp.concatenate([values[1:], jnp.full_like(values[:1], outermost)])
    return jnp.concatenate([jnp.full_like(values[:1], outermost), values[:-1]])


def _neighbours(sums: Curve, later: bool) -> Curve:
    return Curve(_of_neighbour(sums.value, 1, later), _of_neighbour(sums.slope, 0, later))


class _Sum(NamedTuple):
    term: Curve
    """At the latest grid point."""
    total: Array


def with_part(
    mixture: Mixture, grid_points: Array, logs_at: Callable[[Array], Curve], log_factor: Array
) -> tuple[Mixture, Array]:
    """With one more part, from its log weights at each step; and that part's log total."""
    steps, zero = len(grid_points), jnp.zeros_like(mixture.marginals.value[0])
    nothing = _Sum(Curve(zero, zero), zero)
    tops = repeat(
        steps, lambda step, top: jnp.maximum(top, logs_at(step).value), grid_points[0] + NOTHING
    )

    def width_before(step: Array) -> Array:
        return _width_before(grid_points, step).astype(zero.dtype)

    def weight_at(step: Array) -> Curve:
        logs = logs_at(step)
        value = jnp.exp((logs.value - tops).astype(zero.dtype))
        return Curve(value, value * logs.slope.astype(zero.dtype))

    def up(state: tuple[_Sum, Array, Array], step: Array) -> tuple[Carry, Curve]:
        (before, total), inherited, error = state
        weight, width = weight_at(step), width_before(step)
        term = weight.times(_neighbours(before.running(total), later=False))
        inherited += width * weight.value * _of_neighbour(error, 0, later=False)
        error = inherited + cubic.error_of_sum(width, before, term)
        return (_Sum(term, total + cubic.stretch_sum(width, before, term)), inherited, error), term

    ((_, totals), errors, _), forward = scan(
        up, (nothing, zero, zero), jnp.arange(steps, dtype=jnp.int32)
    )
    whole, error = cast((totals[-1], errors[-1]), grid_points.dtype)
    # Above this total, whatever underflowed had no weight.
    least = float(jnp.finfo(zero.dtype).tiny) ** 0.5
    usable = (whole > least) & (whole < jnp.inf)
    log_total = log(jnp.where(whole == jnp.inf, 1e38, jnp.fmax(whole, least)))
    log_total += tops.sum(0) + log_factor
    log_unit = jnp.maximum(mixture.log_unit, log_total)
    kept, share = jnp.exp(mixture.log_unit - log_unit), jnp.exp(log_total - log_unit)
    scale = jnp.where(usable, share / whole, 0)
    of_earlier, of_own = cast((kept[None], scale[None]), zero.dtype)

    def down(index: Array, state: tuple[_Sum, Curve]) -> tuple[_Sum, Curve]:
        """It runs in a mirror, where slopes have the other sign."""
        (before, total), marginals = state
        step = steps - 1 - index
        later = _neighbours(before.running(total), later=True)
        term = weight_at(step).mirrored().times(later)
        marginal = jax.tree.map(
            lambda so_far, own: so_far * of_earlier + own * of_own,
            row_of(marginals, step),
            row_of(forward, step).times(later.mirrored()),
        )
        total += cubic.stretch_sum(width_before(step + 1), before, term)
        return _Sum(term, total), jax.tree.map(partial(with_row, index=step), marginals, marginal)

    _, marginals = repeat(steps, down, (nothing, mixture.marginals))
    error = mixture.error * kept + jnp.where(usable, error * scale, share)
    return Mixture(marginals, mixture.total * kept + share, error, log_unit), log_total


def summarised(mixture: Mixture, grid_points: Array, levels: Array) -> tuple[Moments, Array]:
    """Of each size; and an estimate of the largest error in a probability."""
    zero, marginals = jnp.zeros_like(grid_points[0]), cast(mixture.marginals, grid_points.dtype)

    def weighted(step: Array) -> list[Curve]:
        size, marginal = Curve(row_of(grid_points, step), zero + 1), row_of(marginals, step)
        return [marginal, marginal.times(size), marginal.times(size).times(size)]

    def add(state: tuple[list[Array], Array], step: Array) -> tuple[Carry, Array]:
        sums, error = state
        width, starts, ends = _width_before(grid_points, step), weighted(step - 1), weighted(step)
        added = [cubic.stretch_sum(width, *pair) for pair in zip(starts, ends, strict=True)]
        sums = jax.tree.map(jnp.add, sums, added)
        return (sums, jnp.maximum(error, cubic.error_of_sum(width, starts[0], ends[0]))), sums[0]

    ((total, first, second), error), sums = scan(
        add, ([zero] * 3, zero), jnp.arange(len(grid_points), dtype=jnp.int32)
    )
    mean = first / total
    sd = jnp.sqrt(jnp.maximum(second / total - mean * mean, 0))
    wanted = (levels[:, None] - 1e-13) * total[None]
    quantiles = cubic.first_to_reach(grid_points, marginals, sums, wanted)
    # Every marginal has the same total, so their spread measures the error too.
    error = jnp.maximum(error, abs(total - mixture.total[None])).max(0) + mixture.error
    return Moments(mean, sd, quantiles), error / mixture.total
