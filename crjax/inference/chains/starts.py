"""Starting a chain at values that a user gives."""

import jax
import jax.numpy as jnp
from jax import Array

from crjax.inference.models.capabilities import State, Values
from crjax.inference.models.model import Model
from crjax.types.data import Data, are_counts
from crjax.types.pytree import Numbers
from crjax.types.status import Error


def started_at(
    key: Array, model: Model, state: State, values: Values, data: Data
) -> tuple[State, Array]:
    """A first state moved to these parts of a draw, and whether they are possible."""
    sampler = model.capabilities.sampler
    if sampler and sampler.started_at:
        return sampler.started_at(key, state, values, data)
    if set(values) != {"N"}:
        raise Error(f"a chain of {model.name} can be given its first N, but nothing else")

    def moved(path: tuple[object, ...], leaf: Array) -> Array:
        return values["N"] if jax.tree_util.keystr(path) == ".N" else leaf

    possible = are_sizes(values["N"], data.counts().seen, model.bound(data))
    return jax.tree.map_with_path(moved, state), possible


def are_sizes(sizes: Array, least: Array, most: Array) -> Array:
    """Whether all are whole numbers within these limits."""
    return are_counts(sizes - least) & jnp.all(sizes <= most)


def given_logit(values: Values, name: str, logit: Numbers) -> Numbers:
    """The logit of the probabilities of that name, if they are among the values; else `logit`."""
    if name not in values:
        return logit
    return jax.scipy.special.logit(values[name]).reshape(logit.shape)


def are_logits(*logits: Array | None) -> Array:
    """A probability may be 0, as under Beta(0, b), but not 1."""
    return jnp.stack([jnp.all(logit < jnp.inf) for logit in jax.tree.leaves(logits)]).all()
