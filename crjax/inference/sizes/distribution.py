"""A distribution of N known through its log weight, with no truncation of its tail."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from crjax.inference.models.limits import Tail
from crjax.inference.sizes.posterior import ExactPosterior
from crjax.numerics.elementary import log, log1p
from crjax.numerics.gradients import with_gradient_of
from crjax.numerics.loops import repeat_while
from crjax.numerics.panels import Panels, farthest, lay_panels, rule
from crjax.numerics.search import first_integer, golden_section, split_point
from crjax.types.pytree import Numbers, choose
from crjax.types.status import Status, by_precision, first_failure, flag, unless_failed


class Weight(Protocol):
    """A pytree that gives the log posterior of the number unseen, less a constant."""

    def log_weight(self, unseen: Array, /) -> Array:
        """Elementwise, and smooth in its argument."""


class _Bracket(NamedTuple):
    low: Array
    high: Array
    guess: Array


class SizeDistribution(ExactPosterior):
    """The exact posterior of a size. Methods are elementwise, and give NaN unless `status` is OK.

    Attributes:
        status: a scalar `Status`.
        tail_exponent: the s for which the pmf, without any bound, falls as N^-s.
        seen: the smallest possible size.
    """

    tail_exponent: Array
    seen: Array
    _room: Array
    _weight: Weight
    _peak: Array
    _top: Array
    _panels: Panels

    def _log_weight(self, unseen: Array) -> Array:
        return self._weight.log_weight(unseen) - self._top

    def _unseen(self, size: Numbers) -> Array:
        return jnp.asarray(size).astype(self.seen.dtype) - self.seen

    def _far_sum(self, power: float, upto: Array) -> Array:
        """The sum of weight times unseen^power from the end of the panels, in closed form."""
        start = farthest(self.seen)
        x, value = self._panels.last
        reached = self._panels.high.max() >= start
        rate = power + 1 - self.tail_exponent
        span = jnp.log(jnp.maximum(upto / start, 1))
        integral = jnp.where(rate == 0, span, jnp.expm1(rate * span) / rate)
        height = value + self.tail_exponent * x + rate * jnp.log(start).astype(x.dtype)
        return jnp.where(reached & (span > 0), jnp.exp(height) * integral, 0)

    def _sum(self, power: int) -> Array:
        return self._panels.sums[power] + self._far_sum(power, self._room)

    def _has_moment(self, power: int) -> Array:
        return Tail(self.tail_exponent, self._room).has_moment(power)

    @property
    def mean(self) -> Array:
        """The mean; infinite if it does not exist."""
        mean = self.seen + self._peak + self._sum(1) / self._sum(0)
        mean = with_gradient_of(lambda law: _moment(law, 1), mean, self)
        return unless_failed(self.status, jnp.where(self._has_moment(1), mean, jnp.inf))

    @property
    def sd(self) -> Array:
        """The standard deviation; infinite if it does not exist."""
        variance = self._sum(2) / self._sum(0) - (self._sum(1) / self._sum(0)) ** 2
        variance = with_gradient_of(
            lambda law: _moment(law, 2) - _moment(law, 1) ** 2, variance, self
        )
        sd = jnp.sqrt(jnp.maximum(variance, 0))
        return unless_failed(self.status, jnp.where(self._has_moment(2), sd, jnp.inf))

    @property
    def mode(self) -> Array:
        """The most probable size."""
        low, high = log1p(jnp.maximum(jnp.stack([self._panels.low, self._panels.high - 1]), 0))
        x, _ = golden_section(lambda x: self._log_weight(jnp.expm1(x)), low, high, 3, 45)
        near = jnp.floor(jnp.expm1(x))
        near = jnp.minimum(jnp.concatenate([near, near + 1]), self._room)
        return unless_failed(self.status, self.seen + near[jnp.argmax(self._log_weight(near))])

    def nodes(self, most_unseen: Numbers = jnp.inf) -> tuple[Array, Array]:
        """Sizes and log weights whose weighted sums give expectations of smooth functions.

        Both have shape (nodes,). The weights are the model's own, not normalised, and carry its
        gradients. The last node stands for the far tail.
        """
        panels, room, peak = jax.lax.stop_gradient((self._panels, self._room, self._peak))
        high = jnp.clip(most_unseen + 1, panels.low, panels.high)
        unseen, weights = (part.ravel() for part in rule(panels.low, high))
        start = jnp.full_like(self.seen, farthest(self.seen))
        reached = (panels.high.max() >= start) & (self._room > start) & (most_unseen > start)
        decay = jnp.where(reached, self.tail_exponent, 2) - 1
        span = jnp.log(jnp.clip(room / start, 1, jnp.finfo(start.dtype).max))
        safe = jnp.where(decay == 0, 1, decay)
        far = jnp.where(decay == 0, span, -jnp.expm1(-safe * span) / safe)
        far = jnp.where(reached & (self._room == jnp.inf), 1 / safe, jnp.where(reached, far, 0))
        unseen = jnp.append(unseen, start)
        weights = jnp.append(weights, start * far)
        used = weights > 0
        values = self._weight.log_weight(jnp.where(used, unseen, peak))
        values += jnp.log(jnp.where(used, weights, 1))
        return self.seen + unseen, unless_failed(self.status, jnp.where(used, values, -jnp.inf))

    def log_pmf(self, size: Numbers) -> Array:
        """The log probability of each size."""
        unseen = self._unseen(size)
        possible = (unseen >= 0) & (unseen <= self._room) & (unseen == jnp.floor(unseen))
        possible &= unseen < jnp.inf
        value = self._log_weight(jnp.where(possible, unseen, 0)) - log(self._sum(0))
        return unless_failed(self.status, jnp.where(possible, value, -jnp.inf))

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
            low, high, mass = self._panels.low, self._panels.high, self._panels.mass
            inside = (low <= unseen) & (unseen < high)
            start = jnp.where(inside, low, 0).sum()
            partial, _ = self._partial(start, jnp.where(inside.any(), unseen, 0))
            below = jnp.where(high <= unseen, mass, 0).sum() + jnp.where(inside.any(), partial, 0)
            return (below + self._far_sum(0, jnp.minimum(unseen, self._room))) / self._sum(0)

        unseen = jax.lax.stop_gradient(jnp.floor(self._unseen(size)))
        found = jnp.minimum(_elementwise(one, unseen), 1)
        return unless_failed(self.status, with_gradient_of(_share_up_to, found, self, unseen))

    def quantile(self, q: Numbers) -> Array:
        """The smallest size whose cdf reaches q."""
        q = jnp.asarray(q).astype(self.seen.dtype)
        unseen = jnp.where(q >= 1, self._room, _elementwise(self._quantile, q))
        return unless_failed(self.status, self.seen + jnp.where(q <= 0, 0, unseen))

    def _quantile(self, q: Array) -> Array:
        """Find the panel that holds it, and then take Newton's steps within a bracket."""
        low, high, mass = self._panels.low, self._panels.high, self._panels.mass
        eps = float(jnp.finfo(q.dtype).eps)
        target = q * self._sum(0) * (1 - 4 * eps)
        before = jnp.where(high[None] <= low[:, None], mass[None], 0).sum(1)
        start = jnp.where((before < target) & (high > low), low, 0).max()
        chosen = (low == start) & (high > low)
        before, end, mass = (jnp.where(chosen, column, 0).sum() for column in (before, high, mass))
        wanted = target - before

        def newton(index: Array, bracket: _Bracket) -> _Bracket:
            low, high, guess = bracket
            partial, own = self._partial(start, guess)
            too_low = partial < wanted
            not_too_high = partial - own < wanted
            low = jnp.where(too_low, guess + 1, jnp.where(not_too_high, guess, low))
            high = jnp.where(too_low, high, jnp.where(not_too_high, guess, guess - 1))
            step = (guess + 1) * jnp.expm1((wanted - partial) / (own * (guess + 1)))
            # Past the last exact integer, a step too small to take ends the search.
            too_fine = (abs(step) < 4 * eps * guess) & (guess * eps > 0.1)
            low, high = choose(too_fine, (guess, guess), (low, high))
            ahead = jnp.ceil(guess + step)
            trusted = (ahead >= low - 1) & (ahead <= high + 1) & (index < 12)
            guess = jnp.where(trusted, ahead, split_point(low, high))
            return _Bracket(low, high, jnp.clip(guess, low, high))

        def unfinished(bracket: _Bracket) -> Array:
            return (bracket.low < bracket.high) & (self.status == Status.OK)

        share = jnp.minimum(wanted / mass, 1)
        guess = (start + 1) * jnp.exp(share * log((end + 1) / (start + 1))) - 1
        bracket = _Bracket(start, end - 1, jnp.clip(jnp.floor(guess), start, end - 1))
        found = repeat_while(unfinished, newton, bracket, 80).high
        beyond = (wanted > mass) & (end >= farthest(q))
        return jnp.where(beyond, self._far_quantile(wanted - mass), found)

    def _far_quantile(self, wanted: Array) -> Array:
        """The inverse of `_far_sum(0, .)`."""
        start = farthest(wanted)
        x, value = self._panels.last
        rate = 1 - self.tail_exponent
        scaled = wanted * jnp.exp(
            -value - self.tail_exponent * x - rate * jnp.log(start).astype(x.dtype)
        )
        span = jnp.where(rate == 0, scaled, jnp.log1p(jnp.maximum(rate * scaled, -1)) / rate)
        return jnp.minimum(start * jnp.exp(span), self._room)

    def hpd(self, level: Numbers = 0.95) -> Array:
        """The most probable sizes that together reach `level`, as an interval of shape (2,).

        With two modes it is an interval of that probability around the higher one.
        """

        def belongs(unseen: Array) -> Array:
            reached = self.cdf(self.seen + unseen) + level
            upper = self.quantile(reached)
            at_upper, at_lower = self.log_pmf(jnp.stack([upper, self.seen + unseen]))
            return (at_upper < at_lower) | (reached > 1)

        mode = self.mode
        lower = self.seen + first_integer(belongs, jnp.zeros_like(mode), mode - self.seen)
        upper = jnp.maximum(self.quantile(self.cdf(lower - 1) + level), mode)
        return unless_failed(self.status, jnp.stack([lower, upper]))


def _moment(law: SizeDistribution, power: int) -> Array:
    """About a fixed point near the mean, from the nodes, whose weights have gradients."""
    sizes, log_weights = law.nodes()
    shares = jax.nn.softmax(log_weights)
    gaps = jnp.where(shares > 0, sizes, 0)
    gaps -= jax.lax.stop_gradient(gaps[shares.argmax()])
    return (shares * gaps**power).sum()


def _share_up_to(law: SizeDistribution, unseen: Array) -> Array:
    """The cdf in the same way."""

    def one(last: Array) -> Array:
        _, log_weights = law.nodes(last)
        return jnp.exp(log_weights - log_total).sum()

    log_total = logsumexp(law.nodes()[1])
    return _elementwise(one, unseen)


def _elementwise(function: Callable[[Array], Array], values: Array) -> Array:
    return jax.vmap(function)(values.ravel()).reshape(values.shape)


def size_distribution(
    weight: Weight,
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
    xs, heights = golden_section(
        lambda x: fixed.log_weight(jnp.expm1(x)) + x, cuts[:-1], cuts[1:], grid, 30
    )
    x = jnp.where(heights == heights.max(), xs, 0).max()
    top = heights.max() - x
    peak = jnp.minimum(jnp.round(jnp.expm1(x)), end - 1)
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
    total, _, _ = panels.sums
    status = first_failure(
        status,
        flag(~(total > 0) | (total == jnp.inf), Status.OUT_OF_RANGE),
        flag(~panels.complete, Status.LOOP_LIMIT),
    )
    return SizeDistribution(status, tail_exponent, seen, room, weight, peak, top, panels)
