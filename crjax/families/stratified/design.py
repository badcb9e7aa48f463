"""The design of closed strata."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.inference.designs.simulation import (
    Replicate,
    Simulator,
    by_occasion,
    capture_rules,
    draw_counts,
    size_rules,
)
from crjax.types.data import Counts, Strata, padded
from crjax.types.pytree import Numbers, Rules, cast, float_dtype, static
from crjax.types.status import Error
from crjax.updates.bits import stream


class StratifiedDesign(Simulator):
    """Closed strata.

    Attributes:
        N: their sizes, shape (strata,).
        p: the capture probability: a scalar, or of shape (strata,) or (strata, occasions).
        occasions: one number, or one for each stratum; needed unless `p` has a row for each.
    """

    N: Numbers
    p: Numbers
    occasions: Numbers = static(default=None)
    kind = "stratified"

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.occasions):
            vars(self)["occasions"] = tuple(np.asarray(self.occasions).tolist())

    def rules(self) -> Rules:
        return size_rules(self.N) | capture_rules(self.p, 1)

    def _probabilities(self) -> list[Array]:
        """For each stratum, one for each of its occasions."""
        strata = self.N.size
        lengths = self.occasions
        if not isinstance(lengths, tuple):
            lengths = (lengths,) * strata
        p = jnp.broadcast_to(self.p, strata) if self.p.ndim == 0 else self.p
        if self.N.ndim != 1 or len(p) != strata or len(lengths) != strata:
            raise Error("a stratified design needs a list of sizes N, and p and occasions to match")
        return [
            by_occasion(row[:length] if row.ndim else row, length, "p")
            for row, length in zip(p, lengths, strict=True)
        ]

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        self = cast(self, float_dtype(self))
        bits = stream(key)
        rows = self._probabilities()

        def stratum(index: Array, size: Array, p: Array) -> Counts:
            return draw_counts(bits.at(index), size, p, p)

        counts = jax.vmap(stratum)(jnp.arange(len(rows)), self.N, padded(rows))
        parts = [
            Counts(counts.new[s, : len(row)], counts.recaptured[s, : len(row)])
            for s, row in enumerate(rows)
        ]
        return Replicate(Strata(parts), {"N": self.N.sum(), "strata": self.N})

    def _parameters(self) -> dict[str, Numbers]:
        return {"p": self.p}
