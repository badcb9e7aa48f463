"""Captures of animals whose covariates shift their logits, for checks and for calibration.

A draw has the standard slopes after the first element of its "_line", those of the animals first.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit

from crjax.inference.checks.captures import Captures
from crjax.inference.covariates.horvitz_thompson import few_carry
from crjax.inference.covariates.regression import standardised
from crjax.inference.models.capabilities import Values
from crjax.numerics.elementary import softplus
from crjax.numerics.form import dot
from crjax.numerics.loops import sum_rows
from crjax.types.data import Data, Histories

_CLASSES = 24


def offsets_of(draw: Values, data: Data) -> tuple[Array, Array] | None:
    """Of each history, with its frequency; None if the draw has no slopes for these animals."""
    if not (isinstance(data, Histories) and data.covariates and "_line" in draw):
        return None
    _, frequencies = data.weighted()
    terms = standardised(data.covariates, frequencies)
    return dot(draw["_line"][1 : 1 + terms.count], terms.z), frequencies


def odds_missed(typical: Captures, offsets: Array) -> Array:
    """For each offset, the odds of never being caught."""
    log_never = -sum_rows(lambda p: softplus(logit(p)[:, None] + offsets[None]), typical.first.T)
    return dot(typical.weights, jnp.exp(log_never)) / dot(typical.weights, -jnp.expm1(log_never))


def in_classes(typical: Captures, draw: Values, data: Data) -> Captures:
    """Each typical class is split by the offsets, which stand for their unseen too."""
    if not (found := offsets_of(draw, data)):
        return typical
    offsets, frequencies = found
    animals = frequencies * (1 + odds_missed(typical, offsets))
    # Classes widen outward, so that one far offset does not lump the rest together.
    places = offsets / jnp.sqrt(1 + abs(offsets))
    places = (places - places.min()) / (jnp.ptp(places) + 1e-9)
    classes = jnp.minimum((_CLASSES * places).astype(jnp.int32), _CLASSES - 1)
    totals = jnp.zeros(_CLASSES, animals.dtype).at[classes].add(animals)
    means = jnp.zeros_like(totals).at[classes].add(animals * offsets) / jnp.maximum(totals, 1)

    def shifted(p: Array) -> Array:
        return jax.nn.sigmoid(logit(p)[None] + means[:, None, None]).reshape(-1, p.shape[1])

    weights = jnp.outer(totals / totals.sum(), typical.weights).ravel()
    return Captures(weights, shifted(typical.first), shifted(typical.again))


def warnings(typical: Captures, draw: Values, data: Data) -> dict[str, Array]:
    if not (found := offsets_of(draw, data)):
        return {}
    offsets, frequencies = found
    return {"few_carry": few_carry(odds_missed(typical, offsets), frequencies)}
