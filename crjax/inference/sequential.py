"""The exact posterior of sequential Bayes, and its simulator."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.inference.distribution import size_distribution
from crjax.inference.exact import exact_posterior
from crjax.inference.simulation import Replicate, Simulator, by_occasion, size_rules
from crjax.models.sequential import Sequential
from crjax.numerics.loops import scan
from crjax.types.data import Counts, Data
from crjax.types.priors import Poisson, Tabulated
from crjax.types.pytree import Numbers, Pytree, cast, float_dtype, static
from crjax.types.status import Status
from crjax.updates.bits import stream
from crjax.updates.variates import draw_binomial


class TablePosterior(Pytree):
    """A posterior on the sizes of a `Tabulated` prior, with the methods of any exact posterior."""

    status: Array
    points: Array
    _probabilities: Array

    def sizes(self) -> dict[str, Any]:
        return {"N": self}

    def _guard(self, value: Array) -> Array:
        return jnp.where(self.status == Status.OK, value, jnp.nan)

    @property
    def mean(self) -> Array:
        return self._guard(self._probabilities @ self.points)

    @property
    def sd(self) -> Array:
        return jnp.sqrt(self._probabilities @ (self.points - self.mean) ** 2)

    @property
    def mode(self) -> Array:
        return self._guard(self.points[jnp.argmax(self._probabilities)])

    def cdf(self, size: Numbers) -> Array:
        places = jnp.searchsorted(self.points, jnp.asarray(size).astype(self.points.dtype), "right")
        return self._guard(jnp.pad(jnp.cumsum(self._probabilities), (1, 0))[places])

    def pmf(self, size: Numbers) -> Array:
        return self.cdf(size) - self.cdf(jnp.ceil(jnp.asarray(size)) - 1)

    def quantile(self, q: Numbers) -> Array:
        places = jnp.searchsorted(
            jnp.cumsum(self._probabilities), jnp.asarray(q).astype(self.points.dtype) - 1e-14
        )
        return self._guard(self.points[jnp.minimum(places, len(self.points) - 1)])

    def interval(self, level: Numbers = 0.95) -> Array:
        return self.quantile(jnp.stack([(1 - level) / 2, (1 + level) / 2]))

    def hpd(self, level: Numbers = 0.95) -> Array:
        ordered = -jnp.sort(-self._probabilities)
        inside = self._probabilities >= ordered[jnp.searchsorted(jnp.cumsum(ordered), level)]
        return self._guard(
            jnp.stack(
                [
                    jnp.where(inside, self.points, jnp.inf).min(),
                    jnp.where(inside, self.points, 0).max(),
                ]
            )
        )

    def sample(self, key: Array, draws: int) -> Array:
        return self.quantile(stream(key).spread((draws,)).uniforms(1, self.points.dtype)[0])

    def draws(self, key: Array, draws: int) -> dict[str, Array]:
        return {"N": self.sample(key, draws)}


@exact_posterior.register
def _(model: Sequential, data: Data) -> Any:
    samples, status = model.samples(data), model.status(data)
    prior = samples.prior
    if isinstance(prior, Tabulated):
        return TablePosterior(status, prior.sizes, jax.nn.softmax(samples.on_table()))
    peak_below = prior.mean + samples.least if isinstance(prior, Poisson) else None
    room = model.bound(data) - samples.least
    return size_distribution(
        samples, samples.least, room, model.tail_exponent(data), status, peak_below
    )


class SequentialDesign(Simulator):
    """Samples of fixed size, with replacement, all marked and returned. The truth is the first N.

    Attributes:
        N: the size at the start, a scalar.
        caught: the size of each sample, shape (occasions,), or a scalar with `occasions`.
        marked: animals marked before the first sample, a scalar.
        growth: the change before each sample, such as 0.05. New animals are unmarked; deaths take
            marked and unmarked alike, without the observer knowing.
        occasions: needed only if `caught` is a scalar.
    """

    N: Numbers
    caught: Numbers
    marked: Numbers = 0.0
    growth: Numbers = 0.0
    occasions: int | None = static(default=None)
    kind = "sequential"

    def rules(self) -> dict[str, Numbers]:
        whole = lambda x: np.all((x >= 0) & (x % 1 == 0) & (x <= self.N))
        return size_rules(self.N) | {
            "caught and marked must be whole numbers from 0 to N": whole(self.caught)
            & whole(self.marked),
            "growth must be above -1": self.growth > -1,
        }

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        self, bits = cast(self, float_dtype(self)), stream(key)
        caught = by_occasion(self.caught, self.occasions, "caught")

        def sample(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Any, Any]:
            (alive, counted), (index, caught) = state, row
            size = jnp.maximum(
                jnp.round(self.N * (1 + self.growth) ** (index.astype(caught.dtype) + 1)), 1
            )
            alive = jnp.minimum(alive * jnp.minimum(1 + self.growth, 1), size)
            again = draw_binomial(bits.at(index), caught, alive / size).value
            new = jnp.minimum(caught - again, jnp.ceil(size - alive))
            return (alive + new, counted + new), (caught - again, again, counted)

        rows = jnp.arange(len(caught), dtype=jnp.int32), caught
        new, again, marked = scan(sample, (self.marked, self.marked), rows)[1]
        return Replicate(Counts(new, again, at_large=marked), {"N": self.N})
