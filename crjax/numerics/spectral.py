"""A smooth function on [-1, 1], known at Gauss's nodes. Calculus on it is a matrix product."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev, legendre

from crjax.numerics.form import by_form, dot


class Basis(NamedTuple):
    """Each matrix takes the values at the nodes. "Places" are -1, the nodes, and 1."""

    places: np.ndarray
    weights: np.ndarray
    """At the places, of the integral over the whole range."""
    integral: np.ndarray
    """To the integral from -1 to each place."""
    derivative: np.ndarray
    """To the derivative at each place."""
    series: np.ndarray
    """To the Chebyshev coefficients of the integral from -1."""
    own_series: np.ndarray
    """To those of the function itself."""

    def both_series(self, values: Array) -> tuple[Array, Array]:
        """The integral's coefficient k is (c_(k-1) - c_(k+1)) / 2k, with c_0 counted twice."""
        constant, own = jnp.split(dot(np.vstack([self.series[:1], self.own_series]), values), [1])
        degrees = np.arange(1, len(own) + 1)[:, None]
        earlier, later = own * np.where(degrees == 1, 2.0, 1.0), jnp.pad(own[2:], ((0, 2), (0, 0)))
        return jnp.concatenate([constant, (earlier - later) * (0.5 / degrees)]), own


@functools.cache
def basis(count: int) -> Basis:
    """Its matrices have columns of zeros for the two ends, so they take values at the places."""
    nodes, weights = legendre.leggauss(count)
    places = np.concatenate([[-1], nodes, [1]])
    coefficients = np.pad(np.linalg.inv(chebyshev.chebvander(nodes, count - 1)), ((0, 0), (1, 1)))
    series = chebyshev.chebint(coefficients, lbnd=-1)
    integral = chebyshev.chebval(places, series).T
    derivative = chebyshev.chebval(places, chebyshev.chebder(coefficients)).T
    return Basis(places, np.pad(weights, 1), integral, derivative, series, coefficients)


def series_at(coefficients: Array, x: Array) -> Array:
    """A Chebyshev series, (terms, lanes), at points of shape (points, lanes)."""

    def by_clenshaw() -> Array:
        twice, nearer, further = 2 * x, 0 * x, 0 * x
        for term in range(len(coefficients) - 1, 0, -1):
            nearer, further = (coefficients[term : term + 1] - further) + twice * nearer, nearer
        return (coefficients[:1] - further) + x * nearer

    def by_cosines() -> Array:
        degrees = jnp.arange(len(coefficients), dtype=x.dtype)[:, None, None]
        return (coefficients[:, None] * jnp.cos(degrees * jnp.arccos(x)[None])).sum(0)

    return by_form(by_clenshaw, by_cosines)
