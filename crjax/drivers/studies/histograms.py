"""Distributions that merge exactly, so that their quantiles do not depend on how work is split.

A value's bin is the value rounded to 12 significant bits. So whole numbers up to 4,096 are kept
exactly, and any other value to within 0.025%.
"""

import base64
import dataclasses
import math
import zlib

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_DROPPED_BITS = 12
"""Of the 24 that a float32 has."""
_NO_BIN = np.iinfo(np.int32).max


def bins_of(values: Array, counted: Array) -> Array:
    """Whole numbers in the order of the values. NaN counts as infinite."""
    sizes = jnp.where(jnp.isnan(values), jnp.inf, abs(values)).astype(jnp.float32)
    bits = lax.bitcast_convert_type(sizes, jnp.int32)
    bins = (bits + 2 ** (_DROPPED_BITS - 1)) >> _DROPPED_BITS
    return jnp.where(counted, jnp.where(values < 0, -bins, bins), _NO_BIN)


@dataclasses.dataclass(frozen=True, eq=False)
class Histogram:
    bins: np.ndarray
    """Those that occur, in order."""
    counts: np.ndarray

    @classmethod
    def of(cls, bins: np.ndarray) -> "Histogram":
        """From what `bins_of` gives."""
        ordered = np.sort(bins)
        ordered = ordered[: ordered.searchsorted(np.int32(_NO_BIN))]
        starts = _starts_of_runs(ordered)
        return cls(ordered[starts], np.diff(starts, append=len(ordered)))

    def __add__(self, other: "Histogram") -> "Histogram":
        bins = np.concatenate([self.bins, other.bins])
        order = bins.argsort(kind="stable")
        bins, counts = bins[order], np.concatenate([self.counts, other.counts])[order]
        starts = _starts_of_runs(bins)
        return Histogram(bins[starts], np.add.reduceat(counts, starts))

    def __mul__(self, factor: float) -> "Histogram":
        return Histogram(self.bins, self.counts * factor)

    def __sub__(self, other: "Histogram") -> "Histogram":
        return self + other * -1

    def __truediv__(self, divisor: float) -> "Histogram":
        return self * (1 / divisor)

    @property
    def total(self) -> float:
        return self.counts.sum().item()

    @property
    def values(self) -> np.ndarray:
        sizes = (abs(self.bins).astype(np.int32) << _DROPPED_BITS).view(np.float32)
        return np.copysign(sizes.astype(float), self.bins)

    def at_rank(self, rank: float) -> float:
        """From 1. Between two ranks it is the mean of their values."""
        if not 1 <= rank <= self.total:
            return math.nan
        reached = np.cumsum(self.counts)
        below, above = (np.argmax(reached >= one) for one in (math.floor(rank), math.ceil(rank)))
        values = self.values
        return (values.item(below) + values.item(above)) / 2

    def as_text(self) -> str:
        """The steps between bins, then the counts: as int32, compressed by zlib, in Base64."""
        numbers = np.concatenate([np.diff(self.bins, prepend=0), self.counts]).astype("<i4")
        return base64.b64encode(zlib.compress(numbers.tobytes(), 1)).decode()

    @classmethod
    def from_text(cls, text: str) -> "Histogram":
        steps, counts = np.split(np.frombuffer(zlib.decompress(base64.b64decode(text)), "<i4"), 2)
        return cls(steps.cumsum(dtype=np.int32), counts.astype(np.int64))


def _starts_of_runs(ordered: np.ndarray) -> np.ndarray:
    is_first = np.ones(len(ordered), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=is_first[1:])
    return np.flatnonzero(is_first)
