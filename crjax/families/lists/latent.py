"""The posterior of a Dirichlet-process mixture of independent lists (Manrique-Vallier 2016).

    w_k = V_k prod_{l < k} (1 - V_l),   V_k ~ Beta(1, alpha),   alpha ~ Gamma(1/4, rate 1/4)
    P(pattern) = sum_k w_k prod_j p_kj^on (1 - p_kj)^(1 - on),   p_kj ~ Beta(1, 1)

Each person's class, alpha, and N under the prior 1/N are summed out, so the cost is that of the
distinct patterns. A point holds logit V and logit p. Every array ends in an axis of lanes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from crjax.families.lists.table import members
from crjax.numerics.elementary import log, softplus
from crjax.numerics.form import dot

SHAPE = RATE = 0.25
"""Of the prior on alpha."""


class Patterns(NamedTuple):
    on: Array
    """Shape (patterns, lists)."""
    people: Array


class Logits(NamedTuple):
    sticks: Array
    """Shape (classes - 1,)."""
    p: Array
    """Shape (lists, classes)."""


class Value(NamedTuple):
    log_likelihood: Array
    """Of the patterns, given that they were seen."""
    seen_share: Array


class _Parts(NamedTuple):
    none: Array
    """Each class's chance of being in it and on no list."""
    joint: Array
    """The same of each pattern, shape (patterns, classes)."""
    seen_share: Array


def _before(values: Array) -> Array:
    """The sums over the earlier sticks, for each class."""
    return dot(jnp.tri(len(values) + 1, len(values), -1, values.dtype), values)


def _over_lists(on: Array, values: Array) -> Array:
    """on @ values, for each class and lane."""
    if on.shape[-1] == 1:
        return dot(on[..., 0], values.reshape(len(values), -1)).reshape(len(on), *values.shape[1:])
    return sum(on[:, j, None] * values[j, None] for j in range(len(values)))  # type: ignore[return-value]


def _parts(patterns: Patterns, x: Logits) -> _Parts:
    log_weights = jnp.pad(-softplus(-x.sticks), [(0, 1), (0, 0)]) - _before(softplus(x.sticks))
    log_none = -sum(softplus(x.p))
    seen_share = -(jnp.exp(log_weights) * jnp.expm1(log_none)).sum(0)
    joint = jnp.exp(_over_lists(patterns.on, x.p) + (log_weights + log_none)[None])
    return _Parts(jnp.exp(log_weights + log_none), joint, seen_share)


def _over_classes(joint: Array) -> Array:
    return sum(joint[:, k] for k in range(joint.shape[1])) + 1e-37  # type: ignore[return-value]


def value(patterns: Patterns, x: Logits) -> Value:
    _, joint, seen_share = _parts(patterns, x)
    return Value(
        (patterns.people * log(_over_classes(joint) / seen_share[None])).sum(0), seen_share
    )


def log_prior(x: Logits) -> Array:
    of_p = -(softplus(x.p) + softplus(-x.p)).sum((0, 1))
    spent = RATE + softplus(x.sticks).sum(0)
    return of_p - softplus(-x.sticks).sum(0) - (SHAPE + len(x.sticks)) * log(spent)


def slope(patterns: Patterns, x: Logits, power: Array) -> Logits:
    """Of the log prior plus `power` times the log likelihood: counts less their expectations."""
    none, joint, seen_share = _parts(patterns, x)
    people = power[None] * patterns.people
    members = joint * (people / _over_classes(joint))[:, None]
    with_all = jnp.pad(patterns.on, [(0, 0), (0, 1), (0, 0)], constant_values=1)
    totals = _over_lists(with_all.swapaxes(0, 1), members)
    sizes = totals[-1] + none * (people.sum(0) / seen_share)[None]
    of_p = totals[:-1] + 1 - (sizes[None] + 2) * jax.nn.sigmoid(x.p)

    from_here = dot(jnp.asarray(np.tri(len(sizes)).T[:-1], sizes.dtype), sizes)
    alpha = (SHAPE + len(x.sticks)) / (RATE + softplus(x.sticks).sum(0, keepdims=True))
    return Logits(sizes[:-1] + 1 - (from_here + 1 + alpha) * jax.nn.sigmoid(x.sticks), of_p)


def chances(sticks: np.ndarray, logits: np.ndarray) -> np.ndarray:
    """Of each cell of the table. This runs on the host."""
    taken = special.expit(sticks)
    weights = np.append(taken, 1) * np.append(1, np.cumprod(1 - taken))
    return special.softmax(members(len(logits)) @ logits, 0) @ weights
