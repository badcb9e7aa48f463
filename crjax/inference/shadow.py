"""The shadow-match estimator, its two-stage bootstrap, and its simulator (Gosky 2004, ch. 3)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from crjax.inference.classical.base import Estimator
from crjax.inference.simulation import Replicate, Simulator
from crjax.inference.summary import Settings, Summary
from crjax.models import profiles
from crjax.models.profiles import MOST_RATE, Observed
from crjax.numerics.loops import repeat_while, scan
from crjax.numerics.search import bisect, first_integer
from crjax.types.data import Counts, Data
from crjax.types.pytree import Numbers, cast, float_dtype, static
from crjax.types.status import Error, Status, flag
from crjax.updates.bits import Stream, stream

_LANES = 500
_FEWEST = 20


def _rate_rules(rate: Numbers) -> dict[str, Numbers]:
    return {
        f"the shadow rate must lie between 0 and {MOST_RATE}": (rate >= 0) & (rate <= MOST_RATE)
    }


class Shadow(Estimator):
    """Two occasions on which some animals cannot be told apart. "T" counts the profiles.

    `draws` is the number of bootstrap replicates, by default 5,000.

    Attributes:
        shadow_rate: the mean number of further animals with the same profile, a known scalar.
    """

    shadow_rate: Numbers
    name, needs, accepts_losses = "shadow", "recaptures", False
    intervals = ("marginal", "conditional-1", "conditional-2")
    defaults = {"draws": 5000}
    advice = {Status.NO_ESTIMATE: "no profile was seen on both occasions, so nothing limits N"}

    @classmethod
    def from_share(cls, share: float, of: str) -> "Shadow":
        """From the share `of` "animals" that have a match, or of "profiles" that are shared."""
        from scipy.special import lambertw

        if of not in ("animals", "profiles") or not 0 <= share < 1:
            raise Error('the share must lie from 0 to below 1, and be of "animals" or "profiles"')
        if of == "profiles":
            return cls(-math.log1p(-share))
        return cls(max(float(lambertw(math.e / (1 - share)).real) - 1, 0.0))

    @property
    def methods(self) -> tuple[str, ...]:
        return ("mle", "moments")

    def rules(self) -> dict[str, Numbers]:
        return _rate_rules(self.shadow_rate)

    def _work(self, method: str) -> float:
        return 2000

    def status(self, data: Data) -> Array:
        (usable,) = self.rules().values()
        valid = data.is_valid() & ~data.counts().has_losses() & usable
        return flag(~valid, Status.INVALID_DATA)

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        counts = data.counts()
        if data.occasions != 2 or counts.recaptured is None:
            raise Error("shadow needs exactly two occasions, with recaptures")
        rate, both = cast(self.shadow_rate, counts.new.dtype), counts.recaptured[1]
        z = Observed(counts.new[1], counts.new[0] - both, both)
        total, log_q, size = _fitted(z, rate, settings)
        true, predicted = _bootstrap(stream(key), total, log_q, rate, settings)

        distance = jnp.where(jnp.isnan(predicted), jnp.inf, abs(predicted - size))
        too_few = lambda x: (distance <= jnp.exp(x)).sum() < settings.draws // 5
        radius = jnp.exp(bisect(too_few, 0 * size - 20, 0 * size + 40, 30) + 1e-6)
        used = jnp.stack([~jnp.isnan(true), distance <= 1, distance <= radius])
        ends = jnp.maximum(
            jax.lax.map(lambda used: _percentiles(true, used, settings), used), counts.seen
        )

        lower, upper = ends[self.intervals.index(settings.interval or "marginal")]
        estimate = {"estimate": size, "lower": lower, "upper": upper}
        named = {
            name.replace("-", "_"): pair for name, pair in zip(self.intervals, ends, strict=True)
        }
        failed = jnp.isnan(predicted).sum().astype(size.dtype)
        others = {"T": {"estimate": total}, "p": {"estimate": -jnp.expm1(jnp.stack(log_q))}}
        flags = {
            "boundary": total == counts.seen,
            "bootstrap_failures": failed > 0.01 * settings.draws,
            "few_near": jnp.isnan(lower),
        }
        extras = {
            f"{name}_{side}": pair[i]
            for name, pair in named.items()
            for i, side in enumerate(("lower", "upper"))
        }
        return Summary(
            {"N": estimate} | others,
            flag(both == 0, Status.NO_ESTIMATE),
            flags,
            extras | {"bootstrap_failed": failed},
        )


def _fitted(z: Observed, rate: Array, settings: Settings) -> tuple[Array, profiles.Pair, Array]:
    """T, the log chances of a miss, and the predicted N; NaN without a recapture."""
    unseen, log_q = profiles.solve(z, rate, settings.method == "mle")
    guard = lambda value: jnp.where(z.both > 0, value, jnp.nan)
    return guard(sum(z) + unseen), log_q, guard(profiles.predict(z, unseen, log_q, rate))


def _bootstrap(
    bits: Stream, total: Array, log_q: profiles.Pair, rate: Array, settings: Settings
) -> tuple[Array, Array]:
    """The true and the predicted N of each second-stage data set; NaN where a fit failed."""

    def replicate(number: Array) -> tuple[Array, Array]:
        def stage(fitted: Any, index: Array) -> tuple[Any, tuple[Array, Array]]:
            z, animals = profiles.draw(
                bits.at(2 * number + index), jnp.round(fitted[0]), fitted[1], rate
            )
            total, log_q, size = _fitted(z, rate, settings)
            return (total, log_q), (animals, size)

        animals, sizes = scan(stage, (total, log_q), jnp.arange(2, dtype=jnp.int32))[1]
        return animals[1], sizes[1]

    lanes = min(_LANES, settings.draws)
    numbers = jnp.arange(-(-settings.draws // lanes) * lanes, dtype=jnp.int32).reshape(-1, lanes)
    true, predicted = jax.lax.map(jax.vmap(replicate), numbers)
    return true.ravel()[: settings.draws], predicted.ravel()[: settings.draws]


def _percentiles(sizes: Array, used: Array, settings: Settings) -> Array:
    count = used.sum().astype(sizes.dtype)

    def percentile(level: Array) -> Array:
        reached = lambda size: (
            (used & (sizes <= size)).sum().astype(sizes.dtype) >= level * count - 1e-6
        )
        return first_integer(reached, 0 * count, jnp.where(used, sizes, 0).max())

    levels = settings.levels[1:3].astype(sizes.dtype)
    return jnp.where(count >= _FEWEST, jax.lax.map(percentile, levels), jnp.nan)


class ShadowDesign(Simulator):
    """Two occasions with shadow matches. N is random: each profile has 1 + Poisson animals.

    Attributes:
        profiles: how many distinct profiles there are, a scalar.
        p: each animal's capture probability, a scalar or of shape (2,).
        shadow_rate: the mean of that Poisson distribution, a scalar.
        require_recapture: whether to draw again until some profile is seen twice.
    """

    profiles: Numbers
    p: Numbers
    shadow_rate: Numbers
    require_recapture: bool = static(default=False)
    kind = "shadow"

    def rules(self) -> dict[str, Numbers]:
        return _rate_rules(self.shadow_rate) | {
            "profiles must be a whole number from 1": (self.profiles >= 1)
            & (self.profiles % 1 == 0),
            "p must be one or two numbers between 0 and 1": (self.p >= 0)
            & (self.p <= 1)
            & (self.p.size <= 2),
        }

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        self, bits = cast(self, float_dtype(self)), stream(key)
        first, second = jnp.log1p(-jnp.broadcast_to(self.p, 2))

        def attempt(index: Array, _: Any) -> tuple[Observed, Array]:
            return profiles.draw(bits.at(index), self.profiles, (first, second), self.shadow_rate)

        least, none = int(self.require_recapture), 0 * self.profiles - 1
        z, size = repeat_while(
            lambda drawn: drawn[0].both < least, attempt, (Observed(none, none, none), none), 10_000
        )
        new = jnp.where(z.both < least, jnp.nan, jnp.stack([z.first_only + z.both, z.second_only]))
        return Replicate(Counts(new, jnp.stack([0 * z.both, z.both])), {"N": size})
