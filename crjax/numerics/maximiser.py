"""Newton's method to convergence, for a likelihood whose peak may lie at infinity.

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

        hessian, (value, slope) = jax.jacfwd(score, has_aux=True)(x)
        return Local(value, slope, -hessian)

    return local


class Optimum(NamedTuple):
    x: Array
    value: Array
    inverse_cholesky: Array
    """W, for which W'W inverts the information."""
    tolerance: Array
    converged: Array

    def variances(self, slopes: Array) -> Array:
        """Of functions with these gradients, shape (functions, coordinates)."""
        return (dot(slopes, self.inverse_cholesky.T) ** 2).sum(1)

    def leaves_open(self, slopes: Array, scale: Array) -> Array:
        """Whether each such function, on this scale, runs to infinity or is not identified."""
        return ~(self.variances(slopes) * self.tolerance < 1e-3 * scale**2)

    def with_information(self, information: Array) -> "Optimum":
        return self._replace(inverse_cholesky=_inverse_cholesky(information, self.tolerance))


def _inverse_cholesky(information: Array, tolerance: Array) -> Array:
    """A trace of a ridge keeps rounding errors from steering where the likelihood is flat."""
    ridge = 0.01 * tolerance * jnp.eye(len(information), dtype=information.dtype)
    return inverse_cholesky_of((information + ridge)[..., None], 1e-30)[..., 0]


class _Search(NamedTuple):
    optimum: Optimum
    step: Array
    gain: Array
    """Twice what the last full step promised."""


def maximise(
    local: Callable[[Array], Local], start: Array, cases: Array, longest: float = 3
) -> Optimum:
    """The peak. Rounding errors, and so the tolerance, grow with the number of `cases`.

    A step is at most `longest` near the origin, and may grow in proportion far from it.
    """
    tolerance = by_precision(start.dtype, 1e-6, 1e-11) * (cases + 100)

    def advance(_: Array, search: _Search) -> _Search:
        x = search.optimum.x + search.step
        value, score, information = local(x)
        inverse_cholesky = _inverse_cholesky(information, tolerance)
        whitened = dot(inverse_cholesky, score)
        step, gain = dot(whitened, inverse_cholesky), (whitened**2).sum()
        step *= jnp.minimum(longest * (1 + abs(x).max() / 6) / abs(step).max(), 1)
        # At a finite peak, one more step costs little and makes the information accurate too.
        finer = jnp.where(abs(step).max() < 1e-3 * longest, by_precision(x.dtype, 1, 1e-4), 1)
        moved = _Search(
            Optimum(x, value, inverse_cholesky, tolerance, gain < finer * tolerance), step, gain
        )
        improves = (value >= search.optimum.value - tolerance) & jnp.isfinite(gain)
        return choose(improves, moved, search._replace(step=search.step / 4))

    def unfinished(search: _Search) -> Array:
        return ~search.optimum.converged & (cases > 0)

    nowhere = jnp.full_like(tolerance, -jnp.inf)
    inverse_cholesky = jnp.zeros((len(start), len(start)), start.dtype)
    first = _Search(
        Optimum(start, nowhere, inverse_cholesky, tolerance, jnp.asarray(False)),
        0 * start,
        -nowhere,
    )
    optimum, step, _ = repeat_while(unfinished, advance, first, _MOST_STEPS)
    # Near a finite peak the step that is left doubles the digits.
    return optimum._replace(x=optimum.x + jnp.where(abs(step).max() < 1e-3 * longest, step, 0))
