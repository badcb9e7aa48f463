"""The designs of closed, stratified and births-only populations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.inference.simulation import (
    MOST_ANIMALS,
    Replicate,
    Simulator,
    by_occasion,
    capture_rules,
    concrete_size,
    distinct,
    draw_captures,
    draw_counts,
    size_rules,
)
from crjax.numerics.loops import scan
from crjax.types.data import Counts, Strata, padded
from crjax.types.pytree import Numbers, cast, float_dtype, static
from crjax.types.status import Error
from crjax.updates.bits import Stream, normals, stream


class Design(Simulator):
    """A closed population whose animals are all alike.

    Attributes:
        N: the size, a scalar.
        p: the probability of first capture, shape (occasions,), or a scalar with `occasions`.
        recapture_ratio: a marked animal is caught with probability p times this; scalar or as `p`.
        occasions: needed only if `p` is a scalar.
    """

    N: Numbers
    p: Numbers
    recapture_ratio: Numbers = 1.0
    occasions: int | None = static(default=None)
    kind = "closed"

    def rules(self) -> dict[str, Numbers]:
        return size_rules(self.N) | capture_rules(self.p, self.recapture_ratio)

    def animals(self) -> int:
        return concrete_size(self.N)

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        self = cast(self, float_dtype(self))
        if self.N.ndim:
            raise Error("a closed design has one N; list several in a grid")
        p = by_occasion(self.p, self.occasions, "p")
        sizes = jnp.broadcast_to(self.N, p.shape)
        return Replicate(draw_captures(key, sizes, p, self.recapture_ratio, animals), {"N": self.N})


class StratifiedDesign(Simulator):
    """Closed strata.

    Attributes:
        N: their sizes, shape (strata,).
        p: the capture probability: a scalar, or of shape (strata,) or (strata, occasions).
        occasions: one number, or one for each stratum; needed unless `p` has a row for each.
    """

    N: Numbers
    p: Numbers
    occasions: Any = static(default=None)
    kind = "stratified"

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.occasions):
            vars(self)["occasions"] = tuple(np.asarray(self.occasions).tolist())

    def rules(self) -> dict[str, Numbers]:
        return size_rules(self.N) | capture_rules(self.p, 1)

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        self, bits = cast(self, float_dtype(self)), stream(key)
        strata = self.N.size
        lengths = (
            self.occasions if isinstance(self.occasions, tuple) else (self.occasions,) * strata
        )
        p = jnp.broadcast_to(self.p, strata) if self.p.ndim == 0 else self.p
        if self.N.ndim != 1 or len(p) != strata or len(lengths) != strata:
            raise Error("a stratified design needs a list of sizes N, and p and occasions to match")
        rows = [
            by_occasion(row[:length] if row.ndim else row, length, "p")
            for row, length in zip(p, lengths, strict=True)
        ]

        def stratum(index: Array, size: Array, p: Array) -> Counts:
            return draw_counts(bits.at(index), jnp.broadcast_to(size, p.shape), p, p)

        counts = jax.vmap(stratum)(jnp.arange(strata), self.N, padded(rows))
        parts = [
            Counts(counts.new[s, : len(row)], counts.recaptured[s, : len(row)])
            for s, row in enumerate(rows)
        ]
        return Replicate(Strata(parts), {"N": self.N.sum(), "strata": self.N})


class BirthsDesign(Simulator):
    """A population that gains animals and loses none.

    Attributes:
        N: its size on each occasion, shape (occasions,).
        p: the probability of first capture, a scalar or of shape (occasions,).
        recapture_ratio: a marked animal is caught with probability p times this; scalar or as `p`.
    """

    N: Numbers
    p: Numbers
    recapture_ratio: Numbers = 1.0
    kind = "births"

    def rules(self) -> dict[str, Numbers]:
        growth = {
            "N must be a list of sizes that never fall": np.ndim(self.N) == 1
            and np.diff(self.N) >= 0
        }
        return size_rules(self.N) | capture_rules(self.p, self.recapture_ratio) | growth

    def animals(self) -> int:
        return concrete_size(self.N.max())

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        self = cast(self, float_dtype(self))
        p = by_occasion(self.p, len(self.N), "p")
        return Replicate(
            draw_captures(key, self.N, p, self.recapture_ratio, animals), {"N": self.N}
        )


class LogisticDesign(Simulator):
    """A closed population whose animals differ (Gosky 2004, Table 2.14).

    logit p = mu + time[occasion] + behaviour, once caught, + heterogeneity * a standard normal.

    Attributes:
        N: the size. Each animal is simulated, so it is static.
        mu, behaviour, heterogeneity: scalars.
        time: shape (occasions,), or a scalar with `occasions`.
        occasions: needed only if `time` is a scalar.
    """

    N: int = static()
    mu: Numbers
    time: Numbers = 0.0
    behaviour: Numbers = 0.0
    heterogeneity: Numbers = 0.0
    occasions: int | None = static(default=None)
    kind = "logistic"

    def rules(self) -> dict[str, Numbers]:
        scalars = self.mu, self.behaviour, self.heterogeneity
        return {
            f"N must be a whole number from 1 to {MOST_ANIMALS:,}": type(self.N) is int
            and 1 <= self.N <= MOST_ANIMALS,
            "mu, behaviour and heterogeneity must be single numbers": not any(
                map(np.ndim, scalars)
            ),
            "every effect must be finite": np.isfinite(sum(scalars) + self.time),
        }

    def animals(self) -> int:
        return self.N

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        dtype = float_dtype(self)
        self, bits = cast(self, dtype), stream(key).spread((self.N,))
        time = by_occasion(self.time, self.occasions, "time")
        own = self.mu + self.heterogeneity * normals(*bits.branch(0).uniforms(2, dtype))[0]

        chance = lambda j, marked: jax.nn.sigmoid(
            own + time[j] + jnp.where(marked, self.behaviour, 0)
        )
        return _animal_by_animal(bits.branch(1), chance, self.N, len(time), dtype, animals)


class ClassesDesign(Simulator):
    """A closed population whose animals fall into classes at random, as a fitted mixture has it."""

    N: int = static()
    weights: Numbers
    first: Numbers
    again: Numbers
    kind = "classes"

    def animals(self) -> int:
        return concrete_size(self.N)

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        dtype = float_dtype(self)
        self, bits = cast(self, dtype), stream(key).spread((self.animals(),))
        (u,) = bits.branch(0).uniforms(1, dtype)
        member = (u[:, None] > jnp.cumsum(self.weights)[None, :-1]).sum(1)
        chance = lambda j, marked: jnp.where(marked, self.again[member, j], self.first[member, j])
        return _animal_by_animal(
            bits.branch(1), chance, self.N, self.first.shape[1], dtype, animals
        )


def _animal_by_animal(
    bits: Stream, chance: Any, N: int, occasions: int, dtype: Any, animals: int
) -> Replicate:
    def occasion(marked: Array, index: Array) -> tuple[Array, Array]:
        caught = bits.at(index).uniforms(1, dtype)[0] < chance(index, marked)
        return marked | caught, caught

    histories = distinct(scan(occasion, jnp.zeros(N, bool), jnp.arange(occasions))[1].T, dtype)
    data = histories if animals else histories.counts().replace(at_large=None)
    return Replicate(data, {"N": jnp.asarray(N, dtype)})
