"""Differences of log-gamma functions and their kin, arranged so that nothing large cancels."""

import math

import jax.numpy as jnp
from jax import Array

from crjax.numerics.elementary import log, log1p, polynomial
from crjax.numerics.tracing import traced_once
from crjax.types.pytree import Numbers
from crjax.types.status import by_precision

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)


def log_quotient(top: Array, bottom: Array, gap: Array) -> Array:
    """log(top / bottom), accurate near 1 and near 0, given `gap` = top - bottom."""
    return jnp.sign(gap) * log1p(abs(gap) / jnp.minimum(top, bottom))


def log1p_remainder(x: Array, degree: int) -> Array:
    """log(1 + x) less its Taylor polynomial of this degree."""
    taylor = [(-1) ** (power + 1) / power for power in range(1, 32)]
    terms = by_precision(x.dtype, 7, 17)
    near = x ** (degree + 1) * polynomial(x, taylor[degree : degree + terms])
    far = log(1 + x) - polynomial(x, [0.0, *taylor[:degree]])
    return jnp.where(abs(x) < 0.125, near, far)


def _shift(x: Array) -> int:
    """How far an argument is raised before Stirling's series is accurate."""
    return by_precision(x.dtype, 4, 8)


def _stirling(x: Array) -> Array:
    inverse = 1 / x
    return inverse * polynomial(inverse * inverse, _STIRLING[: by_precision(x.dtype, 3, 6)])


def _shifted_out(x: Array) -> Array:
    """x (x+1) ... (x+n-1) / (x+n)^n for the shift n; it cannot overflow."""
    step = 1 / (x + _shift(x))
    return math.prod(((x + i) * step for i in range(1, _shift(x))), start=x * step)


def _stirling_error(x: Array) -> Array:
    """log Gamma(x) less (x - 1/2) log x - x + log(2 pi) / 2."""
    n = _shift(x)
    small = jnp.minimum(x, n)
    correction = (small - 0.5) * log(1 + n / small) - n - log(_shifted_out(small))
    return jnp.where(x < n, correction, 0) + _stirling(jnp.where(x < n, x + n, x))


@traced_once
def log_rising(x: Array, count: Numbers, scale: Numbers = 1.0) -> Array:
    """log(Gamma(x + count) / Gamma(x) / scale^count), for x > 0 and count >= 0.

    With `scale` near x, the rounding error grows with `count` alone, however large x is.
    """
    n = _shift(x)
    low, high = x + n, x + count + n
    return (
        (x - 0.5) * log1p(count / low)
        + count * (log(high / scale) - 1)
        + (_stirling(high) - _stirling(low))
        + log(_shifted_out(x) / _shifted_out(x + count))
    )


@traced_once
def log_rising_slope(x: Array, count: Array) -> Array:
    """The derivative of `log_rising` in x: a difference of digamma functions."""
    n = _shift(x)
    series = [(2 * i + 1) * term for i, term in enumerate(_STIRLING[: by_precision(x.dtype, 3, 6)])]

    def rest(x: Array) -> Array:
        inverse = 1 / (x + n)
        return (
            0.5 * inverse
            + inverse**2 * polynomial(inverse**2, series)
            + sum(1 / (x + i) for i in range(n))
        )

    return log1p(count / (x + n)) + (rest(x) - rest(x + count))


@traced_once
def log_rising_ratio(to: Array, start: Array, count: Array) -> Array:
    """`log_rising(to, count) - log_rising(start, count)`, for count > -min(to, start).

    The rounding error grows with the smaller of `count` and the distance moved.
    """
    n = _shift(to)
    low, high = jnp.minimum(to, start), jnp.maximum(to, start)
    gap = high - low
    a, b, c, d = low + n, low + count + n, high + n, high + count + n
    cross = log_quotient(a / b * (d / c), jnp.ones_like(a), -(gap / c) * (count / b))
    tops = _shifted_out(high) * _shifted_out(low + count)
    bottoms = _shifted_out(low) * _shifted_out(high + count)
    upward = (
        (low - 0.5) * cross
        + gap * log1p(count / c)
        + count * log1p(gap / b)
        + (_stirling(d) - _stirling(c) - _stirling(b) + _stirling(a))
        + log(tops / bottoms)
    )
    return jnp.where(to >= start, upward, -upward)


@traced_once
def log_factorial_ratio(k: Array, more: Array) -> Array:
    """log((k + more)! / k! / (k + 1)^more) by Stirling's series, for k + more from about 8."""
    x, share = k + 1, more / (k + 1)
    remainder = log1p_remainder(share, 1)
    main = x * remainder + (more - 0.5) * (remainder + share)
    return main + (_stirling(x + more) - _stirling(x))


@traced_once
def poisson_log_pmf(count: Array, rate: Array, excess: Array | None = None) -> Array:
    """The Poisson log probability at any real count >= 0, in deviance form (Loader 2000).

    `excess` is count - rate, for callers who know it better than that subtraction does.
    """
    x = count + 1
    gap = (count - rate if excess is None else excess) + 1
    deviance = jnp.where(
        abs(gap) < 0.1 * x, -x * log1p_remainder(-gap / x, 1), x * log(x / rate) - gap
    )
    return log(jnp.sqrt(x) / rate) - deviance - HALF_LOG_TWO_PI - _stirling_error(x)
