"""The sampler of the mixtures: Hamiltonian Monte Carlo (Neal 2011) that carries N along.

A trajectory feels the force that it would with N summed out, to a close approximation. N keeps its
place in its conditional distribution, and both are accepted together under the exact posterior.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.families.mixtures.likelihood import (
    Blocks,
    Density,
    Parameters,
    coordinate_count,
    log_density,
)
from crjax.families.mixtures.table import Table
from crjax.inference.sizes import size
from crjax.numerics.form import by_form
from crjax.numerics.lanes import batch_last, lane_count
from crjax.numerics.loops import map_rows
from crjax.types.priors import SizePrior
from crjax.types.pytree import choose
from crjax.updates.bits import Stream
from crjax.updates.jump import accepts
from crjax.updates.leapfrog import MOST_LEAPS, leapfrog

_ACCEPTANCE = 0.7
_FEWEST_STEPS = 12
_FIXED_STEPS = {False: 14, True: 48}
"""On a GPU, where no lane may hold up the rest; by whether occasions have probabilities apiece."""


class Target(NamedTuple):
    priors: Blocks
    table: Table
    seen: Array
    size_prior: SizePrior


class Tuning(NamedTuple):
    step: Array
    mean: Array
    variance: Array
    chance: Array
    rounds: Array


class Point(NamedTuple):
    x: Array
    """In the unit cube, shape (coordinates,)."""
    parameters: Parameters
    tuning: Tuning


def start(bits: Stream, target: Target) -> tuple[Array, Point]:
    priors, _, seen, size_prior = target
    x = 0.2 + 0.3 * bits.spread((coordinate_count(priors),)).uniform(seen.dtype)
    density = _evaluate(target, x)
    unseen = jnp.floor(size.conditional(size_prior, seen, density.log_missed).mean)
    unseen = jnp.minimum(unseen, size.room(size_prior, seen))
    step = 0.5 * jax.lax.rsqrt(seen + 4)
    tuning = Tuning(step, mean=x, variance=jnp.full_like(x, 0.02), chance=0 * seen, rounds=0 * seen)
    return unseen, Point(x, density.parameters, tuning)


def sweep(bits: Stream, target: Target, unseen: Array, point: Point) -> tuple[Array, Point]:
    """1. A trajectory of the probabilities and weights, with N held at its quantile given them.
    2. A Metropolis update of N given the chance of never being caught.
    """
    _, _, seen, prior = target
    x = point.x
    jitter, fraction, u_trajectory, *of_update = bits.branch(1).uniforms(6, x.dtype)

    momentum = bits.branch(0).spread(x.shape).normal(x.dtype)
    end, end_momentum = batch_last(_trajectory_end)(target, x, momentum, *_pace(point, jitter))
    both = map_rows(lambda x: _evaluate(target, x), jnp.stack([x, end]))
    before, after = (jax.tree.map(itemgetter(row), both) for row in range(2))

    carried, of_size = size.carried(
        fraction, prior, seen, unseen, before.log_missed, after.log_missed
    )
    kinetic = 0.5 * (momentum**2 - end_momentum**2).sum()
    log_ratio = after.log_seen - before.log_seen + kinetic + of_size
    log_ratio = jnp.where(log_ratio < jnp.inf, log_ratio, -jnp.inf)
    accepted = accepts(u_trajectory, log_ratio)
    x, density, unseen = choose(accepted, (end, after, carried), (x, before, unseen))

    unseen = size.jump_update(of_update, prior, seen, unseen, density.log_missed)

    tuning = point.tuning._replace(chance=jnp.exp(jnp.minimum(log_ratio, 0)))
    return unseen, Point(x, density.parameters, tuning)


def adapt(point: Point) -> Point:
    """Running estimates that forget their start: the scale of each coordinate, and the step."""
    step, mean, variance, chance, rounds = point.tuning
    rate = 1 / (12 + rounds / 3)
    gap = _across_classes(jnp.sort, point.x, point.parameters) - mean
    step *= jnp.exp((chance - _ACCEPTANCE) / (0.8 + rounds / 25))
    variance = jnp.maximum(variance + rate * (gap * gap - variance), 1e-12)
    return point._replace(tuning=Tuning(step, mean + rate * gap, variance, chance, rounds + 1))


def _by_occasion(parameters: Parameters) -> bool:
    return len(parameters.first[0]) > 1


def _pace(point: Point, jitter: Array) -> tuple[Array, Array]:
    """The step size of each coordinate, and the number of steps."""
    tuning = point.tuning
    # Classes share a scale, or a swap would give a narrow class the long step size of a wide one.
    log_variance = _across_classes(jnp.mean, jnp.log(tuning.variance), point.parameters)
    # Some short steps get through where the posterior is narrower than it is on the whole.
    step_size = tuning.step * (0.1 + 1.4 * jitter) * jnp.exp(0.5 * log_variance)
    # A trajectory spans a few posterior SDs; more where each occasion has its own probability.
    length = 5.5 if _by_occasion(point.parameters) else 4
    most = jnp.minimum(2 * _FEWEST_STEPS + tuning.rounds / 4, MOST_LEAPS)
    return step_size, jnp.round(jnp.clip(length / tuning.step, _FEWEST_STEPS, most))


def _across_classes(change: Callable[[Array], Array], values: Array, like: Parameters) -> Array:
    """Changes each set of coordinates that the classes can swap.

    Those of single occasions are left alone: they swap so often that their own scales mix better.
    """
    if _by_occasion(like):
        return values
    *sets, rest = jnp.split(values, np.cumsum([len(like.first), len(like.again)]))
    changed = [jnp.broadcast_to(change(one), one.shape) for one in sets if one.size]
    return jnp.concatenate([*changed, rest])


def _folded(x: Array) -> Array:
    """The cube's faces are mirrors."""
    margin = float(jnp.finfo(x.dtype).eps)
    return jnp.clip(abs(x - 2 * jnp.round(x / 2)), margin**2, 1 - margin)


def _unpacked(x: Array, priors: Blocks, lanes: int) -> Blocks:
    shapes = Blocks(*([prior.a for prior in field] for field in priors))
    leaves, structure = jax.tree.flatten(shapes)
    ends = np.cumsum([len(leaf) for leaf in leaves])
    return jax.tree.unflatten(structure, jnp.split(jnp.broadcast_to(x, (len(x), lanes)), ends[:-1]))


@batch_last
def _evaluate(target: Target, x: Array) -> Density:
    blocks = _unpacked(x, target.priors, lane_count(target, x))
    return log_density(target.priors, target.table, blocks)


def _trajectory_end(
    target: Target, x: Array, momentum: Array, step_size: Array, steps: Array
) -> tuple[Array, Array]:
    priors, table, seen, size_prior = target
    lanes = lane_count(target, x, momentum, step_size)
    position, velocity, step_sizes = (
        _unpacked(part, priors, lanes) for part in (x, momentum, step_size)
    )

    def surrogate(x: Blocks) -> Array:
        log_seen, log_missed, _ = log_density(priors, table, jax.tree.map(_folded, x))
        # With N summed out, the gradient is that at N's conditional mean.
        unseen = size.conditional(size_prior, seen, jax.lax.stop_gradient(log_missed)).mean
        return (log_seen + unseen * log_missed).sum()

    def after(leaps: Array | int) -> tuple[Blocks, Blocks]:
        return leapfrog(jax.grad(surrogate), position, velocity, step_sizes, leaps)

    ends = by_form(lambda: after(steps), lambda: after(_FIXED_STEPS[len(position.first[0]) > 1]))
    end, end_momentum = (jnp.concatenate(jax.tree.leaves(blocks)) for blocks in ends)
    return _folded(end), end_momentum
