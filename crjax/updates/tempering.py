"""Exchanges between neighbours, such as the replicas in parallel tempering (Geyer 1991)."""

import jax
import jax.numpy as jnp
from jax import Array

from crjax.types.pytree import Tree
from crjax.updates.bits import Stream
from crjax.updates.jump import accepts


def exchanges(bits: Stream, log_ratios: Array, first: int) -> Array:
    """An order in which every other pair of neighbours, from `first`, has swapped if accepted."""
    swaps = accepts(bits.spread(log_ratios.shape).uniform(log_ratios.dtype), log_ratios)
    swaps = (swaps & (jnp.arange(len(swaps)) % 2 == first)).astype(jnp.int32)
    places = jnp.arange(len(swaps) + 1, dtype=jnp.int32)
    return places + jnp.pad(swaps, (0, 1)) - jnp.pad(swaps, (1, 0))


def exchanged(bits: Stream, copies: Tree, tempered: Array, powers: Array) -> Tree:
    """The even pairs of replicas, then the odd. `tempered` is the log of what has the powers."""
    order = jnp.arange(len(powers), dtype=jnp.int32)
    for first in (0, 1)[: len(powers) - 1]:
        log_ratios = -jnp.diff(powers) * jnp.diff(tempered[order])
        order = order[exchanges(bits.branch(first), log_ratios, first)]
    return jax.tree.map(lambda leaf: leaf[order], copies)
