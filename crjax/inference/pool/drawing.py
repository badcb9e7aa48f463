"""The draws of a pool, and the two factors of the product that weighs them.

A log likelihood is linear in the counts s of a data set: s . slopes(x) + rest(x). The pool is the
posterior of reference counts r, which are a share of the counts e that the design expects, so that
it is wide enough for all of the design's data sets. A draw then has the log weight

    (s - r) . slopes = (s - e) . slopes + (e - r) . slopes

The second term is the draw's offset. Both factors of the first are centred, so float32 is enough.

Under the prior 1/N^delta, for delta 0 or 1, summing N out gives the likelihood the factor
(1 - q)^-(seen + 1 - delta), where q is the chance of being missed. That power is the last count.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from crjax.inference.models.capabilities import Linear
from crjax.inference.models.model import Model
from crjax.inference.pool import particles
from crjax.inference.pool.particles import Particles
from crjax.inference.sizes import size
from crjax.numerics.elementary import log
from crjax.numerics.form import dot
from crjax.numerics.loops import scan
from crjax.types.data import Data
from crjax.types.priors import Poisson, SizePrior
from crjax.types.pytree import cast, float_dtype
from crjax.updates.bits import Stream

_SHARE = 0.2
_TILT = 1.0
"""The pool is multiplied by this power of N / seen, so that it reaches the upper limits."""
_LEAST_CHANCE = 1e-6
"""Of being seen. The tilt could otherwise make the pool improper."""
_MOST_DIRECTIONS = 256
_DRAWS_FOR_DIRECTIONS = 1024


def can_sum_out(prior: SizePrior | None) -> bool:
    """The prior must not be traced."""
    return prior is None or (not isinstance(prior, Poisson) and size.exponent(prior) in (0, 1))


def linear_route(model: Model) -> Linear:
    route = model.capabilities.linear
    assert route is not None
    return route


def counts_of(model: Model, data: Data) -> Array:
    route = linear_route(model)
    data = cast(data, float_dtype(data))
    counts = route.counts(data)
    if route.size_prior is None:
        return counts
    return jnp.append(counts, data.counts().seen + 1 - size.exponent(route.size_prior))


def slope_of_size(log_missed: Array) -> Array:
    """-log(1 - q), which is log(1 + odds of being missed)."""
    return -log(-jnp.expm1(log_missed))


def _reference(model: Model, expected: Array) -> Array:
    has_size = linear_route(model).size_prior is not None
    return (_SHARE * expected).at[-1].add(_TILT * has_size)


def start(words: Array, model: Model, like: Data, expected: Array) -> Particles:
    centre = linear_route(model).centre(like)
    return particles.first_particles(Stream((words[0], words[1])), centre, expected)


def advance(words: Array, model: Model, like: Data, expected: Array, here: Particles) -> Particles:
    route = linear_route(model)

    def density(x: Array) -> tuple[Array, Array]:
        slopes, rest, log_missed = route.terms(x, like)
        if route.size_prior is None:
            return slopes, rest
        of_size = slope_of_size(log_missed)
        rest = jnp.where(log_missed < -_LEAST_CHANCE, rest, -jnp.inf)
        return jnp.concatenate([slopes, of_size[None]]), rest

    bits, reference = Stream((words[0], words[1])), _reference(model, expected)
    return particles.next_round(bits, density, route.centre(like), reference, here)


class Basis(NamedTuple):
    """The slopes vary in few directions, however many kinds of history there are."""

    expected: Array
    centre: Array
    """Of the slopes."""
    directions: Array
    """Orthonormal rows."""


def basis_of(expected: Array, here: Particles) -> tuple[Basis, Array]:
    """By Gram-Schmidt with pivoting. Also the longest residual before each direction."""
    slopes = here.slopes[:, :: particles.COUNT // _DRAWS_FOR_DIRECTIONS].astype(expected.dtype)
    centre = slopes.mean(1)

    def add_direction(residuals: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        squares = (residuals * residuals).sum(0)
        length = jnp.sqrt(squares.max())
        # What is left may be only rounding errors, which are not orthogonal to the rest.
        direction = jnp.where(length > 1e-9, residuals[:, squares.argmax()] / length, 0)
        return residuals - jnp.outer(direction, dot(direction, residuals)), (direction, length)

    most = min(len(expected), _MOST_DIRECTIONS)
    _, (directions, lengths) = scan(add_direction, slopes - centre[:, None], length=most)
    return Basis(expected, centre, directions), lengths


class Draws(NamedTuple):
    """Each has the draws along its first axis."""

    x: Array
    slopes: Array
    """Along the directions."""
    offsets: Array
    log_density: Array
    """Under the reference counts. It alone is in float64."""
    odds: Array
    """Of being missed, if the model has N."""


def draws_of(model: Model, basis: Basis, here: Particles) -> Draws:
    here = cast(here, basis.centre.dtype)
    slopes = here.slopes - basis.centre[:, None]
    offsets = dot(basis.expected - _reference(model, basis.expected), slopes)
    has_size = linear_route(model).size_prior is not None
    odds = jnp.expm1(here.slopes[-1]) if has_size else jnp.zeros_like(offsets)
    x, along, offsets, odds = (
        values.astype(jnp.float32)
        for values in (here.x.T, dot(basis.directions, slopes).T, offsets, odds)
    )
    return Draws(x, along, offsets, here.log_density, odds)


def deviations(model: Model, basis: Basis, data: Data) -> Array:
    """s - e along the directions."""
    return dot(basis.directions, counts_of(model, data) - basis.expected).astype(jnp.float32)
