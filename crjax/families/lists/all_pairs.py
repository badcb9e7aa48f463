"""The default: as much dependence as the overlaps can estimate, whether or not they demand it.

That is every pair of lists; and one term that all triples share, which heterogeneity brings, if
enough people are on four lists or more. Nothing is tested, so nothing is dropped for being weak.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.families.lists import poisson
from crjax.families.lists.table import list_count, members
from crjax.families.lists.terms import Term, interactions, of_order
from crjax.numerics.form import dot
from crjax.numerics.lanes import batch_last
from crjax.numerics.loops import map_rows

_ENOUGH = 10
"""People on four lists. With fewer, the term of the triples adds far more noise than it mends."""
ALLOWANCE = 0.15
"""An SD for the log of the highest interaction, so that no amount of data makes N look certain."""


def terms_for(lists: int) -> tuple[Term, ...]:
    pairs = interactions(of_order(2, lists) if lists > 2 else [], lists)
    triples = Term(0, tuple(float(math.comb(j, 3)) for j in range(lists + 1)), "triples")
    return (*pairs, triples) if lists > 3 else pairs


def chosen(table: Array) -> tuple[Array, Array]:
    """The terms of the fullest model that has an estimate; and the unseen under independence."""
    lists = list_count(table)
    terms = terms_for(lists)
    of_pairs = np.array([term.is_interaction for term in terms])
    candidates = jnp.asarray([of_pairs | True, of_pairs, np.arange(len(terms)) <= lists])

    def in_lanes(counts: Array, on: Array) -> tuple[Array, Array]:
        found = poisson.fit(poisson.Problem.of(terms, counts, on), tolerance=1e-4)
        return found.exists, jnp.exp(found.beta[0])

    exists, unseen = map_rows(lambda on: batch_last(in_lanes)(table, on), candidates)
    on_four = dot(table, jnp.asarray(members(lists).sum(1) >= 4, table.dtype))
    usable = jnp.stack([exists[0] & (on_four >= _ENOUGH), exists[1], True])
    return candidates[usable.argmax()], unseen[2]


def warnings(
    beta: Array, size: dict[str, Array], seen: Array, independent: Array
) -> dict[str, Array]:
    """`beta` has a row for each stratum, with NaN for the terms that it lacks."""
    unseen = size["estimate"] - seen
    is_strong = abs(jnp.log(unseen / independent)) > 2 * size["sd"] / unseen
    return {"too_sparse": jnp.isnan(beta[:, -2]).any(), "strong_dependence": is_strong}
