"""A distribution of N known through its log weight, with no truncation of its tail."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from crjax.numerics.elementary import log, log1p
from crjax.numerics.loops import repeat_while
from crjax.numerics.panels import Panels, farthest, lay_panels, rule
from crjax.numerics.search import first_integer, maximise, split_point
from crjax.types.pytree import Numbers, Pytree, choose
from crjax.types.status import Status, by_precision, first_failure, flag
from crjax.updates.bits import Key, stream


class SizeDistribution(Pytree):
    """The exact posterior of a size. Methods are elementwise, and give NaN unless `status` is OK.

    Attributes:
        status: a scalar `Status`.
        tail_exponent: the s for which the pmf, without any bound, falls as N^-s.
        seen: the smallest possible size.
    """

    status: Array
    tail_exponent: Array
    seen: Array
    _room: Array
    _weight: Any
    """A pytree with a method `log_weight(unseen)`, smooth in its argument."""
    _peak: Array
    _top: Array
    _panels: Panels

    def sizes(self) -> dict[str, Any]:
        """The distribution of each size, by the name under which `sample` records it."""
        return {"N": self}

    def draws(self, key: Array, draws: int) -> dict[str, Array]:
        """Independent joint draws, named and shaped as those of `sample`."""
        return {"N": self.sample(key, draws)}

    def _guard(self, value: Array) -> Array:
        return jnp.where(self.status == Status.OK, value, jnp.nan)

    def _log_weight(self, unseen: Array) -> Array:
        return self._weight.log_weight(unseen) - self._top

    def _unseen(self, size: Numbers) -> Array:
        return jnp.asarray(size).astype(self.seen.dtype) - self.seen

    def _far_sum(self, power: float, upto: Array) -> Array:
        """The sum of weight times unseen^power from the end of the panels, in closed form."""
        start = farthest(self.seen)
        x, value = self._panels.last
        reached = self._panels.high.max() >= start
        rate, span = power + 1 - self.tail_exponent, jnp.log(jnp.maximum(upto / start, 1))
        integral = jnp.where(rate == 0, span, jnp.expm1(rate * span) / rate)
        height = value + self.tail_exponent * x + rate * jnp.log(start).astype(x.dtype)
        return jnp.where(reached & (span > 0), jnp.exp(height) * integral, 0)

    def _sum(self, power: int) -> Array:
        return self._panels.sums[power] + self._far_sum(power, self._room)

    def _has_moment(self, power: int) -> Array:
        return (self._room < jnp.inf) | (self.tail_exponent > power + 1)

    @property
    def mean(self) -> Array:
        """The mean; infinite if it does not exist."""
        mean = self.seen + self._peak + self._sum(1) / self._sum(0)
        return self._guard(jnp.where(self._has_moment(1), mean, jnp.inf))

    @property
    def sd(self) -> Array:
        """The standard deviation; infinite if it does not exist."""
        variance = self._sum(2) / self._sum(0) - (self._sum(1) / self._sum(0)) ** 2
        sd = jnp.sqrt(jnp.maximum(variance, 0))
        return self._guard(jnp.where(self._has_moment(2), sd, jnp.inf))

    @property
    def mode(self) -> Array:
        """The most probable size."""
        ends = log1p(jnp.maximum(jnp.stack([self._panels.low, self._panels.high - 1]), 0))
        x, _ = maximise(lambda x: self._log_weight(jnp.expm1(x)), ends[0], ends[1], 3, 45)
        near = jnp.floor(jnp.expm1(x))
        near = jnp.minimum(jnp.concatenate([near, near + 1]), self._room)
        return self._guard(self.seen + near[jnp.argmax(self._log_weight(near))])

    def nodes(self) -> tuple[Array, Array]:
        """Sizes and log weights whose weighted sums give expectations of smooth functions.

        Both have shape (nodes,). The weights are the model's own, not normalised, and carry its
        gradients. The last node stands for the far tail.
        """
        fixed = jax.lax.stop_gradient(self)
        unseen, weights = (part.ravel() for part in rule(fixed._panels.low, fixed._panels.high))
        start = jnp.full_like(self.seen, farthest(self.seen))
        reached = (fixed._panels.high.max() >= start) & (self._room > start)
        decay = jnp.where(reached, self.tail_exponent, 2) - 1
        span = jnp.log(jnp.clip(fixed._room / start, 1, jnp.finfo(start.dtype).max))
        safe = jnp.where(decay == 0, 1, decay)
        far = jnp.where(decay == 0, span, -jnp.expm1(-safe * span) / safe)
        far = jnp.where(reached & (self._room == jnp.inf), 1 / safe, jnp.where(reached, far, 0))
        unseen, weights = jnp.append(unseen, start), jnp.append(weights, start * far)
        used = weights > 0
        values = self._weight.log_weight(jnp.where(used, unseen, fixed._peak))
        values += jnp.log(jnp.where(used, weights, 1))
        return self.seen + unseen, self._guard(jnp.where(used, values, -jnp.inf))

    def log_pmf(self, size: Numbers) -> Array:
        """The log probability of each size."""
        unseen = self._unseen(size)
        possible = (unseen >= 0) & (unseen <= self._room) & (unseen == jnp.floor(unseen))
        possible &= unseen < jnp.inf
        value = self._log_weight(jnp.where(possible, unseen, 0)) - log(self._sum(0))
        return self._guard(jnp.where(possible, value, -jnp.inf))

    def pmf(self, size: Numbers) -> Array:
        """The probability of each size."""
        return jnp.exp(self.log_pmf(size))

    def _partial(self, low: Array, last: Array) -> tuple[Array, Array]:
        """The weight of low..last within one panel, and of `last` alone."""
        nodes, weights = rule(low, last + 1)
        values = jnp.exp(self._log_weight(jnp.concatenate([nodes, last[None]])))
        return (weights * values[:-1]).sum(0), values[-1]

    def cdf(self, size: Numbers) -> Array:
        """The probability of each size or less."""

        def one(unseen: Array) -> Array:
            low, high, mass = self._panels[:3]
            inside = (low <= unseen) & (unseen < high)
            start = jnp.where(inside, low, 0).sum()
            partial = self._partial(start, jnp.where(inside.any(), unseen, 0))[0]
            below = jnp.where(high <= unseen, mass, 0).sum() + jnp.where(inside.any(), partial, 0)
            return (below + self._far_sum(0, jnp.minimum(unseen, self._room))) / self._sum(0)

        return self._guard(jnp.minimum(_elementwise(one, jnp.floor(self._unseen(size))), 1))

    def quantile(self, q: Numbers) -> Array:
        """The smallest size whose cdf reaches q."""
        q = jnp.asarray(q).astype(self.seen.dtype)
        unseen = jnp.where(q >= 1, self._room, _elementwise(self._quantile, q))
        return self._guard(self.seen + jnp.where(q <= 0, 0, unseen))

    def _quantile(self, q: Array) -> Array:
        low, high, mass = self._panels[:3]
        eps = float(jnp.finfo(q.dtype).eps)
        target = q * self._sum(0) * (1 - 4 * eps)
        before = jnp.where(high[None] <= low[:, None], mass[None], 0).sum(1)
        start = jnp.where((before < target) & (high > low), low, 0).max()
        chosen = (low == start) & (high > low)
        before, end, mass = (jnp.where(chosen, column, 0).sum() for column in (before, high, mass))
        wanted = target - before

        def newton(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            low, high, guess = state
            partial, own = self._partial(start, guess)
            low = jnp.where(
                partial < wanted, guess + 1, jnp.where(partial - own < wanted, guess, low)
            )
            high = jnp.where(
                partial < wanted, high, jnp.where(partial - own < wanted, guess, guess - 1)
            )
            step = (guess + 1) * jnp.expm1((wanted - partial) / (own * (guess + 1)))
            # Past the last exact integer, a step too small to take ends the search.
            low, high = choose(
                (abs(step) < 4 * eps * guess) & (guess * eps > 0.1), (guess, guess), (low, high)
            )
            ahead = jnp.ceil(guess + step)
            trusted = (ahead >= low - 1) & (ahead <= high + 1) & (index < 12)
            return low, high, jnp.clip(jnp.where(trusted, ahead, split_point(low, high)), low, high)

        guess = (start + 1) * jnp.exp(
            jnp.minimum(wanted / mass, 1) * log((end + 1) / (start + 1))
        ) - 1
        state = (start, end - 1, jnp.clip(jnp.floor(guess), start, end - 1))
        found = repeat_while(lambda s: (s[0] < s[1]) & (self.status == 0), newton, state, 80)[1]
        return jnp.where(
            (wanted > mass) & (end >= farthest(q)), self._far_quantile(wanted - mass), found
        )

    def _far_quantile(self, wanted: Array) -> Array:
        """The inverse of `_far_sum(0, .)`."""
        start, (x, value), rate = farthest(wanted), self._panels.last, 1 - self.tail_exponent
        scaled = wanted * jnp.exp(
            -value - self.tail_exponent * x - rate * jnp.log(start).astype(x.dtype)
        )
        span = jnp.where(rate == 0, scaled, jnp.log1p(jnp.maximum(rate * scaled, -1)) / rate)
        return jnp.minimum(start * jnp.exp(span), self._room)

    def interval(self, level: Numbers = 0.95) -> Array:
        """The equal-tailed interval, shape (2,)."""
        return self.quantile(jnp.stack([(1 - level) / 2, (1 + level) / 2]))

    def hpd(self, level: Numbers = 0.95) -> Array:
        """The most probable sizes that together reach `level`, as an interval of shape (2,).

        With two modes it is an interval of that probability around the higher one.
        """

        def belongs(unseen: Array) -> Array:
            reached = self.cdf(self.seen + unseen) + level
            upper = self.quantile(reached)
            heights = self.log_pmf(jnp.stack([upper, self.seen + unseen]))
            return (heights[0] < heights[1]) | (reached > 1)

        mode = self.mode
        lower = self.seen + first_integer(belongs, jnp.zeros_like(mode), mode - self.seen)
        upper = jnp.maximum(self.quantile(self.cdf(lower - 1) + level), mode)
        return self._guard(jnp.stack([lower, upper]))

    def sample(self, key: Key, draws: int) -> Array:
        """Independent draws, shape (draws,)."""
        return self.quantile(stream(key).spread((draws,)).uniforms(1, self.seen.dtype)[0])


def _elementwise(function: Callable[[Array], Array], values: Array) -> Array:
    return jax.vmap(function)(values.ravel()).reshape(values.shape)


def size_distribution(
    weight: Any,
    seen: Array,
    room: Array,
    tail_exponent: Array,
    status: Array,
    peak_below: Array | None = None,
) -> SizeDistribution:
    """Normalise `weight.log_weight(unseen)` over 0 <= unseen <= room.

    Give `peak_below` if the weight may have several peaks, none of them past that count.
    """
    fixed, fixed_room = jax.lax.stop_gradient((weight, room))
    end = jnp.minimum(fixed_room + 1, farthest(seen))
    highest = jnp.minimum(end - 1, by_precision(seen.dtype, 1e12, 1e17))
    pieces, grid = (1, 14) if peak_below is None else (8, 4)
    if peak_below is not None:
        highest = jnp.minimum(highest, jax.lax.stop_gradient(peak_below))
    cuts = log1p(highest) * jnp.linspace(0, 1, pieces + 1, dtype=seen.dtype)
    xs, heights = maximise(
        lambda x: fixed.log_weight(jnp.expm1(x)) + x, cuts[:-1], cuts[1:], grid, 30
    )
    x = jnp.where(heights == heights.max(), xs, 0).max()
    top, peak = heights.max() - x, jnp.minimum(jnp.round(jnp.expm1(x)), end - 1)
    rivals = jnp.where(heights > heights.max() - 25, jnp.expm1(xs), peak)

    moments = jnp.where(room < jnp.inf, 2, jnp.ceil(jax.lax.stop_gradient(tail_exponent)) - 2)
    panels = lay_panels(
        lambda unseen: fixed.log_weight(unseen) - top,
        peak,
        (rivals.min(), rivals.max()),
        end,
        moments,
        skip=status != Status.OK,
    )
    status = first_failure(
        status,
        flag(~(panels.sums[0] > 0) | (panels.sums[0] == jnp.inf), Status.OUT_OF_RANGE),
        flag(~panels.complete, Status.LOOP_LIMIT),
    )
    return SizeDistribution(status, tail_exponent, seen, room, weight, peak, top, panels)
