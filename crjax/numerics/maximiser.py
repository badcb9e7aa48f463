"""Newton's method to convergence, for a likelihood whose maximum may lie at infinity.

On the way there the steps stay long while the gains and the information vanish. So the search ends
when the gain is spent, and whatever then has a vast variance is one that the data leave open.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.numerics.form import dot
from crjax.numerics.loops import repeat_while
from crjax.numerics.newton import inverse_cholesky_of
from crjax.types.pytree import choose
from crjax.types.status import by_precision

_MOST_STEPS = 150
_NEGLIGIBLE = 1e-4
"""A gain that changes no inference."""
_COARSE = 1e-6
"""The tolerance of a search that ends with such a gain left."""


class Local(NamedTuple):
    """A log likelihood at one point, in coordinates of about unit scale."""

    value: Array
    score: Array
    information: Array


def differentiated(log_likelihood: Callable[[Array], Array]) -> Callable[[Array], Local]:
    """With its score and its observed information."""

    def local(x: Array) -> Local:
        def score(x: Array) -> tuple[Array, tuple[Array, Array]]:
            value, slope = jax.value_and_grad(log_likelihood)(x)
            return slope, (value, slope)

        try:
            hessian, (value, slope) = jax.jacfwd(score, has_aux=True)(x)
        except TypeError:
            # A loop over a function with a `custom_vjp` has no forward mode.
            hessian, (value, slope) = jax.jacrev(score, has_aux=True)(x)
        return Local(value, slope, -hessian)

    return local


class Optimum(NamedTuple):
    x: Array
    value: Array
    inverse_cholesky: Array
    """The lower triangle W for which W'W inverts the information."""
    tolerance: Array
    converged: Array

    def variances(self, slopes: Array) -> Array:
        """Of functions with these gradients, shape (functions, coordinates)."""
        return (dot(slopes, self.inverse_cholesky.T) ** 2).sum(1)

    def covariances(self, slope: Array) -> Array:
        """Between each coordinate and the function with this gradient."""
        return dot(dot(self.inverse_cholesky, slope), self.inverse_cholesky)

    def leaves_open(self, slopes: Array, scale: Array | float) -> Array:
        """Whether each such function, on this scale, runs to infinity or is not identified."""
        return ~(self.variances(slopes) * self.tolerance < 1e-3 * scale**2)

    @property
    def flat_directions(self) -> Array:
        """By how much the information falls short of full rank."""
        return (jnp.diagonal(self.inverse_cholesky) ** 2 * self.tolerance >= 1e-3).sum()

    def with_information(self, information: Array) -> "Optimum":
        return self._replace(inverse_cholesky=_inverse_cholesky(information, self.tolerance))


def _inverse_cholesky(information: Array, tolerance: Array) -> Array:
    """A trace of a ridge keeps rounding errors from steering where the likelihood is flat."""
    ridge = 0.01 * tolerance * jnp.eye(len(information), dtype=information.dtype)
    return inverse_cholesky_of((information + ridge)[..., None], 1e-30)[..., 0]


def _least_concave(information: Array, inverse_cholesky: Array) -> tuple[Array, Array]:
    """The row of W along which the information is least, as a unit vector; and that information.

    It is negative at a saddle, whose pivots W has only by their size.
    """
    directions = inverse_cholesky * jax.lax.rsqrt((inverse_cholesky**2).sum(1, keepdims=True))
    along = (directions[:, :, None] * information[None] * directions[:, None]).sum((1, 2))
    return jnp.where((along == along.min())[:, None], directions, 0).sum(0), along.min()


class _Search(NamedTuple):
    optimum: Optimum
    step: Array
    gain: Array
    """Twice what the last full step promised."""
    stalled: Array


def maximise(
    local: Callable[[Array], Local],
    start: Array,
    cases: Array,
    longest: float = 3,
    enough: float = 0,
    is_stable: bool = True,
) -> Optimum:
    """The maximum. Rounding errors, and so the tolerance, grow with the number of `cases`.

    A step is at most `longest` near the origin, and may grow in proportion far from it. The search
    ends early once twice the gain that is left is under `enough`. If the likelihood or one of its
    derivatives is not finite at the start, the value is minus infinity.

    Unless the likelihood `is_stable` however far out, as a user's may not be, the search follows it
    to a boundary only while the gain matters.
    """
    tolerance = by_precision(start.dtype, 1e-6, 1e-11) * (cases + 100)
    coarse = jnp.maximum(tolerance, _COARSE)

    def is_short(step: Array) -> Array:
        return abs(step).max() < max(1e-3, enough**0.5) * longest

    def advance(_: Array, search: _Search) -> _Search:
        x = search.optimum.x + search.step
        value, score, information = local(x)
        inverse_cholesky = _inverse_cholesky(information, tolerance)
        whitened = dot(inverse_cholesky, score)
        step, gain = dot(whitened, inverse_cholesky), (whitened**2).sum()
        step *= jnp.minimum(longest * (1 + abs(x).max() / 6) / abs(step).max(), 1)
        # At a finite maximum, one more step costs little and makes the information accurate too.
        finer = jnp.where(is_short(step), by_precision(x.dtype, 1, 1e-4), 1)
        spent = jnp.maximum(finer * tolerance, enough)
        gives_up = (abs(step).max() > longest / 10) & (not is_stable)
        spent = jnp.where(gives_up, jnp.maximum(spent, _NEGLIGIBLE), spent)

        # Just off a curved ridge the information along it is about as large as the score.
        direction, least = _least_concave(information, inverse_cholesky)
        at_saddle = (gain < spent) & (least < -jnp.sqrt(jnp.maximum(spent, tolerance) * cases))
        step = jnp.where(at_saddle, longest / 3 * direction, step)

        converged = (gain < spent) & ~at_saddle
        optimum = Optimum(
            x, value, inverse_cholesky, jnp.where(gives_up, coarse, tolerance), converged
        )
        improves = (value >= search.optimum.value - tolerance) & jnp.isfinite(gain + value)
        moved = _Search(optimum, step, jnp.where(at_saddle, jnp.inf, gain), search.stalled)
        return choose(improves, moved, turned_back(search, value))

    def turned_back(search: _Search, value: Array) -> _Search:
        optimum, step, gain, _ = search
        # A step that promises so little, and loses so little, has met rounding errors.
        is_rounding = (gain < _NEGLIGIBLE) & (optimum.value - value < _NEGLIGIBLE)
        coarser = optimum._replace(tolerance=coarse, converged=is_rounding)
        optimum = choose(is_rounding, coarser, optimum)
        return _Search(optimum, step / 4, gain, stalled=abs(step).max() < 1e-7)

    def unfinished(search: _Search) -> Array:
        return ~search.optimum.converged & ~search.stalled & (cases > 0)

    nowhere, no = jnp.full_like(tolerance, -jnp.inf), jnp.asarray(False)
    unknown = jnp.zeros((len(start), len(start)), start.dtype)
    first = _Search(Optimum(start, nowhere, unknown, tolerance, no), 0 * start, -nowhere, no)
    optimum, step, *_ = repeat_while(unfinished, advance, first, _MOST_STEPS)
    # Near a finite maximum the step that is left doubles the digits.
    return optimum._replace(x=optimum.x + jnp.where(is_short(step), step, 0))
