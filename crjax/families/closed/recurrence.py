"""The ratio of the posterior at N + 1 to that at N, which is a product of linear terms.

With p_g | N ~ Beta(a_g, b_g), and c repeats in each group, pmf(N + 1) / pmf(N) is

    (N + 1 - delta) / (unseen + 1)  prod_g prod_{i < c} (b_g + i) / (a_g + b_g + i)

for delta 0 or 1. Under a Poisson prior its mean stands for N + 1 - delta. Here it is a function of
the edge v = unseen + 1 between the two sizes. Arrays end in an axis of lanes.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from crjax.families.closed.likelihood import Problem, conditional
from crjax.inference.sizes import size
from crjax.numerics.elementary import log1p
from crjax.numerics.form import by_form
from crjax.numerics.loops import fold_rows, scan
from crjax.numerics.unstable import varying
from crjax.types.priors import Poisson

_WIDEST_ROW = 14
"""So many terms can neither overflow nor slow the compiler."""


class Ratio(NamedTuple):
    """(v + lead) / v, or mean / v, times the product of (v + low) / (v + low + gap)."""

    lead: Array | None
    mean: Array | None
    lows: Array
    """Shape (rows, terms, lanes), as are the gaps."""
    gaps: Array
    room: Array
    exponent: Array
    """Of the posterior's tail."""

    @classmethod
    def of(cls, problem: Problem, occasions: int) -> "Ratio":
        seen, prior, groups, law = problem
        given = conditional(law, groups, jnp.zeros_like(seen))
        repeats = occasions // len(given.a)
        lows = (given.b[:, None] + jnp.arange(repeats, dtype=seen.dtype)[None]) / repeats - 1
        gaps = jnp.broadcast_to(given.a[:, None] / repeats, lows.shape)
        rows = math.ceil(occasions / _WIDEST_ROW)
        lows, gaps = (
            jnp.pad(x.ravel(), (0, -occasions % rows)).reshape(rows, -1) for x in (lows, gaps)
        )
        delta = size.exponent(prior)
        if isinstance(prior, Poisson):
            return cls(None, prior.mean, lows, gaps, prior.room(seen), problem.power + delta)
        lead = jnp.where((delta == 0) | (delta == 1), seen - delta, jnp.nan)
        return cls(lead, None, lows, gaps, prior.room(seen), problem.power + delta)

    @property
    def scale(self) -> Array:
        """The largest of the constants."""
        return (self.lows + self.gaps).max((0, 1)) + 1

    @property
    def settling(self) -> Array:
        """Far beyond this the posterior is a pure power: v log(ratio) is -exponent + c / v."""
        lead = 0.0 if self.lead is None else self.lead
        c = ((self.gaps * (2 * self.lows + self.gaps)).sum((0, 1)) - lead * lead) / 2
        return jnp.maximum(self.scale, abs(c) / self.exponent)

    def _of_size(self, v: Array) -> Array:
        """The first term's numerator."""
        return (
            v + self.lead[None] if self.lead is not None else jnp.asarray(self.mean)[None] + 0 * v
        )

    def at(self, v: Array) -> Array:
        """At edges of shape (edges, lanes); 0 where the next size is past the bound."""

        def times_row(ratio: Array, lows: Array, gaps: Array) -> Array:
            top = math.prod((v + low[None] for low in lows), start=ratio)
            return top / math.prod(v + high[None] for high in lows + gaps)

        of_size = self._of_size(v) * (1 / v) * jnp.clip(self.room[None] + 1 - v, 0, 1)
        return fold_rows(times_row, of_size, self.lows, self.gaps)

    def excess(self, v: Array) -> Array:
        """The ratio less 1, without the cancellation that would swamp it at large v."""

        def times_row(excess: Array, lows: Array, gaps: Array) -> Array:
            bottom = jnp.ones_like(excess)
            for low, gap in zip(lows[:, None], gaps[:, None], strict=True):
                excess, bottom = excess * (v + low) - bottom * gap, bottom * (v + (low + gap))
            return excess / bottom

        above = self.lead[None] if self.lead is not None else self._of_size(v) - v
        return fold_rows(times_row, above / v, self.lows, self.gaps)

    def log_at(self, v: Array) -> Array:
        return log1p(self.excess(v))


class Head(NamedTuple):
    """The first weights, of which that of no unseen animal is 1."""

    sums: Array
    """Running, shape (terms, lanes)."""
    following: Array
    """The weight after those."""


Stretch = tuple[Array, Array]
"""The sum of some weights, of which the first is 1; and the weight that follows them."""


def _lengthened(stretch: Stretch, ratio: Array) -> tuple[Stretch, Array]:
    total, weight = stretch
    return (total + weight, weight * ratio), total + weight


def _joined(earlier: Stretch, later: Stretch) -> tuple[Stretch, Stretch]:
    (total, weight), (added, growth) = earlier, later
    return (total + weight * added, weight * growth), earlier


def walk(ratio: Ratio, terms: int) -> Head:
    """`terms` is a multiple of 8."""
    v = jnp.arange(1, terms + 1, dtype=ratio.room.dtype)[:, None]

    def in_turn() -> Head:
        """Stretches of 8 terms are walked side by side, and then joined."""
        ratios = ratio.at(v.reshape(-1, 8).T.reshape(-1, 1)).reshape(8, terms // 8, -1)
        start = 0 * ratios[0], jnp.ones_like(ratios[0])
        (totals, growths), own_sums = scan(_lengthened, start, ratios)
        start = 0 * totals[0], jnp.ones_like(totals[0])
        (_, following), (before, weights) = scan(_joined, start, (totals, growths))
        sums = before[:, None] + weights[:, None] * own_sums.swapaxes(0, 1)
        return Head(sums.reshape(terms, -1), following)

    def at_once() -> Head:
        ratios = ratio.at(v)
        weights = jnp.cumprod(jnp.concatenate([jnp.ones_like(ratios[:1]), ratios]), 0)
        return varying(Head(jnp.cumsum(weights[:-1], 0), weights[-1]))

    return by_form(in_turn, at_once)
