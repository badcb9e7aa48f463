"""The design of a closed population whose animals differ."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.inference.covariates.populations import (
    as_kinds,
    covariate_rules,
    draw_population,
    true_slopes,
)
from crjax.inference.designs.each_animal import AnySize, as_histories, captures_of_each
from crjax.inference.designs.simulation import (
    MOST_ANIMALS,
    Replicate,
    Simulator,
    as_wanted,
    by_occasion,
)
from crjax.types.covariates import Covariates
from crjax.types.pytree import Numbers, Rules, cast, float_dtype, is_finite, static
from crjax.updates.bits import Stream, stream


class LogisticDesign(Simulator):
    """A closed population whose animals differ (Gosky 2004, Table 2.14).

    logit p = mu + time[occasion] + behaviour, once caught, + heterogeneity * a standard normal
    + slopes . covariates.

    Attributes:
        N: the size. Each animal is simulated, so it is static.
        mu, behaviour, heterogeneity: scalars.
        time: shape (occasions,), or a scalar with `occasions`.
        occasions: needed only if `time` is a scalar.
        covariates: the kind of each: "normal", "skewed" (exponential; both with mean 0 and SD 1)
            or "binary" (0 or 1, evenly).
        slopes: shape (covariates,), or a scalar for all.
        occasion_covariates: shape (occasions,) or (occasions, covariates). The data carry them as
            they are; give their effect in `time`.
        survival: the chance of living from one occasion to the next, a scalar, to see what deaths
            do to a closed model. N is then the size on the first occasion.
    """

    N: int = static()
    mu: Numbers
    time: Numbers = 0.0
    behaviour: Numbers = 0.0
    heterogeneity: Numbers = 0.0
    occasions: int | None = static(default=None)
    _: dataclasses.KW_ONLY
    covariates: tuple[str, ...] = static(default=())
    slopes: Numbers = 0.0
    occasion_covariates: Numbers = None
    survival: Numbers = None
    kind = "logistic"

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["covariates"] = as_kinds(self.covariates)

    @property
    def gives_covariates(self) -> bool:
        return bool(self.covariates) or self.occasion_covariates is not None

    def rules(self) -> Rules:
        scalars = self.mu, self.behaviour, self.heterogeneity
        is_size = type(self.N) is int and 1 <= self.N <= MOST_ANIMALS
        are_single = not any(map(np.ndim, scalars))
        survival = 1 if self.survival is None else self.survival
        is_chance = np.ndim(survival) == 0 and (survival > 0) & (survival <= 1)
        given = self.occasion_covariates
        one_each = given is None or (
            np.ndim(given) in (1, 2) and len(given) == (self.occasions or np.size(self.time))
        )
        return covariate_rules(self.covariates, self.slopes) | {
            "occasion_covariates must have a row for each occasion": one_each,
            f"N must be a whole number from 1 to {MOST_ANIMALS:,}": is_size,
            "mu, behaviour and heterogeneity must be single numbers": are_single,
            "every effect must be finite": is_finite(sum(scalars) + self.time),
            "occasion_covariates must be finite": given is None or is_finite(given),
            "survival must be one number, above 0 and at most 1": is_chance,
        }

    def animals(self) -> int:
        return self.N

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        dtype = float_dtype(self)
        self = cast(self, dtype)
        bits = stream(key).spread((self.N,))
        population = draw_population(bits.branch(2), self.covariates, self.slopes)
        caught = self._captures(bits, self.N, population.offsets)
        histories = as_histories(caught, dtype, population)
        histories = histories.replace(occasion_covariates=self._of_occasions())
        return Replicate(as_wanted(histories, animals), {"N": jnp.asarray(self.N, dtype)})

    def _captures(self, bits: Stream, count: int, offsets: Numbers = 0.0) -> Array:
        time = by_occasion(self.time, self.occasions, "time")
        own = self.mu + self.heterogeneity * bits.branch(0).normal(time.dtype) + offsets

        def chance(occasion: Array, marked: Array) -> Array:
            return jax.nn.sigmoid(own + time[occasion] + jnp.where(marked, self.behaviour, 0))

        caught = captures_of_each(bits.branch(1), chance, count, len(time), time.dtype)
        if self.survival is None:
            return caught
        alive = self.survival ** jnp.arange(len(time), dtype=time.dtype)
        return caught & (bits.branch(3).uniform(time.dtype)[:, None] < alive[None])

    def _parameters(self) -> dict[str, Numbers]:
        """With covariates a fit's p is at the averages of those seen, which vary."""
        effects = {"behaviour": self.behaviour, "heterogeneity": abs(self.heterogeneity)}
        if self.covariates:
            return effects | true_slopes(self.covariates, self.slopes)
        return effects | {"p": jax.nn.sigmoid(self.mu + self.time)}

    def _for_a_grid(self) -> Simulator:
        if type(self) is not LogisticDesign or self.gives_covariates:
            return self
        return AnySize.of(self, LogisticDesign._captures, self.occasions or np.size(self.time))

    def _of_occasions(self) -> Covariates | None:
        if self.occasion_covariates is None:
            return None
        values = self.occasion_covariates.reshape(len(self.occasion_covariates), -1)
        names = tuple(f"occasion {number + 1}" for number in range(values.shape[1]))
        return Covariates(values, names, ((),) * len(names))
