"""Logarithms that vectorise. On a CPU, XLA's log1p and its float64 log take ten times as long."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from crjax.numerics.form import FORM
from crjax.numerics.tracing import COMPACT
from crjax.types.status import by_precision

_SQRT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.int64)

Function = Callable[[Array], Array]


def _vectorised(stock: Function, slope: Function) -> Callable[[Function], Function]:
    def with_slope(function: Function) -> Function:
        wrapped = jax.custom_jvp(function)
        wrapped.defjvps(lambda tangent, _, x: tangent * slope(x))
        return wrapped

    def decorate(own: Function) -> Function:
        fast, compact = with_slope(jax.jit(own)), with_slope(stock)

        @functools.wraps(own)
        def chosen(x: Array) -> Array:
            return compact(x) if COMPACT.value or FORM.value == "parallel" else fast(x)

        return chosen

    return decorate


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """The polynomial with these coefficients, constant term first."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


def _log_near_one(excess: Array, terms: int) -> Array:
    """log(1 + excess) as the series of an inverse tanh."""
    z = excess / (2 + excess)
    return z * polynomial(z * z, [2 / (2 * k + 1) for k in range(terms)])


def _log_double(x: Array, excess: Array | None = None) -> Array:
    """log(x); `excess`, if given, is x - 1 before rounding."""
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> np.int64(52)
    reduced = lax.bitcast_convert_type(bits - (exponent << np.int64(52)), np.float64) - 1
    if excess is not None:
        reduced = jnp.where(exponent == 0, excess, reduced)
    value = _log_near_one(reduced, 10) + exponent.astype(np.int32).astype(x.dtype) * math.log(2)
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x < 0, jnp.nan, x))
    return jnp.where((x > 0) & (x < jnp.inf), value, special)


@_vectorised(jnp.log, lambda x: 1 / x)
def log(x: Array) -> Array:
    """The natural logarithm."""
    return jnp.log(x) if x.dtype.itemsize == 4 else _log_double(x)


@_vectorised(jnp.log1p, lambda x: 1 / (1 + x))
def log1p(x: Array) -> Array:
    """log(1 + x), accurate for small x."""
    if x.dtype.itemsize == 4:
        return jnp.where(abs(x) < 0.3, _log_near_one(x, 5), jnp.log(1 + x))
    return _log_double(1 + x, x)


@_vectorised(lambda x: jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-abs(x))), jax.nn.sigmoid)
def softplus(x: Array) -> Array:
    """log(1 + e^x), which is -log(1 - p) for x = logit p."""
    return jnp.maximum(x, 0) + _log_near_one(jnp.exp(-abs(x)), by_precision(x.dtype, 7, 16))


def log_add(a: Array, b: Array) -> Array:
    """log(e^a + e^b)."""
    return jnp.maximum(a, b) + softplus(-abs(a - b))
