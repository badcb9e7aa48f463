"""The design of lists that depend on each other."""

import itertools
import string

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.families.lists.table import list_count, members
from crjax.inference.designs.simulation import Replicate, Simulator, as_wanted, size_rules
from crjax.numerics.form import dot
from crjax.types.data import MOST_LISTS, Histories, Strata
from crjax.types.pytree import Numbers, Rules, cast, float_dtype, is_finite, static
from crjax.updates.bits import Stream, stream
from crjax.updates.variates import draw_multinomial


class ListsDesign(Simulator):
    """People on lists named a, b, c and so on, which depend in pairs or through latent classes.

    Attributes:
        N: the size, a scalar.
        p: the chance of being on each list for someone on no other, shape (lists,); or for each
            class, shape (classes, lists).
        dependence: the log odds ratio of two lists given the rest: one for all pairs, or one for
            each in the order a:b, a:c, ..., b:c, ...
        weights: of the classes, shape (classes,); by default equal.
    """

    N: Numbers
    p: Numbers
    dependence: Numbers = 0.0
    weights: Numbers = None
    kind = "lists"

    def rules(self) -> Rules:
        classes, lists = (1, 1, *np.shape(self.p))[-2:]
        weights = np.ones(classes) if self.weights is None else self.weights
        is_matrix = 2 <= lists <= MOST_LISTS and np.ndim(self.p) <= 2
        has_pairs = np.shape(self.dependence) in ((), (lists * (lists - 1) // 2,))
        has_weights = np.shape(weights) == (classes,) and (weights > 0) & is_finite(weights)
        return size_rules(self.N) | {
            f"p needs a value for each of 2 to {MOST_LISTS} lists": is_matrix,
            "p must lie strictly between 0 and 1": (self.p > 0) & (self.p < 1),
            "dependence must be one number, or one for each pair of lists": has_pairs,
            "dependence must be finite": is_finite(self.dependence),
            "weights must be finite and above 0, with one for each row of p": has_weights,
        }

    def animals(self) -> int:
        return 2 ** np.shape(self.p)[-1]

    def chances(self) -> Array:
        """Of each cell."""
        p = jnp.atleast_2d(self.p)
        on = jnp.asarray(members(p.shape[1]), p.dtype)
        first, second = np.triu_indices(p.shape[1], 1)
        pairs = dot(on[:, first] * on[:, second], jnp.broadcast_to(self.dependence, len(first)))
        by_class = jax.nn.softmax(dot(jax.scipy.special.logit(p), on.T) + pairs[None])
        return (
            by_class.mean(0)
            if self.weights is None
            else dot(self.weights, by_class) / self.weights.sum()
        )

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        self = cast(self, float_dtype(self))
        names = tuple(string.ascii_lowercase[: self.p.shape[-1]])
        data = _drawn(stream(key), self.N, self.chances(), names)
        return Replicate(as_wanted(data, animals), {"N": self.N})

    def _parameters(self) -> dict[str, Numbers]:
        """Latent classes would add to the log odds ratios."""
        if len(jnp.atleast_2d(self.p)) > 1:
            return {}
        pairs = list(itertools.combinations(string.ascii_lowercase[: self.p.shape[-1]], 2))
        ratios = jnp.broadcast_to(self.dependence, len(pairs))
        return {f"beta[{a}:{b}]": ratio for (a, b), ratio in zip(pairs, ratios, strict=True)}


class CellsDesign(Simulator):
    """People in the cells of a fitted table for each stratum, for calibration."""

    sizes: Numbers
    chances: Numbers
    names: tuple[str, ...] = static()
    strata: tuple[str, ...] = static()
    kind = "cells"

    @classmethod
    def showing(
        cls, seen: np.ndarray, sizes: np.ndarray, means: np.ndarray, *labels: tuple[str, ...]
    ) -> "CellsDesign":
        """With the interactions of `means`, and main effects at which so many are seen."""
        # Importing it takes half a second.
        from scipy import optimize, special

        times = members(list_count(means)).sum(1)

        def chances(logs: np.ndarray, share: float) -> np.ndarray:
            def gap(shift: float) -> float:
                return 1 - special.softmax(logs + shift * times)[0] - min(share, 1 - 1e-6)

            return special.softmax(logs + optimize.brentq(gap, -100, 100) * times)

        each = map(chances, np.log(np.maximum(means, 1e-300)), seen / sizes)
        return cls(sizes, np.array(list(each)), *labels)

    def animals(self) -> int:
        return self.chances.shape[1]

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        self = cast(self, float_dtype(self))
        parts = [
            _drawn(stream(key).branch(number), N, self.chances[number], self.names)
            for number, N in enumerate(self.sizes)
        ]
        data = Strata(parts, self.strata) if self.strata else parts[0]
        return Replicate(data, {"N": self.sizes.sum()})


def _drawn(bits: Stream, N: Array, chances: Array, names: tuple[str, ...]) -> Histories:
    people = draw_multinomial(bits, N, chances)
    return Histories(jnp.asarray(members(len(names))[1:], N.dtype), people[1:], lists=names)
