"""The design of one list."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.inference.populations import Pool, Population, as_kinds, covariate_rules, draw_population
from crjax.inference.simulation import MOST_ANIMALS, Replicate, Simulator
from crjax.types.data import OneList
from crjax.types.pytree import Numbers, Rules, cast, float_dtype, static
from crjax.updates.bits import Stream, stream
from crjax.updates.variates import draw_log_gamma, draw_poisson


class OneListDesign(Simulator):
    """People who each appear a Poisson number of times, at rates that may differ.

    With `histories=True`, `simulate` gives a short table of frequencies where that serves.

    Attributes:
        N: the size. Each person is simulated, so it is static.
        rate: the mean number of appearances, where the covariates are 0.
        dispersion: the variance of a gamma factor, with mean 1, in each person's rate. At 0 the
            counts are Poisson, at 1 geometric, and otherwise negative binomial.
        one_inflation: the share of those who appear that then never do again.
        covariates, slopes: as in `LogisticDesign`, for the log of the rate.
    """

    N: int = static()
    rate: Numbers
    dispersion: Numbers = 0.0
    one_inflation: Numbers = 0.0
    _: dataclasses.KW_ONLY
    covariates: tuple[str, ...] = static(default=())
    slopes: Numbers = 0.0
    kind = "one-list"

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["covariates"] = as_kinds(self.covariates)

    @property
    def gives_covariates(self) -> bool:
        return bool(self.covariates)

    def rules(self) -> Rules:
        is_size = type(self.N) is int and 1 <= self.N <= MOST_ANIMALS
        are_single = not any(map(np.ndim, (self.rate, self.dispersion, self.one_inflation)))
        share = self.one_inflation
        return covariate_rules(self.covariates, self.slopes) | {
            f"N must be a whole number from 1 to {MOST_ANIMALS:,}": is_size,
            "rate, dispersion and one_inflation must be single numbers": are_single,
            "rate must be above 0, and at most 1e6": (self.rate > 0) & (self.rate <= 1e6),
            "dispersion must be finite and at least 0": (self.dispersion >= 0)
            & (self.dispersion < np.inf),
            "one_inflation must lie between 0 and 1": (share >= 0) & (share <= 1),
        }

    def animals(self) -> int:
        """A row for each count that one data set in 1e12 does not pass; or for each person."""
        from scipy import stats

        k = 1 / max(float(self.dispersion), 1e-6)
        most = stats.nbinom.isf(1e-12 / self.N, k, k / (k + float(self.rate)))
        rows = 2 ** int(np.ceil(np.log2(max(most, 16))))
        return self.N if self.gives_covariates else min(rows, self.N)

    def population(self, bits: Stream) -> Population:
        return draw_population(bits, self.covariates, self.slopes)

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        dtype = float_dtype(self)
        self = cast(self, dtype)
        bits, everyone = stream(key), jnp.ones(self.N, dtype)
        population = self.population(bits.branch(0).spread((self.N,)))
        k = everyone / jnp.where(self.dispersion > 0, self.dispersion, 1)
        factor = jnp.exp(draw_log_gamma(bits.branch(1), k).value) / k
        rates = self.rate * jnp.exp(population.offsets * everyone)
        times = draw_poisson(
            bits.branch(2), jnp.where(self.dispersion > 0, factor, 1) * rates
        ).value
        stops = bits.branch(3).spread((self.N,)).uniform(dtype) < self.one_inflation
        times = jnp.where(stops, jnp.minimum(times, 1), times)

        data = OneList(times, jnp.minimum(times, 1), covariates=population.as_seen(times > 0))
        if 0 < animals < self.N and not self.gives_covariates:
            people = jnp.zeros(animals + 1, dtype).at[times.astype(jnp.int32)].add(1)[1:]
            people = jnp.where(times.max() <= animals, people, jnp.nan)
            data = OneList(jnp.arange(1, animals + 1, dtype=dtype), people)
        return Replicate(data, {"N": jnp.asarray(self.N, dtype)})


class PoolListDesign(OneListDesign):
    """With covariates like those of a fit, for calibration."""

    _: dataclasses.KW_ONLY
    pool: Pool

    @property
    def gives_covariates(self) -> bool:
        return True

    def population(self, bits: Stream) -> Population:
        return self.pool.draw(bits)
