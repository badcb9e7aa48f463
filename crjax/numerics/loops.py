"""Loops that also work under `shard_map`, and the one choice of layout for occasions."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from crjax.numerics.unstable import varying, with_vmap_rule
from crjax.types.pytree import choose

Carry: TypeAlias = Any


def scan(
    body: Callable[[Carry, Any], tuple[Carry, Any]],
    start: Carry,
    rows: Any = None,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[Carry, Any]:
    """`lax.scan`."""
    return lax.scan(body, varying(start), rows, length=length, reverse=reverse)


def repeat(times: int | Array, body: Callable[[Array, Carry], Carry], start: Carry) -> Carry:
    """`lax.fori_loop` from 0, with an int32 index."""
    if isinstance(times, Array):
        return lax.fori_loop(jnp.int32(0), times, body, varying(start))
    return scan(lambda c, i: (body(i, c), None), start, jnp.arange(times, dtype=jnp.int32))[0]


def _any_of_batch(size: int, batched: list[bool], holds: Array) -> tuple[Array, bool]:
    return any_lane(holds.any(0) if batched[0] else holds), False


any_lane: Callable[[Array], Array] = with_vmap_rule(lambda holds: holds, _any_of_batch)
"""Its argument; under `vmap`, whether that holds in any lane, so that a branch on it stays one."""


def if_needed(needed: Array, compute: Callable[[], Carry], otherwise: Carry) -> Carry:
    """`compute()` where `needed`. It does not run unless some lane of a `vmap` needs it."""
    otherwise = varying(otherwise)
    return lax.cond(
        any_lane(needed), lambda: choose(needed, compute(), otherwise), lambda: otherwise
    )


def repeat_while(
    unfinished: Callable[[Carry], Array],
    body: Callable[[Array, Carry], Carry],
    start: Carry,
    limit: int,
) -> Carry:
    """`lax.while_loop` for at most `limit` rounds; all lanes of a `vmap` share its int32 index."""
    return lax.while_loop(
        lambda state: (state[0] < limit) & any_lane(unfinished(state[1])),
        lambda state: (state[0] + 1, choose(unfinished(state[1]), body(*state), state[1])),
        varying((jnp.int32(0), start)),
    )[1]


def over_rows(body: Callable[[Any], tuple[Any, Any]], rows: Any) -> tuple[Any, Any]:
    """Apply `body(row) -> (term, result)` along the first axis; sum terms and stack results.

    A scan keeps the caller's `vmap` batch as the fastest-moving axis, which is what a CPU
    vectorises, and its compile time does not grow with the number of rows.
    """
    first = jax.tree.map(lambda leaf: leaf[0], rows)
    if jax.tree.leaves(rows)[0].shape[0] == 1:
        term, result = body(first)
        return term, jax.tree.map(lambda leaf: leaf[None], result)

    def add(total: Any, row: Any) -> tuple[Any, Any]:
        term, result = body(row)
        return jax.tree.map(jnp.add, total, term), result

    terms = jax.eval_shape(body, first)[0]
    return scan(add, jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype), terms), rows)


def sum_rows(term: Callable[[Any], Any], rows: Any) -> Any:
    """The sum of `term(row)` along the first axis."""
    return over_rows(lambda row: (term(row), None), rows)[0]
