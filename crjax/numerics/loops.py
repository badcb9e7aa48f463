"""Loops that also work under `shard_map`, and the one choice of layout for occasions."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from crjax.numerics.unstable import varying, with_vmap_rule
from crjax.types.pytree import Tree, choose

Carry: TypeAlias = Any
Rows: TypeAlias = Any
"""A tree of arrays that share their first axis, or one row of it."""


def scan(
    body: Callable[[Carry, Rows], tuple[Carry, Rows]],
    start: Carry,
    rows: Rows = None,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[Carry, Rows]:
    """`lax.scan`."""
    return lax.scan(body, varying(start), rows, length=length, reverse=reverse)


def repeat(times: int | Array, body: Callable[[Array, Tree], Tree], start: Tree) -> Tree:
    """`lax.fori_loop` from 0, with an int32 index."""
    if isinstance(times, Array):
        return lax.fori_loop(jnp.int32(0), times, body, varying(start))
    indices = jnp.arange(times, dtype=jnp.int32)
    end, _ = scan(lambda carry, index: (body(index, carry), None), start, indices)
    return end


def _any_of_batch(size: int, batched: list[bool], holds: Array) -> tuple[Array, bool]:
    return any_lane(holds.any(0) if batched[0] else holds), False


any_lane: Callable[[Array], Array] = with_vmap_rule(lambda holds: holds, _any_of_batch)
"""Its argument; under `vmap`, whether that holds in any lane, so that a branch on it stays one."""


def if_needed(needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` where `needed`. It does not run unless some lane of a `vmap` needs it."""
    otherwise = varying(otherwise)
    return lax.cond(
        any_lane(needed), lambda: choose(needed, compute(), otherwise), lambda: otherwise
    )


def repeat_while(
    unfinished: Callable[[Tree], Array],
    body: Callable[[Array, Tree], Tree],
    start: Tree,
    limit: int,
) -> Tree:
    """`lax.while_loop` for at most `limit` rounds; all lanes of a `vmap` share its int32 index."""

    def goes_on(state: tuple[Array, Tree]) -> Array:
        index, carry = state
        return (index < limit) & any_lane(unfinished(carry))

    def advance(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        index, carry = state
        return index + 1, choose(unfinished(carry), body(index, carry), carry)

    _, end = lax.while_loop(goes_on, advance, varying((jnp.int32(0), start)))
    return end


def over_rows(body: Callable[..., tuple[Any, Any]], *columns: Rows) -> tuple[Any, Any]:
    """Apply `body(*row) -> (term, result)` along the first axis; sum terms and stack results.

    A scan keeps the caller's `vmap` batch as the fastest-moving axis, which is what a CPU
    vectorises, and its compile time does not grow with the number of rows.
    """
    first = jax.tree.map(lambda leaf: leaf[0], columns)
    if len(jax.tree.leaves(columns)[0]) == 1:
        term, result = body(*first)
        return term, jax.tree.map(lambda leaf: leaf[None], result)

    def add(total: Carry, row: Rows) -> tuple[Carry, Rows]:
        term, result = body(*row)
        return jax.tree.map(jnp.add, total, term), result

    terms, _ = jax.eval_shape(body, *first)
    return scan(add, zeros_for(terms), columns)


def sum_rows(term: Callable[..., Tree], *columns: Rows) -> Tree:
    """The sum of `term(*row)` along the first axis."""
    total, _ = over_rows(lambda *row: (term(*row), None), *columns)
    return total


def map_rows(body: Callable[..., Tree], *columns: Rows) -> Tree:
    """The results of `body(*row)` along the first axis, stacked."""
    _, results = over_rows(lambda *row: (None, body(*row)), *columns)
    return results


def zeros_for(shapes: Tree) -> Tree:
    """Zeros of the shapes and types that `jax.eval_shape` found."""
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
