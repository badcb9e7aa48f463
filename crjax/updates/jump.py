"""A Metropolis proposal for a count, fitted to its target and with heavy tails.

log(count + 1) follows a two-piece Student t with two degrees of freedom, whose cdf inverts in
closed form. Its tails outweigh every power of the count, so no such target can trap a chain.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from crjax.numerics.elementary import log
from crjax.numerics.search import bisect, golden_section
from crjax.numerics.special import log_quotient
from crjax.numerics.tracing import traced_once

LOG_CONSTANT = math.log(2)
"""What the log densities of a `Jump` leave out."""


def accepts(u: Array, log_ratio: Array) -> Array:
    """The Metropolis test. Ending in an exponential stops XLA from redoing it for each use."""
    return jnp.exp(log_ratio - log(u)) > 1


class Jump(NamedTuple):
    """Centred on the count `centre`, with a scale in log(count + 1) on each side."""

    centre: Array
    left: Array
    right: Array

    def _standardise(self, count: Array, fraction: Array | float) -> tuple[Array, Array]:
        gap = count - self.centre + fraction
        scale = jnp.where(gap < 0, self.left, self.right)
        return log_quotient(count + fraction + 1, self.centre + 1, gap) / scale, scale

    def _area(self, count: Array, fraction: Array | float) -> Array:
        t, scale = self._standardise(count, fraction)
        return scale * t / jnp.sqrt(2 + t * t)

    def _log_density(self, t: Array, scale: Array, area: Array) -> Array:
        return -1.5 * log(2 + t * t) - t * scale - log((self.centre + 1) * area)

    @traced_once
    def locate(self, count: Array, fraction: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """The cdf on [low, high + 1) at count + fraction, and the log density less a constant."""
        start = self._area(low, 0.0)
        t, scale = self._standardise(count, fraction)
        area = self._area(high, 1.0) - start
        return (self._area(count, fraction) - start) / area, self._log_density(t, scale, area)

    @traced_once
    def invert(self, share: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """The count in a finite [low, high] where the cdf is `share`, and the log density."""
        start = self._area(low, 0.0)
        area = self._area(high, 1.0) - start
        reached = start + share * area
        scale = jnp.where(reached < 0, self.left, self.right)
        side = reached / scale
        t = side * jnp.sqrt(2 / jnp.maximum((1 - side) * (1 + side), 1e-12))
        # Rounding can carry t past an end, where the density would not be that of the count.
        least, _ = self._standardise(low, 0.0)
        most, _ = self._standardise(high, 1.0)
        t = jnp.clip(t, least, most)
        whole = jnp.floor(self.centre)
        offset = self.centre - whole + (self.centre + 1) * jnp.expm1(t * scale)
        return jnp.clip(whole + jnp.floor(offset), low, high), self._log_density(t, scale, area)

    def propose(
        self, u: Array, v: Array, current: Array, low: Array, high: Array
    ) -> tuple[Array, Array]:
        """A count in [low, high], whatever the current one, and the log ratio of densities.

        A count stands for the unit interval above it; `v` places the current one there.
        """
        count, log_density = self.invert(u, low, high)
        return count, self.locate(current, v, low, high)[1] - log_density

    def oppose(
        self, u: Array, v: Array, current: Array, low: Array, high: Array
    ) -> tuple[Array, Array]:
        """As `propose`, but leaning to the other side of the centre, so that errors cancel.

        The cdf moves to within 1/2 of its mirror image, folded at the ends, which is symmetric.
        At this width the distance from the centre, and so the spread, is still drawn afresh.
        """
        share, log_density_here = self.locate(current, v, low, high)
        count, log_density = self.invert(1 - abs(1 - abs(1.5 - share - u)), low, high)
        return count, log_density_here - log_density

    def scatter(self, u: Array, high: Array) -> Array:
        """A starting count, uniform over about three standard deviations on either side."""
        reach = (u - 0.5) * jnp.minimum(7 * jnp.where(u < 0.5, self.left, self.right), 8)
        return jnp.clip(jnp.floor((self.centre + 1) * jnp.exp(reach) - 1), 0, high)


def fit_jump(log_weight: Callable[[Array], Array], high: Array) -> Jump:
    """A proposal shaped like `log_weight`, a smooth function of a count in [0, high]."""

    def on_log_scale(x: Array) -> Array:
        return log_weight(jnp.clip(jnp.expm1(x) - 0.5, 0, high)) + x

    end = log(high + 2)
    peak, top = golden_section(on_log_scale, jnp.zeros_like(end), jnp.minimum(end, 28), 12, 26)

    # Each side is measured near the peak and far down, and takes the wider reading.
    sides = jnp.array([-1, -1, 1, 1], end.dtype)
    drops = jnp.array([0.7, 4, 0.7, 4], end.dtype)
    widths_in_scales = jnp.array([1.35, 4, 1.35, 4], end.dtype)

    def within_drop(log_width: Array) -> Array:
        return on_log_scale(jnp.clip(peak + sides * jnp.exp(log_width), 0, end)) > top - drops

    log_widths = bisect(within_drop, jnp.full_like(sides, -22), jnp.full_like(sides, 4), 9)
    scales = jnp.exp(log_widths) / widths_in_scales
    # A side that ends before it has dropped that far says nothing in its far reading.
    reach = jnp.where(sides < 0, peak, end - peak)
    scales = jnp.where(jnp.exp(log_widths) > reach, reach / widths_in_scales, scales)
    scales = jnp.maximum(scales, 0.3 * jnp.exp(-peak))
    return Jump(jnp.expm1(peak), scales[:2].max(), scales[2:].max())
