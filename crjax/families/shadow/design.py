"""The design of two occasions with shadow matches."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from crjax.families.shadow.likelihood import MOST_RATE, LogMisses, Observed, rate_rules
from crjax.inference.designs.simulation import Replicate, Simulator
from crjax.numerics.loops import repeat, repeat_while
from crjax.types.data import Counts
from crjax.types.pytree import Numbers, Rules, cast, float_dtype, static
from crjax.updates.bits import Stream, stream
from crjax.updates.variates import draw_binomial


class Drawn(NamedTuple):
    observed: Observed
    animals: Array


class _Drawing(NamedTuple):
    left: Array
    """Profiles that have not been given a number of animals."""
    chance: Array
    """Of the next number of animals."""
    beyond: Array
    """The chance of that number or more."""
    drawn: Drawn


def draw_profiles(bits: Stream, profiles: Array, log_q: LogMisses, rate: Array) -> Drawn:
    """Profiles are drawn by their number of animals, so their own number adds no cost."""

    def add_size(index: Array, state: _Drawing) -> _Drawing:
        left, chance, beyond, (observed, animals) = state
        size = index.astype(left.dtype) + 1
        share = jnp.where(beyond > chance, chance / beyond, 1)
        p_first = -jnp.expm1(size * log_q.first)
        p_second = -jnp.expm1(size * log_q.second)

        # Four binomials in one loop, which compiles once.
        def binomial(step: Array, drawn: list[Array]) -> list[Array]:
            these, first, _, _ = drawn
            is_step = [step == i for i in range(4)]
            n = jnp.select(is_step, [left, these, first, these - first])
            p = jnp.select(is_step, [share, p_first, p_second, p_second])
            value = draw_binomial(bits.at(4 * index + step), n, p).value
            return [jnp.where(now, value, old) for now, old in zip(is_step, drawn, strict=True)]

        these, first, twice, second_only = repeat(4, binomial, [0 * left for _ in range(4)])
        observed = Observed(
            second_only=observed.second_only + second_only,
            first_only=observed.first_only + first - twice,
            both=observed.both + twice,
        )
        drawn = Drawn(observed, animals + size * these)
        return _Drawing(left - these, chance * rate / size, beyond - chance, drawn)

    zero = 0 * profiles
    nothing = Drawn(Observed(zero, zero, zero), zero)
    start = _Drawing(profiles, jnp.exp(-rate) + zero, zero + 1, nothing)
    end = repeat_while(lambda state: state.left > 0, add_size, start, 8 * MOST_RATE)
    return end.drawn._replace(animals=jnp.where(end.left == 0, end.drawn.animals, jnp.nan))


class ShadowDesign(Simulator):
    """Two occasions with shadow matches. N is random: each profile has 1 + Poisson animals.

    Attributes:
        profiles: how many distinct profiles there are, a scalar.
        p: each animal's capture probability, a scalar or of shape (2,).
        shadow_rate: the mean of that Poisson distribution, a scalar.
        require_recapture: whether to draw again until some profile is seen twice.
    """

    profiles: Numbers
    p: Numbers
    shadow_rate: Numbers
    require_recapture: bool = static(default=False)
    kind = "shadow"

    def rules(self) -> Rules:
        is_count = (self.profiles >= 1) & (self.profiles % 1 == 0)
        are_chances = (self.p >= 0) & (self.p <= 1) & (self.p.size <= 2)
        return rate_rules(self.shadow_rate) | {
            "profiles must be a whole number from 1": is_count,
            "p must be one or two numbers between 0 and 1": are_chances,
        }

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        self = cast(self, float_dtype(self))
        bits = stream(key)
        log_q = LogMisses(*jnp.log1p(-jnp.broadcast_to(self.p, 2)))
        least = 1 if self.require_recapture else 0

        def attempt(index: Array, _: Drawn) -> Drawn:
            return draw_profiles(bits.at(index), self.profiles, log_q, self.shadow_rate)

        none = 0 * self.profiles - 1
        start = Drawn(Observed(none, none, none), none)
        z, size = repeat_while(lambda drawn: drawn.observed.both < least, attempt, start, 10_000)
        new = jnp.where(z.both < least, jnp.nan, jnp.stack([z.first_only + z.both, z.second_only]))
        return Replicate(Counts(new, jnp.stack([0 * z.both, z.both])), {"N": size})

    def _parameters(self) -> dict[str, Numbers]:
        return {"T": self.profiles, "p": self.p}
