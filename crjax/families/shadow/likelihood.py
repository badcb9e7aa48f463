"""The chances of a profile's four histories, and the animals behind each (Gosky 2004, ch. 3).

Each of T profiles belongs to 1 + Poisson(rate) animals. If an animal is missed with chance q, all
the animals of a profile are missed with chance G(q) = q exp(rate (q - 1)).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from crjax.types.pytree import Numbers, Rules

MOST_RATE = 20


class Observed(NamedTuple):
    """Profiles, by the occasions on which they were seen."""

    second_only: Array
    first_only: Array
    both: Array

    @property
    def seen(self) -> Array:
        return self.second_only + self.first_only + self.both


class LogMisses(NamedTuple):
    """The log of the chance that an animal is missed, on each occasion."""

    first: Array
    second: Array

    @property
    def both(self) -> Array:
        return self.first + self.second


def rate_rules(rate: Numbers) -> Rules:
    usable = (rate >= 0) & (rate <= MOST_RATE)
    return {f"the shadow rate must lie between 0 and {MOST_RATE}": usable}


def log_all_missed(log_q: Array, rate: Array) -> Array:
    """log G(q)."""
    return log_q + rate * jnp.expm1(log_q)


def cells(log_q: LogMisses, rate: Array) -> tuple[Array, Array, Array, Array]:
    """The chances of the histories 00, 01, 10 and 11 (equation 3.9), so that nothing cancels.

    They are G(q1 q2), G(q1) - G(q1 q2), G(q2) - G(q1 q2), and the rest.
    """
    first = log_all_missed(log_q.first, rate)
    second = log_all_missed(log_q.second, rate)
    shared = rate * jnp.expm1(log_q.first) * jnp.expm1(log_q.second)
    return (
        jnp.exp(first + second + shared),
        -jnp.exp(first) * jnp.expm1(second + shared),
        -jnp.exp(second) * jnp.expm1(first + shared),
        jnp.expm1(first) * jnp.expm1(second) + jnp.exp(first + second) * jnp.expm1(shared),
    )


def expected_animals(z: Observed, unseen: Array, log_q: LogMisses, rate: Array) -> Array:
    """E(N | data): the sum over histories of their profiles times E(animals | history) (3.19)."""

    def missed_only_on(missed: Array, other: Array) -> Array:
        gap = log_all_missed(log_q.both, rate) - log_all_missed(missed, rate)
        return 1 + rate * jnp.exp(missed) * jnp.expm1(other + gap) / jnp.expm1(gap)

    means = [
        1 + rate * jnp.exp(log_q.both),
        missed_only_on(log_q.first, log_q.second),
        missed_only_on(log_q.second, log_q.first),
    ]
    # Over all four histories a profile has `rate` further animals, which settles the last.
    *others, last = cells(log_q, rate)
    elsewhere = sum(cell * (mean - 1) for cell, mean in zip(others, means, strict=True))
    means.append(1 + (rate - elsewhere) / last)
    return jnp.stack([count * mean for count, mean in zip((unseen, *z), means, strict=True)]).sum(0)
