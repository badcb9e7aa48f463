"""The sampler of the mixtures: Hamiltonian Monte Carlo (Neal 2011) that carries N along.

A trajectory feels the force that it would with N summed out, to a close approximation. N keeps its
place in its conditional distribution, and both are accepted together under the exact posterior.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.models import size
from crjax.models.classes import Blocks, Parameters, Table, log_density
from crjax.numerics.lanes import batch_last
from crjax.numerics.loops import repeat_while, scan
from crjax.types.priors import SizePrior
from crjax.types.pytree import choose
from crjax.updates.bits import Stream, normals
from crjax.updates.jump import accepts

_ACCEPTANCE = 0.7
_FEWEST_STEPS, _MOST_STEPS = 12, 80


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


def _folded(x: Array) -> Array:
    """The cube's faces are mirrors."""
    margin = float(jnp.finfo(x.dtype).eps)
    return jnp.clip(abs(x - 2 * jnp.round(x / 2)), margin**2, 1 - margin)


def _unpacked(x: Array, like: Blocks) -> Blocks:
    shapes = Blocks(*([prior.a for prior in field] for field in like))
    leaves, structure = jax.tree.flatten(shapes)
    return jax.tree.unflatten(
        structure, jnp.split(x, np.cumsum([len(leaf) for leaf in leaves])[:-1])
    )


def _across_classes(change: Callable[[Array], Array], values: Array, like: Parameters) -> Array:
    """Changes each set of coordinates that the classes can swap.

    Those of single occasions are left alone: they swap so often that their own scales mix better.
    """
    if len(like.first[0]) > 1:
        return values
    *sets, rest = jnp.split(values, np.cumsum([len(like.first), len(like.again)]))
    changed = [jnp.broadcast_to(change(one), one.shape) for one in sets if one.size]
    return jnp.concatenate([*changed, rest])


def _leapfrog(
    target: Target, x: Array, momentum: Array, stride: Array, steps: Array
) -> tuple[Array, Array]:
    priors, table, seen, size_prior = target

    def surrogate(x: Blocks) -> Array:
        total, log_missed, _ = log_density(priors, table, jax.tree.map(_folded, x))
        # With N summed out, the gradient is that at N's conditional mean.
        unseen = size.conditional(size_prior, seen, jax.lax.stop_gradient(log_missed))[0]
        return (total + unseen * log_missed).sum()

    lanes = max(leaf.shape[-1] for leaf in jax.tree.leaves((target, x, momentum, stride)))
    *start, strides = (
        _unpacked(jnp.broadcast_to(v, (len(x), lanes)), priors) for v in (x, momentum, stride)
    )

    def moved(start: Blocks, share: float, rate: Blocks) -> Blocks:
        return jax.tree.map(lambda value, h, rate: value + share * h * rate, start, strides, rate)

    # The drift comes first, or XLA would work out the gradient for both of the carried values.
    def leap(_: Array, carry: Any) -> Any:
        x, momentum, left = carry
        ahead = moved(x, 1, momentum)
        pushed = moved(momentum, 1, jax.grad(surrogate)(ahead))
        return *choose(left[None] > 0, (ahead, pushed), (x, momentum)), left - 1

    first = moved(start[0], -0.5, start[1]), start[1], steps
    last, pushed, _ = repeat_while(lambda carry: jnp.any(carry[2] > 0), leap, first, _MOST_STEPS)
    end, momentum = (
        jnp.concatenate(jax.tree.leaves(part)) for part in (moved(last, 0.5, pushed), pushed)
    )
    return _folded(end), momentum


@batch_last
def _evaluate(target: Target, x: Array) -> tuple[Array, Array, Parameters]:
    lanes = max(leaf.shape[-1] for leaf in jax.tree.leaves((target, x)))
    return log_density(*target[:2], _unpacked(jnp.broadcast_to(x, (len(x), lanes)), target.priors))


def start(bits: Stream, target: Target) -> tuple[Array, Point]:
    count = sum(len(prior.a) for field in target.priors for prior in field)
    x = 0.2 + 0.3 * bits.spread((count,)).uniforms(1, target.seen.dtype)[0]
    _, log_missed, parameters = _evaluate(target, x)
    unseen = jnp.floor(size.conditional(target.size_prior, target.seen, log_missed)[0])
    unseen, zero = jnp.minimum(unseen, size.room(target.size_prior, target.seen)), 0 * target.seen
    tuning = Tuning(0.5 * jax.lax.rsqrt(target.seen + 4), x, jnp.full_like(x, 0.02), zero, zero)
    return unseen, Point(x, parameters, tuning)


def sweep(bits: Stream, target: Target, unseen: Array, point: Point) -> tuple[Array, Point]:
    _, _, seen, prior = target
    x, _, tuning = point
    momentum = normals(*bits.branch(0).spread(x.shape).uniforms(2, x.dtype))[0]
    jitter, fraction, u, *fresh = bits.branch(1).uniforms(6, x.dtype)
    # Classes share a scale, or a swap would give a narrow class the long stride of a wide one.
    log_variance = _across_classes(jnp.mean, jnp.log(tuning.variance), point.parameters)
    # Some short steps get through where the posterior is narrower than it is on the whole.
    stride = tuning.step * (0.1 + 1.4 * jitter) * jnp.exp(0.5 * log_variance)
    # A trajectory spans a few posterior SDs; more where each occasion has its own probability.
    length = 4 if len(target.priors.first[0].a) == 1 else 5.5
    most = jnp.minimum(2 * _FEWEST_STEPS + tuning.rounds / 4, _MOST_STEPS)
    steps = jnp.round(jnp.clip(length / tuning.step, _FEWEST_STEPS, most))
    end, end_momentum = batch_last(_leapfrog)(target, x, momentum, stride, steps)
    both = scan(lambda _, x: (None, _evaluate(target, x)), None, jnp.stack([x, end]))[1]
    (before, missed, parameters), (after, end_missed, moved) = (
        jax.tree.map(itemgetter(i), both) for i in (0, 1)
    )

    low, high = jnp.zeros_like(seen), size.room(prior, seen)
    share, log_start = size.jump(prior, seen, missed).locate(unseen, fraction, low, high)
    carried, log_end = size.jump(prior, seen, end_missed).invert(share, low, high)
    log_ratio = after - before + 0.5 * (momentum**2 - end_momentum**2).sum() + log_start - log_end
    log_ratio += (
        size.log_ratio(prior, seen, carried, unseen) + carried * end_missed - unseen * missed
    )
    log_ratio = jnp.where(log_ratio < jnp.inf, log_ratio, -jnp.inf)
    x, parameters, unseen, missed = choose(
        accepts(u, log_ratio), (end, moved, carried, end_missed), (x, parameters, unseen, missed)
    )

    proposal, change = size.jump(prior, seen, missed).propose(fresh[0], fresh[1], unseen, low, high)
    change += size.log_ratio(prior, seen, proposal, unseen) + (proposal - unseen) * missed
    unseen = jnp.where(accepts(fresh[2], change), proposal, unseen)
    return unseen, Point(x, parameters, tuning._replace(chance=jnp.exp(jnp.minimum(log_ratio, 0))))


def adapt(point: Point) -> Point:
    """Running estimates that forget their start: the scale of each coordinate, and the step."""
    step, mean, variance, chance, rounds = point.tuning
    ordered = _across_classes(jnp.sort, point.x, point.parameters)
    rate, gap = 1 / (12 + rounds / 3), ordered - mean
    step *= jnp.exp((chance - _ACCEPTANCE) / (0.8 + rounds / 25))
    variance = jnp.maximum(variance + rate * (gap * gap - variance), 1e-12)
    return point._replace(tuning=Tuning(step, mean + rate * gap, variance, chance, rounds + 1))
