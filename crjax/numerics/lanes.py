"""Run array code with the batch as its last axis, however the caller has used `vmap`.

`vmap` puts the batch first, so small axes such as classes move fastest and nothing vectorises.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from crjax.numerics.form import by_form
from crjax.numerics.loops import repeat
from crjax.numerics.unstable import with_vmap_rule


def lane_count(*inputs: object) -> int:
    return max(leaf.shape[-1] for leaf in jax.tree.leaves(inputs))


def batch_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of one lane, from one whose inputs and outputs all end in an axis of lanes.

    An input that every lane shares keeps the length 1 there.
    """

    def fold_into_lanes(size: int, batched: Any, *inputs: Any) -> tuple[Any, Any]:
        lanes = lane_count(inputs)

        def fold(leaf: Array, is_batched: bool) -> Array:
            if not is_batched and leaf.shape[-1] == 1:
                return leaf
            leaf = jnp.moveaxis(leaf, 0, -2) if is_batched else leaf[..., None, :]
            own = leaf.shape[:-2]
            return jnp.broadcast_to(leaf, (*own, size, lanes)).reshape(*own, size * lanes)

        def unfold(leaf: Array) -> Array:
            return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], size, lanes), -2, 0)

        outputs = over_lanes(*jax.tree.map(fold, inputs, tuple(batched)))
        return jax.tree.map(unfold, outputs), jax.tree.map(lambda _: True, outputs)

    over_lanes = with_vmap_rule(function, fold_into_lanes)

    def one_lane(*inputs: Any) -> Any:
        outputs = over_lanes(*jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], inputs))
        return jax.tree.map(lambda leaf: leaf[..., 0], outputs)

    return one_lane


def in_pieces(function: Callable[[Any], Any], inputs: Any, most: int) -> Any:
    """`function` of inputs that end in lanes, as its results do; on a CPU, `most` at a time.

    Without a loop XLA would compute the inputs anew in each term, so there are at least two
    pieces. The last may overlap the one before.
    """
    lanes = lane_count(inputs)
    pieces = max(-(-lanes // most), 2)
    width = 8 * -(-lanes // (8 * pieces))
    traced = jax.jit(function)

    def piece(start: Array | int) -> Any:
        return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, width, -1), inputs)

    def fill(index: Array, found: Any) -> Any:
        put = partial(lax.dynamic_update_slice_in_dim, start_index=index * width, axis=-1)
        return jax.tree.map(put, found, traced(piece(index * width)))

    def in_turn() -> Any:
        shapes = jax.eval_shape(traced, piece(0))
        empty = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], lanes), x.dtype), shapes)
        return repeat(pieces, fill, empty)

    return function(inputs) if lanes <= width else by_form(in_turn, lambda: function(inputs))
