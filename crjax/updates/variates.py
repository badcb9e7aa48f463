"""True, independent variates, for simulators. On a CPU, `vmap` waits for the slowest lane."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from crjax.numerics.form import by_form
from crjax.numerics.loops import if_needed, repeat_while, scan
from crjax.numerics.unstable import varying
from crjax.types.pytree import Numbers, floats
from crjax.types.status import Status, by_precision, first_failure, flag
from crjax.updates import trials
from crjax.updates.bits import Key, Stream, stream
from crjax.updates.draw import Draw, settle

_MOST_TRIALS = 100
_NEVER = 1e-16
"""The chance that a GPU's fixed number of trials all fail, and the status says so."""


def _first_success(
    trial: Callable[[Stream], Array], bits: Stream, wanted: Array, like: Array, failing: float
) -> Array:
    """The first accepted trial where `wanted`, and 0 elsewhere. At most a share `failing` fail."""
    elements = bits.spread(like.shape)

    def retry(index: Array, value: Array) -> Array:
        return jnp.where(jnp.isnan(value), trial(elements.at(index)), value)

    def in_turn() -> Array:
        start = jnp.where(wanted, jnp.nan, jnp.zeros_like(like))
        return repeat_while(lambda value: jnp.isnan(value).any(), retry, start, _MOST_TRIALS)

    def at_once() -> Array:
        count = math.ceil(math.log(_NEVER) / math.log(failing))
        values = jax.vmap(lambda index: trial(elements.at(index)))(jnp.arange(count, dtype="int32"))
        (first,) = jnp.take_along_axis(
            values, jnp.isnan(values).argmin(0, keepdims=True), 0, mode="clip"
        )
        return varying(jnp.where(wanted, first, 0))

    return by_form(in_turn, at_once)


def _variate(value: Array, valid: Array, magnitude: Array) -> Draw:
    value, status = settle(value, jnp.full_like(value, jnp.nan), valid, magnitude)
    return Draw(value, first_failure(status, flag(jnp.isnan(value), Status.LOOP_LIMIT)))


def draw_log_gamma(key: Key, shape: Numbers) -> Draw:
    """The log of a gamma variate with unit scale, one for each element of `shape`."""
    (shape,) = floats(shape)
    value = _first_success(
        lambda b: trials.log_gamma(b, shape), stream(key), shape > 0, shape, failing=0.05
    )
    return _variate(value, shape > 0, shape)


def draw_beta(key: Key, a: Numbers, b: Numbers) -> Draw:
    """The logit of a Beta(a, b) variate, a >= 0, b > 0. Arguments broadcast."""
    a, b = floats(a, b)
    valid = (a >= 0) & (b > 0)
    value = _first_success(
        lambda bits: trials.beta_logit(bits, a, b), stream(key), valid, a, failing=0.1
    )
    return _variate(value, valid, jnp.maximum(a, b))


def draw_poisson(key: Key, rate: Numbers) -> Draw:
    """A Poisson variate for each element of `rate`, as a float."""
    (rate,) = floats(rate)
    value = _first_success(
        lambda bits: trials.poisson(bits, rate), stream(key), rate >= 0, rate, failing=0.26
    )
    return _variate(value, rate >= 0, rate)


def draw_negative_binomial(key: Key, size: Numbers, log_q: Numbers) -> Draw:
    """A count k with weight Gamma(k + size) / k! q^k, as a float. Arguments broadcast."""
    size, log_q = floats(size, log_q)
    valid = (size > 0) & (log_q < 0)
    value = _first_success(
        lambda bits: trials.negative_binomial(bits, size, log_q),
        stream(key),
        valid,
        size,
        failing=0.3,
    )
    magnitude = jnp.fmax(jnp.maximum(size, size / jnp.expm1(-log_q)), value)
    return _variate(value, valid, magnitude)


def draw_binomial(key: Key, n: Numbers, p: Numbers) -> Draw:
    """A binomial variate, as a float. Arguments broadcast."""
    n, p = floats(n, p)
    bits = stream(key)
    valid = (n >= 0) & (n == jnp.floor(n)) & (p >= 0) & (p <= 1)
    rare = jnp.minimum(p, 1 - p)
    small = valid & (n * rare < trials.INVERSION_MEAN)
    large = valid & (n * rare >= trials.INVERSION_MEAN)
    small_n = jnp.where(small, n, 0)

    def of_any_mean() -> Array:
        rounding = by_precision(n.dtype, 1e-4, 1e-9)
        by_inversion = _first_success(
            lambda own: trials.small_binomial(own, small_n, rare),
            bits.branch(0),
            small,
            n,
            rounding,
        )
        by_rejection = _first_success(
            lambda own: trials.large_binomial(own, n, rare), bits.branch(1), large, n, failing=0.23
        )
        return by_inversion + by_rejection

    def tiny_ones_first() -> Array:
        """It has the uniform of the first trial by inversion, and so gives the same count."""
        first = bits.branch(0).spread(n.shape).at(jnp.int32(0))
        count = jnp.where(small, trials.tiny_binomial(first, small_n, rare), jnp.nan)
        left = jnp.isnan(count)
        return if_needed(left.any(), lambda: jnp.where(left, of_any_mean(), count), count)

    count = by_form(tiny_ones_first, of_any_mean)
    return _variate(jnp.where(p > 0.5, n - count, count), valid, n)


def draw_multinomial(key: Key, count: Array, weights: Array) -> Array:
    """How many fall in each cell: each takes a binomial share of those that are left."""
    shares = jnp.nan_to_num(weights / jnp.cumsum(weights[::-1])[::-1])

    def take(left: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        cell, share = row
        taken = draw_binomial(stream(key).at(cell), left, jnp.minimum(share, 1)).value
        return left - taken, taken

    _, taken = scan(take, count, (jnp.arange(len(weights)), shares))
    return taken
