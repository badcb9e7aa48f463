"""A sampler over decomposable graphs and N together, for more lists than can be enumerated.

A proposal changes an edge or two, and draws N afresh near the peak under the new graph. Graphs that
fit alike may lie far apart, so there is a set of copies, whose weights are tempered.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.families.lists.decomposable import Margins, joined_by, margins_of, parents_of
from crjax.families.lists.table import in_standard_order, list_count
from crjax.inference.sizes import size
from crjax.numerics.elementary import log, log1p
from crjax.numerics.loops import repeat_briefly
from crjax.types.priors import SizePrior
from crjax.types.pytree import choose
from crjax.updates.bits import Stream
from crjax.updates.jump import accepts
from crjax.updates.tempering import exchanged

_FARTHEST, _HALVINGS = 25.0, 15
_POWERS = (1, 0.55, 0.3, 0.16)


class Copy(NamedTuple):
    edges: Array
    unseen: Array
    log_weight: Array
    """The log of the posterior over the density that the number unseen was drawn from."""


class Replicas(NamedTuple):
    copies: Copy
    """With the temperatures along the first axis, the real posterior first."""
    margins: Margins
    order: Array
    """The sampler has the lists in their standard order."""

    @property
    def edges(self) -> Array:
        """In the order of the data."""
        back = jnp.argsort(self.order)
        joined = joined_by(self.copies.edges[0], len(back))[back][:, back]
        return joined[np.triu_indices(len(back), 1)]


def start(bits: Stream, table: Array, prior_count: Array, prior: SizePrior) -> Replicas:
    """Random graphs of overlapping intervals, which are always decomposable."""
    cells, order = in_standard_order(table)
    lists, margins = list_count(table), margins_of(table[cells], prior_count)

    def copy(temperature: Array) -> Copy:
        own = bits.at(temperature)
        places = own.branch(0).spread((lists,)).uniform(table.dtype)
        near = abs(places[:, None] - places[None]) < 0.5 * own.branch(1).uniform(table.dtype)
        return _proposed(
            own.branch(2), margins, near[np.triu_indices(lists, 1)], table.sum(), prior
        )

    return Replicas(jax.vmap(copy)(jnp.arange(len(_POWERS))), margins, order)


def _proposed(bits: Stream, margins: Margins, edges: Array, seen: Array, prior: SizePrior) -> Copy:
    lists = list_count(margins.none)
    parents, is_decomposable = parents_of(joined_by(edges, lists))
    families = parents + (1 << jnp.arange(lists, dtype=jnp.int32))
    above, below = (Margins(*(x[own] for x in margins)) for own in (families, parents))

    def rises(place: Array) -> Array:
        """Whether the posterior of log(unseen + 1) does, with each digamma taken for a log."""
        unseen = jnp.expm1(place)
        ratio = (
            ((above.none + unseen) / (below.none + unseen)).prod()
            * (seen + unseen)
            / (unseen + 0.5)
        )
        return (ratio - 1) * (unseen + 1) + 1 > size.exponent(prior) * (unseen + 1) / (
            seen + unseen
        ) + 0.1

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        return choose(rises(middle), (middle, ends[1]), (ends[0], middle))

    room = size.room(prior, seen)
    centre, _ = repeat_briefly(_HALVINGS, halve, (0 * seen, jnp.minimum(log1p(room), _FARTHEST)))
    unseen = jnp.expm1(centre)
    bend = (1 / (above.none + unseen + 0.5) - 1 / (below.none + unseen + 0.5)).sum()
    bend += 1 / (seen + unseen + 0.5) - 1 / (unseen + 1)
    scale = jax.lax.rsqrt(jnp.maximum(-bend * (unseen + 1) ** 2, 0) + 0.3)

    # Student's t with two degrees of freedom, reflected at 0.
    u = 2 * bits.uniform(seen.dtype) - 1
    place = abs(centre + scale * u * jnp.sqrt(2 / (1 - u * u)))
    unseen = jnp.floor(jnp.expm1(jnp.minimum(place, 2 * _FARTHEST)))
    density = sum((2 + ((x - centre) / scale) ** 2) ** -1.5 for x in (place, -place)) / scale
    value = (above.log_chance(unseen) - below.log_chance(unseen)).sum()
    value += size.log_weight(prior, seen, unseen, -seen) + place - log(density)
    is_possible = is_decomposable & (unseen <= room) & (place < 2 * _FARTHEST)
    return Copy(edges, jnp.minimum(unseen, room), jnp.where(is_possible, value, -jnp.inf))


def sweep(bits: Stream, replicas: Replicas, seen: Array, prior: SizePrior) -> Replicas:
    powers = jnp.array(_POWERS, seen.dtype)

    def at_temperature(temperature: Array, copy: Copy, power: Array) -> Copy:
        own, pairs = bits.branch(0).at(temperature), len(copy.edges)
        kind, first, second, u = own.branch(0).uniforms(4, seen.dtype)
        places = jnp.arange(pairs, dtype=seen.dtype)
        flips = (places == jnp.floor(first * pairs)) & (kind > 0.15)
        flips ^= (places == jnp.floor(second * pairs)) & (kind > 0.6)
        proposal = _proposed(own.branch(1), replicas.margins, copy.edges ^ flips, seen, prior)
        return choose(accepts(u, power * (proposal.log_weight - copy.log_weight)), proposal, copy)

    copies = jax.vmap(at_temperature)(jnp.arange(len(powers)), replicas.copies, powers)
    return replicas._replace(copies=exchanged(bits.branch(1), copies, copies.log_weight, powers))
