"""Maximum likelihood for a mixture, with N continuous: the profile of N, from several starts.

Every probability is built from squared sines of angles. A boundary, such as an empty class or two
equal ones, is then an ordinary peak, at which Newton's method converges quickly.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from crjax.families.mixtures.table import Table
from crjax.inference.models.effects import Effects
from crjax.inference.sizes.profile import normal_interval
from crjax.inference.summary import Estimate, Settings
from crjax.numerics.form import dot
from crjax.numerics.maximiser import differentiated, maximise
from crjax.numerics.search import crossing
from crjax.numerics.special import log_rising, log_rising_slope

_STARTS = np.array([(0.5, 3), (0.9, 3), (0.15, 4), (0.6, 12), (0.97, 8), (0.8, 1.5)])
"""The weight of the lowest class, and how many times as catchable the highest is."""
_GRID, _HALVINGS = 14, 11
_FARTHEST = 1e4
"""Times the number seen. A likelihood that is no lower there has no peak."""


class Chances(NamedTuple):
    """Each has the classes along its first axis."""

    weights: Array
    first: Array
    again: Array | None
    effect: Array | None


class Mixture(NamedTuple):
    table: Table
    effects: Effects
    classes: int

    @property
    def sizes(self) -> list[int]:
        """How many angles the weights, the first captures and the recaptures have."""
        again = (1 if self.effects.time else self.classes) * self.effects.behaviour
        return [self.classes - 1, self.classes * len(self.table.repeats), again]

    def chances(self, angles: Array, sign: Array) -> Chances:
        """`sign` is that of an additive effect, whose size narrows the range of the later p."""
        shares, first, again = jnp.split(jnp.sin(angles) ** 2, np.cumsum(self.sizes[:-1]))
        weights = jnp.diff(
            jnp.concatenate(
                [jnp.zeros(1, angles.dtype), _rising(shares), jnp.ones(1, angles.dtype)]
            )
        )
        first = _rising(first.reshape(self.classes, -1))
        if not self.effects.behaviour:
            return Chances(weights, first, None, None)
        if not self.effects.time:
            return Chances(weights, first, _rising(again[:, None]), None)
        size = jnp.where(jnp.arange(first.shape[1]) > 0, again[0], 0)[None]
        low = first * (1 - size)
        first, later = (jnp.where(sign * side > 0, low + size, low) for side in (-1, 1))
        return Chances(weights, first, later, sign * again[0])

    def log_likelihood(self, chances: Chances, unseen: Array) -> tuple[Array, Array]:
        """Without N! / (N - seen)!; and the log chance of never being caught."""
        weights, first, again, _ = chances
        logs = [_log(first), jnp.log1p(-first * _BELOW_ONE)]
        logs += [] if again is None else [_log(again), jnp.log1p(-again * _BELOW_ONE)]
        by_class = sum(dot(own, part.T) for own, part in zip(logs, self.table.trials, strict=True))
        log_missed = logsumexp(_log(weights) + dot(logs[1], self.table.repeats))
        seen = dot(logsumexp(_log(weights)[:, None] + by_class, 0), self.table.frequencies)
        return seen + unseen * log_missed, log_missed

    def starts(self, unseen: Array) -> tuple[Array, Array]:
        """Angles at which about as many are caught as were, and the sign that goes with each."""
        hits, misses, *later = self.table.totals
        p = (hits + 0.1) / (hits + misses + unseen * self.table.repeats + 0.2)
        again = (later[0].sum() + 0.5) / (jnp.stack(later).sum() + 1) if later else p[0]

        def start(lowest: float, ratio: float) -> Array:
            others = np.full(self.classes - 1, (1 - lowest) / max(self.classes - 1, 1))
            weights = np.append(lowest if len(others) else 1, others)
            ratios = np.geomspace(1, ratio, self.classes)
            factors = jnp.asarray(ratios / (weights @ ratios), p.dtype)
            parts = [_steps(jnp.asarray(np.cumsum(weights)[:-1], p.dtype))]
            parts.append(_steps(-jnp.expm1(factors[:, None] * jnp.log1p(-p)[None])).ravel())
            if self.effects.behaviour and self.effects.time:
                parts.append(jnp.full(1, 0.05, p.dtype))
            elif self.effects.behaviour:
                parts.append(_steps(-jnp.expm1(factors * jnp.log1p(-again))))
            return jnp.arcsin(jnp.sqrt(jnp.clip(jnp.concatenate(parts), 1e-14, 0.98)))

        angles = jnp.stack([start(*row) for row in _STARTS[: 1 if self.classes == 1 else None]])
        signs = [-1, 1] if self.effects.time and self.effects.behaviour else [1]
        return jnp.tile(angles, (len(signs), 1)), jnp.repeat(jnp.array(signs, p.dtype), len(angles))


_BELOW_ONE = 1 - 1e-15


def _log(p: Array) -> Array:
    return jnp.log(p + 1e-30)


def _rising(steps: Array) -> Array:
    """Each step takes this share of what is left up to 1."""
    found = list(steps[:1])
    for step in steps[1:]:
        found.append(found[-1] + (1 - found[-1]) * step)
    return jnp.stack(found) if found else steps


def _steps(rising: Array) -> Array:
    below = jnp.concatenate([0 * rising[:1], rising[:-1]])
    return (rising - below) / jnp.maximum(1 - below, 1e-9)


class Best(NamedTuple):
    """The profile at one place, log(unseen + 1)."""

    value: Array
    slope: Array
    angles: Array
    sign: Array


def _best_at(mixture: Mixture, place: Array, near: Best | None) -> Best:
    """From the usual starts, and from the best point `near` it."""
    seen, unseen = mixture.table.seen, jnp.expm1(place)
    starts, signs = mixture.starts(unseen)
    if near:
        starts, signs = jnp.vstack([starts, near.angles]), jnp.append(signs, near.sign)

    def maximised(start: Array, sign: Array) -> Best:
        def at(angles: Array) -> tuple[Array, Array]:
            return mixture.log_likelihood(mixture.chances(angles, sign), unseen)

        top = maximise(differentiated(lambda angles: at(angles)[0]), start, seen, longest=0.3)
        value, log_missed = at(top.x)
        slope = (log_missed + log_rising_slope(unseen + 1, seen)) * (unseen + 1)
        return Best(value + log_rising(unseen + 1, seen), slope, top.x, sign)

    each = jax.vmap(maximised)(starts, signs)
    best = jnp.nan_to_num(each.value, nan=-jnp.inf).argmax()
    return jax.tree.map(lambda leaf: leaf[best], each)


class Maximum(NamedTuple):
    size: Estimate
    chances: Chances
    log_likelihood: Array
    exists: Array
    on_boundary: Array


def maximum_likelihood(mixture: Mixture, settings: Settings) -> Maximum:
    """A grid brackets the peak and the outermost ends of the interval, and halving finds them."""
    seen = mixture.table.seen
    places = jnp.linspace(0, 1, _GRID, dtype=seen.dtype) * jnp.log(_FARTHEST * seen)
    grid = jax.lax.map(lambda place: _best_at(mixture, place, None), places)

    def near(index: Array) -> Best:
        return jax.tree.map(lambda leaf: leaf[index], grid)

    best_at = jax.jit(lambda place, near: _best_at(mixture, place, near))
    highest = grid.value.argmax()
    side = jnp.where(grid.slope[highest] > 0, 0, -1)
    low, high = places[jnp.clip(highest + side + jnp.arange(2), 0, _GRID - 1)]
    place = crossing(lambda x: best_at(x, near(highest)).slope, low, high, _HALVINGS)
    nudge = 0.02 / jnp.sqrt(seen)
    # The likelihood has no meaning below 0, so on that boundary the curvature is taken above it.
    around = jnp.maximum(place + nudge * jnp.arange(-1, 2, dtype=place.dtype), 0)
    three = jax.lax.map(lambda x: best_at(x, near(highest)), around)
    top, unseen = jax.tree.map(lambda leaf: leaf[1], three), jnp.expm1(place)
    information = top.slope + (three.slope[0] - three.slope[2]) / (around[2] - around[0])
    sd = jnp.where(information > 0, (unseen + 1) * information**-0.5, jnp.inf)

    if settings.interval in (None, "profile"):
        floor = top.value - settings.z**2 / 2
        inside = grid.value > floor
        inner = jnp.stack(
            [jnp.where(inside, places, place).min(), jnp.where(inside, places, place).max()]
        )
        inner = jnp.stack([jnp.minimum(inner[0], place), jnp.maximum(inner[1], place)])
        below = jnp.where(places < inner[0], places, 0).max()
        above = jnp.where(places > inner[1], places, places[-1]).min()

        def end(bracket: Array) -> Array:
            return crossing(
                lambda x: best_at(x, top).value - floor, bracket[0], bracket[1], _HALVINGS + 2
            )

        ends = jnp.expm1(jax.lax.map(end, jnp.stack([inner, jnp.stack([below, above])], 1)))
        ends = ends.at[1].set(jnp.where(inside[-1], jnp.inf, ends[1]))
    else:
        ends = normal_interval(str(settings.interval), unseen, sd, settings.z)

    lower, upper = seen + ends
    size = {"estimate": seen + unseen, "lower": lower, "upper": upper, "sd": sd}
    exists = top.value > grid.value[-1] + 1e-6 * math.sqrt(_GRID)
    chances = mixture.chances(top.angles, top.sign)
    return Maximum(
        size, chances, top.value, exists, (unseen < 1e-6) | _is_degenerate(chances, seen + unseen)
    )


def _is_degenerate(chances: Chances, N: Array) -> Array:
    """An empty class, two that are the same, or a probability of 0 or 1."""
    every = chances.first
    if chances.again is not None and chances.effect is None:
        every = jnp.hstack([every, chances.again])
    elif chances.again is not None:
        every = jnp.hstack([every, chances.again[:, 1:]])
    are_same = (abs(jnp.diff(every, axis=0)) <= 1e-3 * every[1:]).all(1)
    at_an_end = jnp.minimum(every, 1 - every) * N < 1e-3
    return (chances.weights * N < 1e-3).any() | are_same.any() | at_an_end.any()
