"""Loops that also work under `shard_map`, and those over occasions in both their forms."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from crjax.numerics.form import by_form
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


def written_out(times: int, body: Callable[[Any, Tree], Tree], start: Tree) -> Tree:
    """As `repeat`, but with no loop and a known index, so that the rounds fuse into one kernel."""
    return varying(reduce(lambda carry, index: body(np.int32(index), carry), range(times), start))


def repeat_briefly(times: int, body: Callable[[Array, Tree], Tree], start: Tree) -> Tree:
    """`repeat` of a short elementwise body, which is written out on a GPU."""
    return by_form(lambda: repeat(times, body, start), lambda: written_out(times, body, start))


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

    def advance(index: Array, carry: Tree) -> Tree:
        return choose(unfinished(carry), body(index, carry), carry)

    return repeat_until(lambda carry: ~unfinished(carry), advance, start, limit)


def repeat_until(
    ended: Callable[[Tree], Array], body: Callable[[Array, Tree], Tree], start: Tree, limit: int
) -> Tree:
    """As `repeat_while`, for a body that itself leaves alone the lanes that have ended."""
    _, end = lax.while_loop(
        lambda state: (state[0] < limit) & any_lane(~ended(state[1]).all()),
        lambda state: (state[0] + 1, body(*state)),
        varying((jnp.int32(0), start)),
    )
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

    def in_turn() -> tuple[Any, Any]:
        terms, _ = jax.eval_shape(body, *first)
        return scan(add, zeros_for(terms), columns)

    def at_once() -> tuple[Any, Any]:
        terms, results = jax.vmap(body)(*columns)
        return varying((jax.tree.map(lambda term: term.sum(0, dtype=term.dtype), terms), results))

    return by_form(in_turn, at_once)


def sum_rows(term: Callable[..., Tree], *columns: Rows) -> Tree:
    """The sum of `term(*row)` along the first axis."""
    total, _ = over_rows(lambda *row: (term(*row), None), *columns)
    return total


def map_rows(body: Callable[..., Tree], *columns: Rows) -> Tree:
    """The results of `body(*row)` along the first axis, stacked."""
    _, results = over_rows(lambda *row: (None, body(*row)), *columns)
    return results


def sum_along(axis: int, *factors: Array) -> Array:
    """Of their product, along a short axis. A CPU fuses and vectorises it only if written out."""

    def term(index: int) -> Array:
        parts = (lax.index_in_dim(x, min(index, x.shape[axis] - 1), axis, False) for x in factors)
        return reduce(jnp.multiply, parts)

    count = max(x.shape[axis] for x in factors)
    return by_form(
        lambda: reduce(jnp.add, map(term, range(count))),
        lambda: reduce(jnp.multiply, factors).sum(axis),
    )


def fold_rows(body: Callable[..., Tree], start: Tree, *columns: Array) -> Tree:
    """`body(carry, *row)` for each row in turn. On a GPU the rows are written out, and fuse."""

    def without_loop() -> Tree:
        return reduce(lambda carry, row: body(carry, *row), zip(*columns, strict=True), start)

    def looped() -> Tree:
        first = body(start, *(column[0] for column in columns))
        rest = [column[1:] for column in columns]
        end, _ = scan(lambda carry, row: (body(carry, *row), None), first, rest)
        return end

    return without_loop() if len(columns[0]) == 1 else by_form(looped, without_loop)


def fold_in_runs(body: Callable[..., Tree], start: Tree, *columns: Rows) -> Tree:
    """`body(carry, *row)` for each row. A CPU does best with two at a time; a GPU fuses all."""

    def folded(run: int | bool) -> Tree:
        end, _ = lax.scan(
            lambda carry, row: (body(carry, *row), None), varying(start), columns, unroll=run
        )
        return end

    return by_form(lambda: folded(2), lambda: folded(True))


def between_neighbours(
    update: Callable[[Array, Rows, Array, Array], tuple[Array, Rows]],
    rows: Rows,
    values: Array,
    ends: tuple[Array, Array],
) -> tuple[Array, Rows]:
    """Replace each value by `update(below, row, value, above) -> (value, result)`.

    No two neighbours change at the same time: they go in order, or the even ones and then the odd.
    """
    bottom, top = ends

    def in_order() -> tuple[Array, Rows]:
        def advance(below: Array, row: Rows) -> tuple[Array, tuple[Array, Rows]]:
            value, result = update(below, *row)
            return value, (value, result)

        _, found = scan(advance, bottom, (rows, values, jnp.append(values[1:], top)))
        return found

    def alternately() -> tuple[Array, Rows]:
        def every(values: Array) -> tuple[Array, Rows]:
            below, above = jnp.append(bottom, values[:-1]), jnp.append(values[1:], top)
            return jax.vmap(update)(below, rows, values, above)

        # Updating all and keeping half takes fewer kernels than slicing and interleaving.
        is_even = jnp.arange(len(values)) % 2 == 0
        first, its_results = every(values)
        second, their_results = every(jnp.where(is_even, first, values))
        return varying(choose(is_even, (first, its_results), (second, their_results)))

    return by_form(in_order, alternately)


def row_of(tables: Tree, index: Array) -> Tree:
    """An index past either end gives the row at that end."""
    take = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda table: take(table, index), tables)


def with_row(table: Array, row: Array, index: Array) -> Array:
    """The table with this row in place of another."""
    return by_form(
        lambda: lax.dynamic_update_index_in_dim(table, row, index, 0),
        lambda: _writer(0)(table, row, index),
    )


def _writer(axis: int) -> Callable[[Array, Array, Array], Array]:
    """Plain `vmap` makes a scatter of it, whose checks of bounds are kernels of their own."""
    write = partial(lax.dynamic_update_index_in_dim, axis=axis)

    def of_batch(size: int, batched: list[bool], *inputs: Array) -> tuple[Array, bool]:
        pairs = zip(inputs, batched, strict=True)
        table, row, index = (
            x if own else jnp.broadcast_to(x, (size, *x.shape)) for x, own in pairs
        )
        *_, own_index = batched
        if own_index:
            return jax.vmap(write)(table, row, index), True
        return _writer(axis + 1)(table, row, inputs[-1]), True

    return with_vmap_rule(write, of_batch)


def zeros_for(shapes: Tree) -> Tree:
    """Zeros of the shapes and types that `jax.eval_shape` found."""
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
