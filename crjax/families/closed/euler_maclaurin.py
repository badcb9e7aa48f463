"""The posterior past its first few terms, as a density of the edge v = unseen + 1.

Let f be the log ratio of `recurrence`. By Euler and Maclaurin, a count's weight is the integral
from it to the next one of a density g, where

    log g = integral of f  -  f' / 12  -  f^2 / 24

up to terms of the fourth order. So a few dozen values of f give sums over any range. They lie at
Gauss's nodes in asinh((log v - centre) / width). Arrays end in an axis of lanes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.families.closed.recurrence import Head, Ratio
from crjax.inference.models.limits import Tail
from crjax.numerics import spectral
from crjax.numerics.elementary import log
from crjax.numerics.form import dot
from crjax.numerics.loops import Carry, repeat_briefly

_DROP = 23.0
"""How far, in logs, the density falls before the range ends."""
_WIDTH = 3.0
"""In posterior SDs."""
_PURE_POWER = 5e3
"""So many times its scale out, the rest of the tail is summed in closed form."""
_FARTHEST = 1e15


class Range(NamedTuple):
    """v = exp(centre + width sinh(middle + half x)), for x from -1 to 1."""

    centre: Array
    width: Array
    middle: Array
    half: Array
    joins_head: Array
    ends_at_bound: Array

    def edges(self, x: Array) -> tuple[Array, Array]:
        """v, and its derivative in x."""
        rising = jnp.exp(self.middle[None] + self.half[None] * x)
        # XLA would turn a plain reciprocal into a second exponential.
        falling = 1 / (rising + 1e-300)
        v = jnp.exp(self.centre[None] + (self.width / 2)[None] * (rising - falling))
        return v, v * (self.width * self.half / 2)[None] * (rising + falling)


def moments_of(ratio: Ratio) -> Array:
    return Tail(ratio.exponent, ratio.room).moments


def find_range(ratio: Ratio, head: Head, falling: bool) -> Range:
    """Around the peak in log v; or if the density is taken to be `falling`, from the head on."""
    first = jnp.full_like(head.following, np.log(len(head.sums)))
    bound = log(jnp.clip(ratio.room + 1, len(head.sums) + 1, _FARTHEST))
    is_power = (ratio.room == jnp.inf) & (ratio.mean is None)
    last = jnp.where(is_power, jnp.maximum(log(_PURE_POWER * ratio.settling), first + 4), bound)

    def slope(y: Array) -> Array:
        v = jnp.exp(y)
        return v * ratio.log_at(v) + 1

    def halve(index: Array, y: Array) -> Array:
        v, step = jnp.exp(y)[None], (last - first) * 0.5 ** (2 + index.astype(y.dtype))
        return y + jnp.where((v * ratio.excess(v))[0] > -1, step, -step)

    centre = first if falling else repeat_briefly(20, halve, (first + last) / 2)
    here, beside = slope(jnp.stack([centre, centre + 1e-4]))
    spread = 1 / jnp.maximum(jnp.sqrt(abs(beside - here) / 1e-4) + abs(here) / 2, 0.5)

    # Newton's steps towards the distance at which Simpson's rule gives the drop, on each side.
    sides = jnp.array([[1.0]] if falling else [[-1.0], [1.0]], centre.dtype)
    most = jnp.where(sides > 0, (last - centre)[None], (centre - first)[None])
    tilt = jnp.where(sides > 0, moments_of(ratio)[None], 0)
    drop = (0.6 if falling else 1) * _DROP

    def improve(_: Array, distance: Array) -> Array:
        places = centre[None] + jnp.concatenate([sides * distance / 2, sides * distance])
        halfway, there = jnp.split(slope(places), 2)
        dropped = -distance * (sides * (here[None] + 4 * halfway + there) / 6 + tilt)
        step = (drop - dropped) / jnp.maximum(-sides * there - tilt, 0.01)
        return jnp.clip(distance + step, distance / 3, jnp.minimum(3 * distance, most))

    distances = repeat_briefly(2 if falling else 3, improve, jnp.minimum(7 * spread[None], most))
    left, right = 0 * centre if falling else distances[0], distances[-1]
    if ratio.mean is not None:
        # A Poisson prior can raise a second peak anywhere below its mean.
        left, right = centre - first, jnp.clip(log(ratio.mean) - centre, right, last - centre)

    width = _WIDTH * spread
    low, high = (log(x + jnp.sqrt(1 + x * x)) for x in (left / width, right / width))
    at_bound = (ratio.room < _FARTHEST) & (right >= last - centre)
    return Range(
        centre, width, (high - low) / 2, (high + low) / 2, left >= centre - first, at_bound
    )


class Beyond(NamedTuple):
    """Weights in a unit of their own."""

    range: Range
    log_unit: Array
    """That unit, on the head's scale; infinite if the head is too far below to matter."""
    origin: Array
    sums: Array
    """Of the weight times (unseen - origin)^k, for k = 0, 1, 2."""
    errors: Array
    """Estimates of the errors of those."""
    series: Array
    """Of the weight up to x."""
    slope_series: Array
    series_error: Array

    def edges_at(self, wanted: Array) -> tuple[Array, Array, Array]:
        """Where the weight so far is `wanted`; the density there; and the weight left unmatched."""

        # The search can do with the leading terms, since its result is checked with all.
        count = len(self.series)
        rough, rough_slope = self.series[: count * 2 // 5], self.slope_series[: count * 3 // 5]

        def halve(index: Array, x: Array) -> Array:
            step = 0.5 ** (1 + index.astype(x.dtype))
            return x + jnp.where(wanted > spectral.series_at(rough, x), step, -step)

        def newton(_: Array, state: Carry) -> Carry:
            x, gap, slope = state
            x = jnp.clip(x + gap / slope, -1, 1)
            gap = wanted - spectral.series_at(self.series, x)
            return x, gap, spectral.series_at(rough_slope, x)

        near = repeat_briefly(7, halve, 0 * wanted)
        x, gap, slope = repeat_briefly(4, newton, (near, 0 * near, jnp.ones_like(near)))
        v, stretch = self.range.edges(x)
        return v, slope / stretch, abs(gap)


def beyond(ratio: Ratio, head: Head, nodes: int, falling: bool) -> Beyond:
    span, basis = find_range(ratio, head, falling), spectral.basis(nodes)
    v, stretch = span.edges(jnp.asarray(basis.places)[:, None])
    f = ratio.log_at(v)
    bend = dot(basis.derivative, f) / stretch
    integral = dot(basis.integral, f * stretch)
    top = 0 * integral[0] if falling else integral.max(0)
    density = jnp.exp(integral - top[None] - bend / 12 - f * f / 24)
    # The head's next weight lies half a step past the edge at which the range starts.
    log_unit = log(head.following) - f[0] / 2 - bend[0] / 12 + top

    # A count is half a step below the middle of its interval. Grouping adds 1 / 12 (Sheppard).
    origin = jnp.floor(jnp.exp(span.centre))
    distance = v - (origin + 0.5)[None]
    weight = density * stretch
    terms = weight, weight * distance, weight * (distance * distance + 1 / 12)
    probes = np.stack([basis.weights, *basis.series[-2:]])
    sums, *roughness = jnp.stack([dot(probes, term) for term in terms], 1)
    roughness = abs(roughness[0]) + abs(roughness[1])
    at_ends = [_grouping(density[end], f[end], distance[end]) for end in (0, -1)]
    sums -= jnp.where(span.ends_at_bound[None], at_ends[1], 0) - at_ends[0]
    tails, tail_errors = _past_the_end(ratio, v[-1], f[-1], density[-1], origin)
    tails, tail_errors = (jnp.where(span.ends_at_bound[None], 0, x) for x in (tails, tail_errors))

    fourth_order = (f * f + 3 * abs(bend) + 9 / (v * v)) * (f * f + 3 * abs(bend)) / 2880
    left_out = jnp.where(span.joins_head, 0, density[0] / abs(f[0] + 1 / v[0]))
    rough_slope = abs(dot(basis.series[-2:], f * stretch)).sum(0)
    share = (dot(basis.weights, weight * fourth_order) + left_out) / sums[0] + rough_slope
    share += 1e-15 * ratio.scale
    # Gauss's rule is as good as an interpolation of twice its degree.
    of_rule = roughness * jnp.minimum(100 * roughness[:1] / sums[:1], 1)
    errors = share[None] * abs(sums) + of_rule + tail_errors
    log_unit = jnp.where(span.joins_head, log_unit, jnp.inf)
    series, slope_series = basis.both_series(weight)
    return Beyond(span, log_unit, origin, sums + tails, errors, series, slope_series, roughness[0])


def _grouping(density: Array, f: Array, distance: Array) -> Array:
    """What an end of the range adds to the difference between the three integrals and sums."""
    first = density * (1 - f * f / 60) / 12
    return jnp.stack([0 * first, first, 2 * first * distance - density * f / 120])


def _past_the_end(
    ratio: Ratio, v: Array, f: Array, density: Array, origin: Array
) -> tuple[Array, Array]:
    """The three sums of a tail whose exponent rises from -v f to its limit; and their errors."""
    powers = jnp.arange(3, dtype=v.dtype)[:, None]
    decay = jnp.maximum(-(v * f)[None] - 1 - powers, 1e-30)
    steepening = jnp.clip((ratio.exponent + v * f)[None] / (decay * (decay + 1)), -0.5, 1)
    raw = jnp.stack([density * v, density * v * v, density * v * v * v]) / (
        decay * (1 + steepening)
    )
    raw = jnp.where(powers <= moments_of(ratio)[None], raw, 0)
    # Under a bound the tail is only what the range left out.
    unsure = (2 + decay) * (steepening * steepening + (ratio.settling / v)[None] * abs(steepening))
    errors = raw * jnp.where(ratio.room[None] < jnp.inf, 1, jnp.minimum(unsure, 1))
    zeroth, first, second = raw
    shift = origin + 0.5
    about_origin = zeroth, first - shift * zeroth, second - shift * (2 * first - shift * zeroth)
    return jnp.stack(about_origin), errors
