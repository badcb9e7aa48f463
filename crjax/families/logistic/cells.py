"""The chance of each cell of the table, summed over the nodes of z; and its derivatives.

With u = exp(mu + sigma z), the animals first caught on occasion f, and k times in all, have

    chance[f, k] = sum_z w escapes[f, z] u^k,  where
    escapes[f, z] = 1 / (prod_{j <= f} (1 + u e^first_j)  prod_{j > f} (1 + u e^again_j))

Every array ends in one axis of lanes. A GPU sums logs, in a few large kernels. A CPU multiplies, a
cache-full of lanes at a time, and has its derivatives written out.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from crjax.numerics.elementary import log, log1p, softplus
from crjax.numerics.form import by_form, dot, in_form
from crjax.numerics.lanes import in_pieces
from crjax.numerics.loops import fold_in_runs, map_rows, row_of, scan, sum_along
from crjax.numerics.unstable import varying
from crjax.types.pytree import Tree
from crjax.types.status import by_precision

_WRITTEN_OUT = 8
"""Up to so many occasions, a loop over them costs more than it saves."""
_IN_CACHE = 2**16
"""Numbers in an array over the occasions, the nodes and the lanes of one piece."""


class Cells(NamedTuple):
    """In order of the occasion of first capture, which is numbered from 0."""

    first: Array
    times: Array
    animals: Array


class Logits(NamedTuple):
    """Each has the shape (1, lanes), (nodes, lanes) or (occasions, lanes)."""

    mu: Array
    sigma: Array
    z: Array
    weights: Array
    first: Array
    again: Array
    """What each occasion adds, up to the first capture and after it."""


class Totals(NamedTuple):
    log_seen: Array
    """sum animals[f, k] log chance[f, k]."""
    log_missed: Array


def log_chances(cells: Cells, logits: Logits) -> tuple[Array, Array]:
    """Of each cell, and of being missed."""

    def of_piece(logits: Logits) -> tuple[Array, Array]:
        parts = _parts(cells, logits)
        return log(parts.chances), parts.log_missed

    return by_form(lambda: _in_pieces(of_piece, logits), lambda: _by_logs(cells, logits))


def totals(cells: Cells, logits: Logits) -> Totals:
    def at_once() -> Totals:
        of_cells, log_missed = _by_logs(cells, logits)
        return Totals((cells.animals[:, None] * of_cells).sum(0), log_missed)

    return by_form(lambda: _totals_in_pieces(cells, logits), at_once)


def _tiny(like: Array) -> float:
    """It keeps every log finite."""
    return by_precision(like.dtype, 1e-30, 1e-123)


def _log_missed(missed: Array, seen: Array) -> Array:
    """Where hardly any animal is seen, 1 - missed would be mostly rounding error."""
    return jnp.where(seen < 0.5, log1p(-jnp.minimum(seen, 0.5)), log(missed))


def _by_logs(cells: Cells, logits: Logits) -> tuple[Array, Array]:
    log_u = logits.mu + logits.sigma * logits.z
    first, again = (softplus(log_u[None] + own[:, None]) for own in (logits.first, logits.again))
    is_unmarked = jnp.arange(len(first), dtype=cells.first.dtype)[None] <= cells.first[:, None]
    log_escapes = -jnp.where(is_unmarked[..., None, None], first[None], again[None]).sum(1)
    terms = cells.times.astype(log_u.dtype)[:, None, None] * log_u[None] + log_escapes
    chances = (logits.weights[None] * jnp.exp(terms)).sum(1)
    log_never = -first.sum(0)
    missed, seen = (
        (logits.weights * x).sum(0) for x in (jnp.exp(log_never), -jnp.expm1(log_never))
    )
    return varying((log(chances + _tiny(seen)), _log_missed(missed + _tiny(seen), seen)))


class _Parts(NamedTuple):
    """Each of the t factors is scaled by max(u, 1), so that no product can overflow."""

    one: Array
    u: Array
    escapes: Array
    """Shape (f, nodes, lanes)."""
    powers: Array
    """Shape (k, nodes, lanes), from k = 0."""
    chances: Array
    """Shape (cells, lanes)."""
    never: Array
    """At each node."""
    missed: Array
    log_missed: Array


def _parts(cells: Cells, logits: Logits) -> _Parts:
    t, log_u = len(logits.first), logits.mu + logits.sigma * logits.z
    log_scale = lax.stop_gradient(jnp.maximum(log_u, 0))
    one, u = jnp.exp(-log_scale), jnp.exp(log_u - log_scale)
    odds = jnp.exp(logits.first), jnp.exp(logits.again)
    times = jnp.arange(t + 1, dtype=u.dtype)[:, None, None]

    def as_marked(product: Array, again: Array) -> tuple[Array, None]:
        return product * (one + u * again[None]), None

    def first_caught_on(rest: Array, odds: tuple[Array, Array]) -> tuple[Array, Array]:
        first, again = odds
        rest *= (one + u * again[None]) / (one + u * first[None])
        return rest, rest

    def with_occasion(both: tuple[Array, Array], first: Array) -> tuple[Array, Array]:
        """prod (1 + u e^first) - 1, and 1; as they are scaled."""
        excess, unit = both
        return excess * one + (excess + unit) * u * first[None], unit * one

    no_occasion = jnp.zeros_like(u), jnp.ones_like(u)
    if t > _WRITTEN_OUT:
        always_marked, _ = scan(as_marked, jnp.ones_like(u), odds[1])
        _, escapes = scan(first_caught_on, 1 / always_marked, odds)
        powers = jnp.exp(times * log_u[None] - t * log_scale[None])
        excess, _ = fold_in_runs(with_occasion, no_occasion, odds[0])
    else:
        below = powers = jnp.ones((), u.dtype)
        for j, (first, again) in enumerate(zip(*odds, strict=True)):
            own = jnp.where((jnp.arange(t) >= j)[:, None], first[None], again[None])
            below *= one[None] + u[None] * own[:, None]
            powers *= jnp.where(times > j, u[None], one[None])
        escapes = 1 / below
        excess, _ = functools.reduce(with_occasion, odds[0], no_occasion)

    def chance(cell: Cells) -> Array:
        return sum_along(0, logits.weights, row_of(escapes, cell.first), row_of(powers, cell.times))

    chances, never = map_rows(chance, cells) + _tiny(u), escapes[-1] * powers[0]
    missed = sum_along(0, logits.weights, never) + _tiny(u)
    seen = sum_along(0, logits.weights, excess, escapes[-1])
    return _Parts(one, u, escapes, powers, chances, never, missed, _log_missed(missed, seen))


def _totals_of(cells: Cells, parts: _Parts) -> Totals:
    return Totals(dot(cells.animals, log(parts.chances)), parts.log_missed)


@jax.custom_jvp
def _totals_in_pieces(cells: Cells, logits: Logits) -> Totals:
    with in_form("serial"):
        return _in_pieces(lambda piece: _totals_of(cells, _parts(cells, piece)), logits)


@functools.partial(_totals_in_pieces.defjvp, symbolic_zeros=True)
def _totals_changed(
    inputs: tuple[Cells, Logits], changes: tuple[Cells, Logits]
) -> tuple[Totals, Totals]:
    (cells, logits), (of_cells, of_logits) = inputs, changes
    # JAX may trace this after the form has been left.
    with in_form("serial"):
        found, both = _in_pieces(functools.partial(_with_slopes, cells), logits)

    def change(slopes: Logits) -> Array:
        pairs = zip(slopes, of_logits, strict=True)
        terms = [(slope * own).sum(0) for slope, own in pairs if not _is_zero(own)]
        return sum(terms, jnp.zeros_like(found.log_seen))

    of_seen, of_missed = map(change, both)
    if not _is_zero(of_cells.animals):
        of_seen += dot(of_cells.animals, log_chances(cells, logits)[0])
    return found, Totals(of_seen, of_missed)


def _is_zero(change: object) -> bool:
    return isinstance(change, jax.custom_derivatives.SymbolicZero)


def _with_slopes(cells: Cells, logits: Logits) -> tuple[Totals, tuple[Logits, Logits]]:
    """Each logit gets its captures less those expected, over the nodes given the cell."""
    parts, w = _parts(cells, logits), logits.weights
    marked, everyone, captures = _by_node(cells, parts)
    never = parts.never / parts.missed[None]
    p, c = (
        parts.u[None] / (parts.u[None] + parts.one[None] * jnp.exp(-own)[:, None])
        for own in (logits.first, logits.again)
    )
    first, again = (everyone[None] - marked) * p, marked * c

    def by_log_u(slopes: Array) -> tuple[Array, Array, Array]:
        of_mu, of_sigma = sum_along(0, slopes), sum_along(0, slopes, logits.z)
        return of_mu[None], of_sigma[None], slopes * logits.sigma

    of_seen = Logits(
        *by_log_u(w * (captures - sum_along(0, first + again))),
        weights=everyone,
        first=-sum_along(1, w[None], first),
        again=-sum_along(1, w[None], again),
    )
    of_missed = Logits(
        *by_log_u(-w * never * sum_along(0, p)),
        weights=never,
        first=-sum_along(1, (w * never)[None], p),
        again=jnp.zeros_like(logits.again),
    )
    return _totals_of(cells, parts), (of_seen, of_missed)


def _by_node(cells: Cells, parts: _Parts) -> tuple[Array, Array, Array]:
    """At each node, over w: the animals marked before each occasion, all, and their captures."""

    def add(sums: tuple[Array, Array], row: tuple[Cells, Array]) -> tuple[object, Array]:
        (total, captures), (cell, chance) = sums, row
        animals = row_of(parts.escapes, cell.first) * row_of(parts.powers, cell.times)
        animals *= (cell.animals / chance)[None]
        captures += cell.times.astype(animals.dtype) * animals
        return (total + animals, captures), total + animals

    none = jnp.zeros_like(parts.u)
    (everyone, captures), running = scan(add, (none, none), (cells, parts.chances))
    occasions = jnp.arange(len(parts.escapes), dtype=cells.first.dtype)
    earlier = (cells.first[None] < occasions[:, None]).sum(1)
    marked = jnp.where(earlier[:, None, None] > 0, running[jnp.maximum(earlier - 1, 0)], 0)
    return marked, everyone, captures


def _in_pieces(function: Callable[[Logits], Tree], logits: Logits) -> Tree:
    t, nodes = len(logits.first), len(logits.z)
    return in_pieces(function, logits, max(_IN_CACHE // (t * nodes), 32))
