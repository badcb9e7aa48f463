"""Estimators from how often each animal was caught, which allow for heterogeneity."""

import math
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.inference.classical.base import Estimator, summarised
from crjax.inference.summary import Settings, Summary
from crjax.types.data import Data, Histories
from crjax.types.status import Error

_HIGHEST_ORDER = 5


class _Frequencies(Estimator):
    needs, accepts_losses = "histories", False

    def frequencies(self, data: Data) -> Array:
        """How many animals were caught once, twice, ... five times, and more often."""
        if not isinstance(data, Histories) or data.occasions < 2:
            raise Error(f"{self.name} needs whole capture histories of at least two occasions")
        patterns, weights = data.weighted()
        times = jnp.minimum(patterns.sum(1), _HIGHEST_ORDER + 1)
        return jnp.stack(
            [jnp.where(times == k, weights, 0).sum() for k in range(1, _HIGHEST_ORDER + 2)]
        )


class Chao(_Frequencies):
    """Chao's (1987) lower bound, with the factor (t - 1) / t of Chao (1989).

    If no animal was caught exactly twice it takes the bias-corrected form.
    """

    name = "chao"
    caveats = {
        "lower_bound": "Chao's estimator is a lower bound: under heterogeneity N "
        "may be well above it."
    }

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        f = self.frequencies(data)
        seen, once, twice, k = f.sum(), f[0], f[1], 1 - 1 / data.occasions
        ratio = once / twice
        unseen = k / 2 * jnp.where(twice > 0, once * ratio, once * (once - 1))
        usual = twice * k * ratio**2 * (0.5 + k * ratio + k * ratio**2 / 4)
        corrected = unseen + k * k / 4 * (once * (2 * once - 1) ** 2 - once**4 / (seen + unseen))
        variance = jnp.where(twice > 0, usual, corrected)
        return summarised(seen + unseen, variance, seen, True, settings, no_recaptures=once == seen)


def _coefficients(t: int, order: int) -> list[float]:
    """What each frequency counts for in the generalised jackknife (Gray and Schucany 1972)."""

    def of(times: int) -> float:
        total = Fraction(0)
        for dropped in range(order + 1):
            lost = (
                Fraction(math.comb(t - times, dropped - times), math.comb(t, dropped))
                if times <= dropped
                else 0
            )
            total += (
                (-1) ** dropped * math.comb(order, dropped) * (t - dropped) ** order * (1 - lost)
            )
        return float(total / math.factorial(order))

    return [of(times) for times in range(1, _HIGHEST_ORDER + 2)]


class Jackknife(_Frequencies):
    """Burnham and Overton's (1978, 1979) jackknife, interpolated between the orders 1 to 5."""

    name = "jackknife"

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        f, t = self.frequencies(data), data.occasions
        seen, highest = f.sum(), min(_HIGHEST_ORDER, t - 1)
        table = np.array([_coefficients(t, order) for order in range(1, highest + 1)])
        steps = jnp.asarray(np.diff(table, axis=0, append=table[-1:]), f.dtype)
        variances = seen / (seen - 1) * (steps**2 @ f - (steps @ f) ** 2 / seen)
        # The first order that the next does not change significantly, or else the highest.
        statistics = jnp.where(variances > 1e-9, (steps @ f) ** 2 / variances, 0)
        order = jnp.argmax(statistics < 3.8415)
        before = jnp.maximum(order - 1, 0)
        # As in the program CAPTURE, the chi-square statistic sets the share, with 3.84 rounded so.
        drop = statistics[before] - statistics[order]
        share = jnp.where(order > 0, jnp.minimum((statistics[before] - 3.84) / drop, 1), 1)
        chosen = (
            share * jnp.asarray(table, f.dtype)[order]
            + (1 - share) * jnp.asarray(table, f.dtype)[before]
        )
        size = chosen @ f
        return summarised(
            size, chosen**2 @ f - size, seen, True, settings, no_recaptures=f[0] == seen
        )
