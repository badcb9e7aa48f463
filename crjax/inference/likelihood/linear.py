"""A stated likelihood as a linear function of the counts in its data, for the pool of a study.

Its slopes are its derivatives in those counts. Nothing here checks that they are constant: the pool
does that on each data set. Points have the shape (coordinates, draws).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.inference.likelihood.mode import log_density as density_of
from crjax.inference.likelihood.stated import target_of
from crjax.inference.models.capabilities import Terms, Values
from crjax.numerics.form import dot
from crjax.types.data import MOST_LISTS, Counts, Data, Histories


def has_counts(data: Data) -> bool:
    """Whether the data are no more than counts: of each possible history, or by occasion."""
    if isinstance(data, Histories):
        return data.occasions <= MOST_LISTS and not data.covariates and data.lost is None
    return isinstance(data, Counts) and data.released is None and data.marked is None


def kinds_for_each_row(data: Data) -> float:
    """The pool evaluates every possible history, and a sampler only those that occur."""
    return max(2**data.occasions / len(data.patterns), 1) if isinstance(data, Histories) else 1


def counts_of(data: Any) -> Array:
    if isinstance(data, Counts):
        return jnp.concatenate([x for x in (data.new, data.recaptured) if x is not None])
    patterns, frequencies = data.weighted()
    codes = dot(patterns, 2.0 ** np.arange(data.occasions)).astype(jnp.int32)
    return jnp.zeros(2**data.occasions, frequencies.dtype).at[codes].add(frequencies)[1:]


def _with_counts(like: Any, counts: Array) -> Data:
    if isinstance(like, Counts):
        new, recaptured = jnp.split(counts, [like.occasions])
        return like.replace(new=new, recaptured=recaptured if len(recaptured) else None)
    patterns = np.arange(1, len(counts) + 1)[:, None] >> np.arange(like.occasions) & 1
    return like.replace(patterns=patterns.astype(counts.dtype), frequencies=counts)


def centre(model: Any, like: Data) -> Array:
    return target_of(model, like).within_priors().coordinates.centre()


def terms(model: Any, x: Array, like: Data) -> Terms:
    counts = counts_of(like)

    def of_point(x: Array) -> Terms:
        def given(counts: Array) -> tuple[Array, Array]:
            return density_of(target_of(model, _with_counts(like, counts)).within_priors(), x)

        (value, log_missed), slopes = jax.value_and_grad(given, has_aux=True)(counts)
        return Terms(slopes, value - dot(counts, slopes), log_missed)

    return jax.vmap(of_point, 1, -1)(x)


def log_density(model: Any, x: Array, data: Data) -> tuple[Array, Array]:
    target = target_of(model, data).within_priors()
    return jax.vmap(lambda x: density_of(target, x), 1)(x)


def recorded(model: Any, x: Array, unseen: Array, data: Data) -> Values:
    return jax.vmap(target_of(model, data).within_priors().estimands, (1, 0))(x, unseen)
