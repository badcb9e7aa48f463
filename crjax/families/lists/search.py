"""The log-linear model with the least BIC, and a bootstrap that makes that choice again.

Each replicate chooses among the models that were best on the real data. The others hardly ever win
(Silverman, Chan and Vincent 2024), and there are thousands of them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.families.lists import poisson
from crjax.families.lists.table import in_standard_order, list_count
from crjax.families.lists.terms import Term, hierarchies, interactions, of_order
from crjax.numerics.loops import repeat_while
from crjax.types.pytree import choose
from crjax.updates.bits import Stream
from crjax.updates.variates import draw_multinomial

EXHAUSTIVE = 5
"""Up to so many lists every hierarchical model counts; beyond, pairs are added one at a time."""
_KEPT, _LANES = 32, 32
_HOPELESS = 25
"""A model whose BIC is so much above the best stays out of the bootstrap."""


class Ranking(NamedTuple):
    """The best models so far, in order."""

    bic: Array
    on: Array
    """Shape (models, terms)."""
    unseen: Array

    def joined(self, other: "Ranking") -> "Ranking":
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts), self, other)
        return jax.tree.map(lambda leaf: leaf[jnp.argsort(both.bic)[:_KEPT]], both)

    @property
    def worth_keeping(self) -> Array:
        """The BIC below which a model would be."""
        return jnp.minimum(self.bic[-1], self.bic[0] + _HOPELESS)


def terms_for(lists: int) -> tuple[Term, ...]:
    return hierarchies(lists)[0] if lists <= EXHAUSTIVE else interactions(of_order(2, lists), lists)


def _scored(terms: tuple[Term, ...], counts: Array, on: Array) -> tuple[Array, Array]:
    """The deviance plus the penalty, infinite without an estimate; and the number unseen."""
    found = poisson.fit(poisson.Problem.of(terms, counts, on), tolerance=1e-3, sparse=True)
    saturated = (jax.scipy.special.xlogy(counts, counts) - counts).sum(0)
    penalty = on.sum(0).astype(counts.dtype) * jnp.log(counts.sum(0))
    bic = 2 * (saturated - found.log_likelihood) + penalty
    return jnp.where(found.exists, bic, jnp.inf), jnp.exp(found.beta[0])


def ranked(table: Array) -> Ranking:
    lists = list_count(table)
    terms = terms_for(lists)
    endless = jnp.full(_KEPT, jnp.inf, table.dtype)
    none = Ranking(endless, jnp.zeros((_KEPT, len(terms)), bool), endless)

    def tried(on: Array, wanted: Array) -> Ranking:
        bic, unseen = _scored(terms, table[:, None], on.T)
        return Ranking(jnp.where(wanted, bic, jnp.inf), on, unseen)

    if lists > EXHAUSTIVE:
        return _stepwise(tried, none, lists)
    _, every = hierarchies(lists)
    lanes = min(len(every), _LANES)
    batches = -(-len(every) // lanes)
    padded = jnp.asarray(np.resize(every, (batches, lanes, len(terms))))
    least_penalty = padded[:, 0].sum(1).astype(table.dtype) * jnp.log(table.sum())

    def advance(index: Array, state: tuple[Ranking, Array]) -> tuple[Ranking, Array]:
        is_real = index * lanes + jnp.arange(lanes, dtype=index.dtype) < len(every)
        ranking = state[0].joined(tried(padded[index], is_real))
        # No deviance is below 0, so larger models than this cannot be among the best.
        return ranking, least_penalty[jnp.minimum(index + 1, batches - 1)] < ranking.worth_keeping

    ranking, _ = repeat_while(lambda state: state[1], advance, (none, jnp.asarray(True)), batches)
    return ranking


def _stepwise(tried: Callable[[Array, Array], Ranking], none: Ranking, lists: int) -> Ranking:
    count = none.on.shape[1]
    # The first row adds the intercept, and so stands for the model as it is.
    additions = jnp.asarray(np.eye(count, dtype=bool)[[0, *range(lists + 1, count)]])

    def advance(index: Array, state: tuple[Ranking, Array, Array]) -> tuple[Ranking, Array, Array]:
        before, on, _ = state
        is_new = (additions & ~on[None]).any(1) | (index == 0)
        ranking = before.joined(tried(additions | on[None], is_new))
        return (
            ranking,
            ranking.on[0],
            (ranking.on[0] != on).any() & (ranking.bic[0] < before.bic[0]),
        )

    start = none, jnp.arange(count) <= lists, jnp.asarray(True)
    ranking, _, _ = repeat_while(lambda state: state[2], advance, start, len(additions))
    return ranking


def bootstrap(bits: Stream, table: Array, unseen: Array, ranking: Ranking, draws: int) -> Array:
    """Estimates of N, NaN where there is none. Replicates draw on the seen and the unseen."""
    terms = terms_for(list_count(table))
    cells, _ = in_standard_order(table)
    whole = table.at[0].set(jnp.round(unseen))[cells]
    batches = -(-draws // _LANES)
    draw = partial(draw_multinomial, count=whole.sum(), weights=whole)
    numbers = jnp.arange(batches * -(-draws // batches)).reshape(batches, -1)

    def of_batch(numbers: Array) -> Array:
        drawn = jax.vmap(lambda number: draw(bits.at(number)), out_axes=1)(numbers)
        counts = drawn[jnp.argsort(cells)].at[0].set(0)

        def advance(
            index: Array, state: tuple[tuple[Array, Array], Array]
        ) -> tuple[tuple[Array, Array], Array]:
            best, _ = state
            found = _scored(
                terms,
                counts,
                jnp.broadcast_to(ranking.on[index][:, None], (len(terms), len(numbers))),
            )
            goes_on = ranking.bic[jnp.minimum(index + 1, _KEPT - 1)] < ranking.bic[0] + _HOPELESS
            return choose(found[0] < best[0], found, best), goes_on

        nothing = (
            jnp.full(len(numbers), jnp.inf, table.dtype),
            jnp.full(len(numbers), jnp.nan, table.dtype),
        )
        start = nothing, ranking.bic[0] < jnp.inf
        (_, found), _ = repeat_while(lambda state: state[1], advance, start, _KEPT)
        return counts.sum(0) + found

    return jax.lax.map(of_batch, numbers).ravel()[:draws]
