"""Replicates on the host, taken out of their blocks and put back."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from crjax.types.pytree import Numbers, Tree


def rows_of(leaf: Numbers) -> np.ndarray:
    """With a row for each replicate."""
    return np.asarray(leaf).reshape(math.prod(leaf.shape[:2]), *leaf.shape[2:])


def in_blocks_of(width: int, tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: rows_of(leaf).reshape(-1, width, *leaf.shape[2:]), tree)


def taken(tree: Tree, places: np.ndarray, blocks: int, width: int) -> Tree:
    """The replicates at these places, in so many blocks. The last one fills the rest."""
    padded = np.pad(places, (0, blocks * width - len(places)), "edge").reshape(-1, width)
    return jax.tree.map(lambda leaf: rows_of(leaf).take(padded, 0), tree)


def put(tree: Tree, places: np.ndarray, others: Tree) -> Tree:
    """With the first replicates of `others` at these places."""

    def put_in(leaf: Numbers, other: Numbers) -> np.ndarray:
        rows = rows_of(leaf).copy()
        rows[places] = rows_of(other)[: len(places)]
        return rows.reshape(leaf.shape)

    return jax.tree.map(put_in, tree, others)


def assembled(parts: Sequence[tuple[np.ndarray, Tree]], blocks: int, width: int) -> Tree:
    """Blocks that have the rows of each part at its places, and zeros elsewhere."""

    def of_leaves(*leaves: np.ndarray) -> np.ndarray:
        own = leaves[0].shape[1:]
        rows = np.zeros((blocks * width, *own), leaves[0].dtype)
        for (places, _), leaf in zip(parts, leaves, strict=True):
            rows[places] = leaf[: len(places)]
        return rows.reshape(blocks, width, *own)

    return jax.tree.map(of_leaves, *(tree for _, tree in parts))


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The place of one row of each kind, and each row's kind. It is faster than `np.unique`."""
    order = np.lexsort(rows.T)
    is_first = np.append(True, (np.diff(rows[order], axis=0) != 0).any(1))
    owners = np.empty(len(rows), int)
    owners[order] = np.cumsum(is_first) - 1
    return order[is_first], owners
