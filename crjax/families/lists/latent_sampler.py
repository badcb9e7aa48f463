"""The sampler of the latent classes: a set of tempered copies, each updated block by block.

The paper's Gibbs updates give every person a class, which pins the classes where they are. Here a
sweep takes, at each temperature:

1. Hamiltonian steps, which follow the ridges along which classes trade their people.
2. Fresh draws from the prior for the last classes, or for one class's p: births and deaths.
3. Exchanges of neighbouring classes, and then of neighbouring temperatures.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.families.lists import latent
from crjax.families.lists.latent import Logits, Patterns, Value
from crjax.inference.sizes import size
from crjax.numerics.elementary import log, softplus
from crjax.numerics.form import dot
from crjax.numerics.lanes import batch_last
from crjax.numerics.loops import repeat
from crjax.types.priors import SizePrior
from crjax.types.pytree import choose
from crjax.updates.bits import Stream
from crjax.updates.jump import accepts
from crjax.updates.leapfrog import leapfrog
from crjax.updates.tempering import exchanged, exchanges
from crjax.updates.variates import draw_log_gamma, draw_negative_binomial

_POWERS = (1, 0.52, 0.27)
"""Of the likelihood at each temperature."""
_LEAPS, _RENEWALS = 40, 4
_ACCEPTANCE = 0.75


class Target(NamedTuple):
    patterns: Patterns
    size_prior: SizePrior

    @property
    def seen(self) -> Array:
        return self.patterns.people.sum()

    def value(self, x: Logits) -> Value:
        return batch_last(latent.value)(self.patterns, x)


class Copy(NamedTuple):
    x: Logits
    value: Value
    unseen: Array


class Replicas(NamedTuple):
    """Each field but `rounds` has a row for each temperature, the real posterior first."""

    copies: Copy
    steps: Array
    chances: Array
    rounds: Array


def _logistic(bits: Stream, like: Array) -> Array:
    u = bits.spread(like.shape).uniform(like.dtype)
    return log(u / (1 - u))


def start(bits: Stream, target: Target, classes: int) -> Replicas:
    """Each copy starts from its own random classes, with a half to a tenth of all seen."""
    seen, lists = target.seen, target.patterns.on.shape[1]
    powers = jnp.array(_POWERS, seen.dtype)

    def copy(temperature: Array) -> Copy:
        own = bits.at(temperature)
        shares = (dot(target.patterns.people, target.patterns.on) + 0.5) / (seen + 1)
        shares *= 0.1 + 0.4 * own.branch(0).uniform(seen.dtype)
        p = log(shares / (1 - shares))[:, None] + 0.6 * _logistic(
            own.branch(1), jnp.ones((lists, classes), seen.dtype)
        )
        x = Logits(0.5 * _logistic(own.branch(2), p[0, 1:]), p)
        value = target.value(x)
        unseen = jnp.floor(seen / value.seen_share - seen)
        return Copy(x, value, jnp.minimum(unseen, size.room(target.size_prior, seen)))

    copies = jax.vmap(copy)(jnp.arange(len(powers)))
    return Replicas(copies, 0.7 * jax.lax.rsqrt(powers * seen + 4), 0 * powers, 0 * seen)


def sweep(bits: Stream, target: Target, replicas: Replicas) -> Replicas:
    powers = jnp.array(_POWERS, target.seen.dtype)

    def at_temperature(
        temperature: Array, copy: Copy, power: Array, step: Array
    ) -> tuple[Copy, Array]:
        own = bits.branch(0).at(temperature)
        x, value, log_ratio = _proposed(own.branch(0), target, copy, power, step)
        copy = _with_size(own.branch(1), target, copy, x, value, log_ratio)
        x, value = _renewed(own.branch(2), target, copy, power)
        copy = _with_size(own.branch(3), target, copy, x, value, 0 * log_ratio)
        chance = jnp.exp(jnp.minimum(jnp.nan_to_num(log_ratio, nan=-jnp.inf), 0))
        return copy._replace(
            x=_reordered(own.branch(4), _last_swapped(own.branch(5), copy.x))
        ), chance

    copies, chances = jax.vmap(at_temperature)(
        jnp.arange(len(powers)), replicas.copies, powers, replicas.steps
    )
    copies = exchanged(bits.branch(1), copies, copies.value.log_likelihood, powers)
    return replicas._replace(copies=copies, chances=chances)


def adapt(replicas: Replicas) -> Replicas:
    change = (replicas.chances - _ACCEPTANCE) / (4 + replicas.rounds / 8)
    return replicas._replace(
        steps=jnp.minimum(replicas.steps * jnp.exp(change), 0.5), rounds=replicas.rounds + 1
    )


def _with_size(
    bits: Stream, target: Target, copy: Copy, x: Logits, value: Value, log_ratio: Array
) -> Copy:
    log_missed = jnp.log1p(-jnp.minimum(value.seen_share, 1 - 1e-7))
    unseen = draw_negative_binomial(bits.branch(0), target.seen, log_missed).value
    moves = size.accepts_with(
        bits.branch(1), target.size_prior, target.seen, copy.unseen, unseen, log_ratio
    )
    return choose(moves, Copy(x, value, unseen), copy)


def _trajectory_end(
    patterns: Patterns, x: Logits, momentum: Logits, power: Array, step_size: Array
) -> tuple[Logits, Logits, Array]:
    """In lanes. It also gives the change in the log prior."""
    step_sizes = Logits(step_size[None], step_size[None, None])
    end, momentum = leapfrog(
        lambda x: latent.slope(patterns, x, power), x, momentum, step_sizes, _LEAPS
    )
    return end, momentum, latent.log_prior(end) - latent.log_prior(x)


def _proposed(
    bits: Stream, target: Target, copy: Copy, power: Array, step: Array
) -> tuple[Logits, Value, Array]:
    def energy(momentum: Logits) -> Array:
        return ((momentum.sticks**2).sum() + (momentum.p**2).sum()) / 2

    first = Logits(*(bits.branch(i).spread(x.shape).normal(x.dtype) for i, x in enumerate(copy.x)))
    step_size = step * (0.5 + 0.7 * bits.branch(2).uniform(step.dtype))
    x, last, of_prior = batch_last(_trajectory_end)(
        target.patterns, copy.x, first, power, step_size
    )
    value = target.value(x)
    gain = power * (value.log_likelihood - copy.value.log_likelihood)
    return x, value, gain + of_prior + energy(first) - energy(last)


def _renewed(bits: Stream, target: Target, copy: Copy, power: Array) -> tuple[Logits, Value]:
    """Each proposal is a draw from the prior given the rest, so only the likelihood judges it."""
    dtype, classes = power.dtype, copy.x.p.shape[1]
    places = jnp.arange(classes, dtype=dtype)

    def renew(index: Array, state: tuple[Logits, Value]) -> tuple[Logits, Value]:
        x, value = state
        own = bits.at(index)
        kind, which, u = own.branch(0).uniforms(3, dtype)
        chosen = jnp.floor(which * classes)
        # The sticks from the chosen one on, with the classes after it; or one class's p alone.
        new_sticks = (places[:-1] >= chosen) & (kind < 0.5)
        new_p = jnp.where(kind < 0.5, places > chosen, places == chosen)
        kept = jnp.where(new_sticks, 0, softplus(x.sticks)).sum()
        shape = latent.SHAPE + (~new_sticks).sum().astype(dtype)
        alpha = jnp.exp(draw_log_gamma(own.branch(1), shape).value) / (latent.RATE + kept)
        spent = -log(own.branch(2).spread(x.sticks.shape).uniform(dtype)) / jnp.maximum(
            alpha, 1e-20
        )
        sticks = jnp.where(new_sticks, spent + log(-jnp.expm1(-spent)), x.sticks)
        proposal = Logits(sticks, jnp.where(new_p[None], _logistic(own.branch(3), x.p), x.p))
        found = target.value(proposal)
        moves = accepts(u, power * (found.log_likelihood - value.log_likelihood))
        return choose(moves, (proposal, found), state)

    return repeat(_RENEWALS, renew, (copy.x, copy.value))


def _reordered(bits: Stream, x: Logits) -> Logits:
    """Neighbouring classes swap their weights and their p, which only the prior notices."""
    if len(x.sticks) < 2:
        return x
    for first in (0, 1):
        took, spent = -softplus(-x.sticks), softplus(x.sticks)
        both = spent[:-1] + spent[1:]
        left = jnp.logaddexp(took[:-1], -both)
        earlier, later = took[1:] - spent[:-1] - left, took[:-1] + both
        order = exchanges(bits.branch(first), -spent[:-1] - left, first)
        moves = order - jnp.arange(len(order), dtype=order.dtype)
        sticks = jnp.where(moves > 0, jnp.pad(earlier, (0, 1)), x.sticks)
        sticks = jnp.where(moves < 0, jnp.pad(later, (1, 0)), sticks)
        x = Logits(sticks, jnp.hstack([x.p[:, order], x.p[:, -1:]]))
    return x


def _last_swapped(bits: Stream, x: Logits) -> Logits:
    """The last class has no stick of its own. A large one that stayed there would hold alpha up."""
    swapped = Logits(x.sticks.at[-1].multiply(-1), jnp.hstack([x.p[:, :-2], x.p[:, :-3:-1]]))
    log_ratio = latent.log_prior(swapped) - latent.log_prior(x)
    return choose(accepts(bits.uniform(x.p.dtype), log_ratio), swapped, x)
