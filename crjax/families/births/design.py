"""The design of a growing population."""

import numpy as np
from jax import Array

from crjax.inference.designs.simulation import (
    Replicate,
    Simulator,
    by_occasion,
    capture_parameters,
    capture_rules,
    concrete_size,
    draw_captures,
    size_rules,
)
from crjax.types.pytree import Numbers, Rules, cast, float_dtype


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

    def rules(self) -> Rules:
        never_falls = np.ndim(self.N) == 1 and self.N[1:] >= self.N[:-1]
        growth = {"N must be a list of sizes that never fall": never_falls}
        return size_rules(self.N) | capture_rules(self.p, self.recapture_ratio) | growth

    def animals(self) -> int:
        return concrete_size(self.N.max())

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        self = cast(self, float_dtype(self))
        p = by_occasion(self.p, len(self.N), "p")
        data = draw_captures(key, self.N, p, self.recapture_ratio, animals)
        return Replicate(data, {"N": self.N})

    def _parameters(self) -> dict[str, Numbers]:
        return capture_parameters(self.p, self.p * self.recapture_ratio)
