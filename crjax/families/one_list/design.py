"""The design of one list."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.inference.covariates.populations import (
    Pool,
    Population,
    as_kinds,
    covariate_rules,
    draw_population,
    true_slopes,
)
from crjax.inference.designs.simulation import MOST_ANIMALS, Replicate, Simulator
from crjax.types.data import OneList
from crjax.types.pytree import Numbers, Rules, cast, float_dtype, static
from crjax.types.status import Error, by_precision
from crjax.updates.bits import Stream, stream
from crjax.updates.variates import draw_log_gamma, draw_multinomial, draw_poisson

_MOST_TIMES = 10_000


class OneListDesign(Simulator):
    """People who each appear a Poisson number of times, at rates that may differ.

    Without covariates the data are a table of frequencies, whose length follows from the values.
    If those are traced, pass a length to `simulate` as `histories`.

    Attributes:
        N: the size. With covariates each person is simulated, so it is static.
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
    has_counts = False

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
            "rate must be finite and above 0": (self.rate > 0) & (self.rate < np.inf),
            "dispersion must be finite and at least 0": (self.dispersion >= 0)
            & (self.dispersion < np.inf),
            "one_inflation must lie between 0 and 1": (share >= 0) & (share <= 1),
        }

    def animals(self) -> int:
        """A row for each person; or for each count, up to one that is almost never passed."""
        if self.gives_covariates:
            return self.N
        from scipy import stats

        try:
            k, rate = 1 / max(float(self.dispersion), 1e-6), float(self.rate)
        except TypeError:
            raise Error("the design is traced, so pass its largest count as `histories`") from None
        most = stats.nbinom.isf(1e-9 / self.N, k, k / (k + rate))
        if not (most <= _MOST_TIMES and rate <= 500):
            raise Error(f"the rate is above 500, or some would appear over {_MOST_TIMES:,} times")
        return 16 * math.ceil(max(most, 1) / 16)

    def population(self, bits: Stream) -> Population:
        return draw_population(bits, self.covariates, self.slopes)

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        rows, dtype = animals or self.animals(), float_dtype(self)
        self = cast(self, dtype)
        if not self.gives_covariates:
            return self._table(rows).replace(N=jnp.asarray(self.N, dtype)).replicate(key, rows)
        return Replicate(self._each_person(stream(key)), {"N": jnp.asarray(self.N, dtype)})

    def _each_person(self, bits: Stream) -> OneList:
        everyone = jnp.ones(self.N, self.rate.dtype)
        population = self.population(bits.branch(0).spread((self.N,)))
        k = everyone / jnp.where(self.dispersion > 0, self.dispersion, 1)
        factor = jnp.exp(draw_log_gamma(bits.branch(1), k).value) / k
        rates = self.rate * jnp.exp(population.offsets) * jnp.where(self.dispersion > 0, factor, 1)
        times = draw_poisson(bits.branch(2), rates).value
        stops = bits.branch(3).spread((self.N,)).uniform(times.dtype) < self.one_inflation
        times = jnp.where(stops, jnp.minimum(times, 1), times)
        return OneList(times, jnp.minimum(times, 1), covariates=population.as_seen(times > 0))

    def _parameters(self) -> dict[str, Numbers]:
        """With covariates a fit's rate is at the averages of those seen, which vary."""
        if self.gives_covariates:
            return _of_the_law(self) | true_slopes(self.covariates, self.slopes)
        return _of_the_law(self) | {"rate": self.rate}

    def _table(self, rows: int) -> "_Table":
        return _Table(self.N, self.rate, self.dispersion, self.one_inflation, rows)

    def _for_a_grid(self) -> Simulator:
        is_ours = type(self) is OneListDesign
        return self._table(self.animals()) if is_ours and not self.gives_covariates else self


class _Table(Simulator):
    """A list without covariates, whose N need not be static."""

    N: Numbers
    rate: Numbers
    dispersion: Numbers
    one_inflation: Numbers
    rows: int = static()
    kind = OneListDesign.kind

    def animals(self) -> int:
        return self.rows

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        self = cast(self, float_dtype(self))
        return Replicate(self._drawn(stream(key), self.rows), {"N": self.N})

    def _parameters(self) -> dict[str, Numbers]:
        return _of_the_law(self) | {"rate": self.rate}

    def _drawn(self, bits: Stream, rows: int) -> OneList:
        times = jnp.arange(rows + 1, dtype=self.rate.dtype)
        spread = self.rate * self.dispersion
        log_zero = -self.rate * jnp.where(spread > 0, jnp.log1p(spread) / spread, 1)
        ratios = (self.rate + spread * times[:-1]) / ((1 + spread) * times[1:])
        chances = jnp.exp(jnp.cumsum(jnp.append(log_zero, jnp.log(ratios))))
        stopped = self.one_inflation * chances[2:]
        chances = chances.at[2:].add(-stopped).at[1].add(stopped.sum())
        people = draw_multinomial(bits, self.N, chances)
        is_long_enough = self.N * (1 - chances.sum()) < by_precision(
            times.dtype, 1e-5 * self.N, 1e-5
        )
        return OneList(times[1:], jnp.where(is_long_enough, people[1:], jnp.nan))


def _of_the_law(design: OneListDesign | _Table) -> dict[str, Numbers]:
    return {"dispersion": design.dispersion, "one_inflation": design.one_inflation}


class PoolListDesign(OneListDesign):
    """With covariates like those of a fit, for calibration."""

    _: dataclasses.KW_ONLY
    pool: Pool

    @property
    def gives_covariates(self) -> bool:
        return True

    def population(self, bits: Stream) -> Population:
        return self.pool.draw(bits)
