"""Covariates on a standard scale, and their coefficients back on the user's own.

Models work on the standard scale alone, so neither their priors nor their searches depend on units.
"""

import jax.numpy as jnp
from jax import Array

from crjax.numerics.form import dot
from crjax.types.covariates import Covariates
from crjax.types.pytree import Pytree, cast, static
from crjax.types.status import Error


class Terms(Pytree):
    """z = (value - centre) / scale, of shape (terms, rows); 0 in the rows that are padding."""

    z: Array
    centre: Array
    scale: Array
    names: tuple[str, ...] = static()

    @property
    def count(self) -> int:
        return len(self.names)

    def is_valid(self) -> Array:
        return jnp.isfinite(self.z).all()


def standardised(covariates: Covariates | None, weights: Array) -> Terms:
    """The scale is the SD; of two values, half their distance, however rare one of them is."""
    terms = cast(covariates, weights.dtype).terms() if covariates else {}
    if not terms:
        none = jnp.zeros(0, weights.dtype)
        return Terms(jnp.zeros((0, len(weights)), weights.dtype), none, none, ())
    values, counts = jnp.stack(list(terms.values())), weights[None] > 0
    if values.shape[1] != len(weights):
        raise Error(f"the covariates have {values.shape[1]} rows, where {len(weights)} are needed")
    shares = weights / weights.sum()
    low = jnp.where(counts, values, jnp.inf).min(1)
    above = jnp.where(counts, values - low[:, None], 0)
    span = above.max(1, keepdims=True)
    mean = dot(above, shares)
    deviations = jnp.where(counts, above - mean[:, None], 0)
    is_two_valued = ((above == 0) | (above == span)).all(1)
    scale = jnp.where(is_two_valued, span[:, 0] / 2, jnp.sqrt(dot(deviations**2, shares)))
    scale = jnp.where(scale == 0, 1, scale)
    return Terms(deviations / scale[:, None], low + mean, scale, tuple(terms))


def slope_label(term: str) -> str:
    return f"beta[{term}]"


def own_slopes(slopes: Array, *each: Terms) -> dict[str, Array]:
    """By their labels, from standard slopes along the first axis."""
    names = [name for terms in each for name in terms.names]
    scales = jnp.concatenate([terms.scale for terms in each])
    return {slope_label(name): slopes[i] / scales[i] for i, name in enumerate(names)}


def to_own_scale(levels: Array, slopes: Array, *each: Terms) -> Array:
    """Intercepts where every covariate is 0, from the levels at their centres."""
    shifts = jnp.concatenate([terms.centre / terms.scale for terms in each])
    return levels - dot(shifts, slopes)
