"""Decomposable graphs of the lists, and their hyper-Dirichlet likelihood (Madigan and York 1997).

Taken in a perfect order, each list's earlier neighbours, its parents, are all joined. Then

    P(table | graph, N) = N! / unseen!  prod_j M(parents_j and j) / M(parents_j)

where M(A) is the Dirichlet-multinomial chance of the margin over the lists A. Its cells have the
prior count a_A of all that they hold, and a is their total. Only the cell of none has the unseen:

    M(A) = Gamma(a) / Gamma(a + N)  prod_cells Gamma(a_A + count) / Gamma(a_A)
"""

import functools
import itertools
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from crjax.families.lists.table import list_count
from crjax.families.lists.terms import highest
from crjax.numerics.special import log_rising
from crjax.types.pytree import Numbers


class Margins(NamedTuple):
    """For each set of lists A: log M(A) = constant - log_rising(none + unseen, some)."""

    constant: Array
    none: Array
    """The count, real and prior, of those seen but on no list of A."""
    some: Array

    def log_chance(self, unseen: Array) -> Array:
        """The unseen broadcast against the fields."""
        return self.constant - log_rising(self.none + unseen, self.some)


def margins_of(table: Array, prior_count: Array) -> Margins:
    """All 3^lists cells of all margins at once: each list is 0, 1, or summed over."""
    lists, counts = list_count(table), table + prior_count
    total = counts.sum()
    both = jnp.stack([counts, jnp.broadcast_to(prior_count, table.shape)])
    for place in range(lists):
        both = both.reshape(2, -1, 2, 3**place)
        both = jnp.concatenate([both, both.sum(2, keepdims=True)], 2)
    counts, priors = both.reshape(2, -1)
    terms, none = gammaln(counts) - gammaln(priors), counts
    for place in range(lists):
        terms, none = (x.reshape(-1, 3, 2**place) for x in (terms, none))
        terms = jnp.stack([terms[:, 2], terms[:, 0] + terms[:, 1]], 1)
        none = jnp.stack([none[:, 2], none[:, 0]], 1)
    terms, none = terms.ravel(), none.ravel()
    constant = terms - gammaln(none) + gammaln(prior_count * len(table))
    return Margins(constant.at[0].set(0), none, (total - none).at[0].set(0))


def parents_of(joined: Numbers, xp: ModuleType = jnp) -> tuple[Numbers, Numbers]:
    """From a symmetric matrix of edges: each list's parents as a cell, and whether the graph is
    decomposable. The order is that of a maximum cardinality search (Tarjan and Yannakakis 1984).
    """
    places = xp.arange(len(joined), dtype=np.int32)
    taken, parents = places == 0, xp.zeros_like(joined)
    for _ in range(len(joined) - 1):
        earlier = joined & taken[None]
        chosen = places == xp.where(taken, -1, earlier.sum(1)).argmax().astype(np.int32)
        parents, taken = parents | (earlier & chosen[:, None]), taken | chosen
    apart = ~joined & (places[:, None] != places[None])
    is_decomposable = ~(parents[:, :, None] & parents[:, None] & apart[None]).any()
    return xp.where(parents, 1 << places[None], 0).sum(1, dtype=np.int32), is_decomposable


def joined_by(edges: Numbers, lists: int) -> Numbers:
    """The matrix, from a flag for each pair."""
    index = np.zeros((lists, lists), int)
    index[np.triu_indices(lists, 1)] = np.arange(edges.shape[-1])
    return edges[index + index.T] & ~np.eye(lists, dtype=bool)


@functools.cache
def every_graph(lists: int) -> tuple[np.ndarray, np.ndarray]:
    """The edges of each decomposable graph, the complete one last; and the power of each M."""
    graphs, powers = [], []
    for edges in map(np.array, itertools.product([False, True], repeat=lists * (lists - 1) // 2)):
        parents, is_decomposable = parents_of(joined_by(edges, lists), np)
        if is_decomposable:
            families = parents + 2 ** np.arange(lists)
            graphs.append(edges)
            powers.append(
                np.subtract(*(np.bincount(x, None, 2**lists) for x in (families, parents)))
            )
    return np.array(graphs), np.array(powers)


def cliques(edges: np.ndarray, lists: int) -> list[int]:
    """Those that contain all the others, as cells, the largest first."""
    parents, _ = parents_of(joined_by(edges, lists), np)
    found = highest([int(cell) for cell in parents + 2 ** np.arange(lists)])
    return sorted(found, key=lambda cell: (-cell.bit_count(), cell))


def means(counts: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The cells that a graph expects, from the real and prior counts. This runs on the host."""
    cells, lists = np.arange(len(counts)), list_count(counts)

    def margin(of: int) -> np.ndarray:
        return np.bincount(cells & of, counts)[cells & of]

    parents, _ = parents_of(joined_by(edges > 0, lists), np)
    shares = [margin(own + 2**place) / margin(own) for place, own in enumerate(parents)]
    return counts.sum() * np.prod(shares, 0)
