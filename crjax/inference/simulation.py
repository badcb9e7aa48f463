"""Simulated data. A key gives the same animals whether counts or whole histories are asked for."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.numerics.loops import scan
from crjax.types.data import MOST_OCCASIONS, Counts, Data, Histories, Strata, padded, sum_before
from crjax.types.pytree import Numbers, Pytree, cast, float_dtype, static
from crjax.types.status import Error
from crjax.updates.bits import Stream, normals, stream
from crjax.updates.variates import draw_binomial

MOST_ANIMALS = 1_000_000
"""Whole histories are simulated animal by animal, up to this many."""


class Replicate(NamedTuple):
    data: Data
    truth: dict[str, Array]
    """The true sizes, named and shaped as a model records them."""


class Simulator(Pytree):
    """A design: a population and a way to sample it."""

    kind: ClassVar[str]

    def rules(self) -> dict[str, Numbers]:
        """Each condition on the design, in words, and where it holds."""
        return {}

    def animals(self) -> int:
        """How many rows whole histories need. The design must not be traced."""
        raise Error(f"a {self.kind} design gives no whole histories")

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        """One data set: as histories if `animals` is above 0, and otherwise as counts."""
        raise NotImplementedError


def simulate(key: Array, design: Simulator, histories: bool | int = False) -> Data:
    """One data set from a design; `vmap` it for more. An impossible design gives NaN.

    It gives `Counts` of shape (occasions,), or with `histories=True` the same data as `Histories`,
    padded to a fixed shape. If N is traced, pass its largest value as `histories`.
    """
    return design.replicate(key, design.animals() if histories is True else int(histories)).data


def size_rules(N: Numbers) -> dict[str, Numbers]:
    return {"N must be a whole number from 1 to 1e15": (N >= 1) & (N <= 1e15) & (N % 1 == 0)}


def capture_rules(p: Numbers, recapture_ratio: Numbers) -> dict[str, Numbers]:
    recapture = np.atleast_1d(p * recapture_ratio)
    return {
        "p must lie between 0 and 1": (p >= 0) & (p <= 1),
        "p times recapture_ratio must lie between 0 and 1": (recapture >= 0) & (recapture <= 1),
    }


def by_occasion(values: Numbers, occasions: int | None, name: str) -> Array:
    """A value for each occasion."""
    values = jnp.asarray(values)
    if values.ndim == 0 and occasions is None:
        raise Error(f"give {name} for each occasion, or give the number of occasions")
    if values.ndim > 1 or (values.ndim == 1 and occasions not in (None, len(values))):
        raise Error(f"{name} has shape {values.shape}, but there are {occasions} occasions")
    length = len(values) if occasions is None else occasions
    if type(length) is not int or not 1 <= length <= MOST_OCCASIONS:
        raise Error(
            f"occasions must be a whole number from 1 to {MOST_OCCASIONS:,}, not {length!r}"
        )
    return jnp.broadcast_to(values, (length,))


def draw_counts(bits: Stream, sizes: Array, p: Array, recapture: Array) -> Counts:
    """Captures from a population of these sizes, none of which dies; all of shape (occasions,)."""

    def occasion(marked: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        index, size, p, recapture = row
        new = draw_binomial(bits.branch(0).at(index), size - marked, p).value
        return marked + new, (new, draw_binomial(bits.branch(1).at(index), marked, recapture).value)

    rows = jnp.arange(len(p), dtype=jnp.uint32), sizes, p, recapture
    return Counts(*scan(occasion, jnp.zeros((), p.dtype), rows)[1])


def assign_histories(bits: Stream, counts: Counts, animals: int) -> Histories:
    """Histories with these counts: each occasion recaptures a random subset of the marked."""
    marked = sum_before(counts.new)

    def animal(wanted: Array, index: Array) -> tuple[Array, Array]:
        (u,) = bits.at(index).spread(marked.shape).uniforms(1, marked.dtype)
        place = index.astype(marked.dtype)
        again = (place < marked) & (u * (marked - place) < wanted)
        first = (place >= marked) & (place < marked + counts.new)
        return jnp.where(again, wanted - 1, wanted), again | first

    caught = scan(animal, counts.recaptured, jnp.arange(animals, dtype=jnp.uint32))[1]
    histories = distinct(caught, marked.dtype)
    lost = ~(counts.seen <= animals)
    return histories.replace(frequencies=jnp.where(lost, jnp.nan, histories.frequencies))


def distinct(caught: Array, dtype: Any) -> Histories:
    """Booleans of shape (animals, occasions), merged if there are fewer patterns than animals."""
    animals, occasions = caught.shape
    if 2**occasions > animals:
        return Histories(caught.astype(dtype), caught.any(1).astype(dtype))
    places = jnp.arange(occasions, dtype=jnp.int32)[None]
    codes = (caught.astype(jnp.int32) << places).sum(1)
    frequencies = jnp.zeros(2**occasions, dtype).at[codes].add(1)
    patterns = jnp.arange(1, 2**occasions, dtype=jnp.int32)[:, None] >> places & 1
    return Histories(patterns.astype(dtype), frequencies[1:])


def _captures(key: Array, sizes: Array, p: Array, ratio: Numbers, animals: int) -> Data:
    bits = stream(key)
    counts = draw_counts(
        bits.branch(0), sizes, p, p * by_occasion(ratio, len(p), "recapture_ratio")
    )
    return assign_histories(bits.branch(1), counts, animals) if animals else counts


def concrete_size(N: Numbers) -> int:
    if isinstance(N, jax.core.Tracer):
        raise Error("N is traced, so pass its largest value as `histories`")
    if N > MOST_ANIMALS:
        raise Error(f"whole histories are simulated for at most {MOST_ANIMALS:,} animals")
    return int(N)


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
        return Replicate(_captures(key, sizes, p, self.recapture_ratio, animals), {"N": self.N})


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
            return draw_counts(bits.round(index), jnp.broadcast_to(size, p.shape), p, p)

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
        return Replicate(_captures(key, self.N, p, self.recapture_ratio, animals), {"N": self.N})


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

        def occasion(marked: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            p = jax.nn.sigmoid(own + row[1] + jnp.where(marked, self.behaviour, 0))
            caught = bits.branch(1).round(row[0]).uniforms(1, dtype)[0] < p
            return marked | caught, caught

        caught = scan(occasion, jnp.zeros(self.N, bool), (jnp.arange(len(time)), time))[1]
        histories = distinct(caught.T, dtype)
        data = histories if animals else histories.counts().replace(at_large=None)
        return Replicate(data, {"N": jnp.asarray(self.N, dtype)})


class OwnDesign(Simulator):
    """A user's function `key -> (data, N)`."""

    function: Callable[..., Any] = static()
    kind = "your own"

    def animals(self) -> int:
        return 1

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        found = self.function(key)
        if not isinstance(found, tuple | list) or len(found) != 2:
            raise Error("a simulator must return (data, N)")
        return Replicate(found[0], {"N": jnp.asarray(found[1]).astype(float)})
