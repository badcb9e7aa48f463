"""Loops that also work under `shard_map`, and the one choice of layout for occasions."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from crjax.types.pytree import choose

Carry: TypeAlias = Any


def _varying(carry: Carry) -> Carry:
    """`shard_map` wants a carry that starts as a constant to be declared as varying."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    if not axes:
        return carry

    def declare(leaf: Array) -> Array:
        kind: Any = jax.typeof(leaf)
        varying = kind.mat.varying if hasattr(kind, "mat") else kind.vma
        return lax.pcast(leaf, tuple(a for a in axes if a not in varying), to="varying")

    return jax.tree.map(declare, carry)


def scan(
    body: Callable[[Carry, Any], tuple[Carry, Any]],
    start: Carry,
    rows: Any = None,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[Carry, Any]:
    """`lax.scan`."""
    return lax.scan(body, _varying(start), rows, length=length, reverse=reverse)


def repeat(times: int | Array, body: Callable[[Array, Carry], Carry], start: Carry) -> Carry:
    """`lax.fori_loop` from 0, with an int32 index."""
    if isinstance(times, Array):
        return lax.fori_loop(jnp.int32(0), times, body, _varying(start))
    return scan(lambda c, i: (body(i, c), None), start, jnp.arange(times, dtype=jnp.int32))[0]


@jax.custom_batching.custom_vmap
def any_lane(holds: Array) -> Array:
    """`holds`; under `vmap`, whether it holds in any lane, so that a branch on it stays one."""
    return holds


@any_lane.def_vmap
def _(size: int, batched: list[bool], holds: Array) -> tuple[Array, bool]:
    return any_lane(holds.any(0) if batched[0] else holds), False


def if_needed(needed: Array, compute: Callable[[], Carry], otherwise: Carry) -> Carry:
    """`compute()` where `needed`. It does not run unless some lane of a `vmap` needs it."""
    otherwise = _varying(otherwise)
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
        _varying((jnp.int32(0), start)),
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
