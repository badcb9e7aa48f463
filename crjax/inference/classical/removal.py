"""Estimators from first captures alone."""

import jax.numpy as jnp
from jax import Array

from crjax.inference.classical.base import Estimator, summarised
from crjax.inference.likelihood import best_unseen, best_whole, declines, profile
from crjax.inference.summary import Settings, Summary
from crjax.models.closed import Removal
from crjax.numerics.elementary import log1p
from crjax.numerics.search import first_integer
from crjax.numerics.special import log_rising_ratio
from crjax.types.data import Counts, Data
from crjax.types.status import Error


class _FirstCaptures(Estimator):
    def counts(self, data: Data) -> Counts:
        if data.occasions < 2:
            raise Error(f"{self.name} needs at least two occasions")
        return data.counts()

    def sufficient(self, data: Data) -> Array:
        counts = data.counts()
        parts = [
            self.status(data).astype(counts.new.dtype),
            counts.seen,
            jnp.cumsum(counts.new).sum(),
            counts.new[-1],
        ]
        return jnp.stack(parts[: 4 if isinstance(self, PollockOtto) else 3])


def _with_zippin_variance(
    counts: Counts, unseen: Array, exists: Array | bool, settings: Settings, **flags: Array
) -> Summary:
    t, seen = counts.occasions, counts.seen
    p = seen / (seen + Removal().groups(counts).misses(unseen)[0])
    ever = -jnp.expm1(t * jnp.log1p(-p))
    information = ever**2 - (t * p) ** 2 * (1 - p) ** (t - 1)
    variance = jnp.where(
        information > 0, (seen + unseen) * ever * (1 - ever) / information, jnp.inf
    )
    summary = summarised(seen + unseen, variance, seen, exists, settings, **flags)
    return summary._replace(estimates=summary.estimates | {"p": {"estimate": p}})


class Zippin(_FirstCaptures):
    """The whole number that maximises the removal likelihood, with Zippin's (1956) variance."""

    name, advice = "zippin", Removal.advice

    @property
    def methods(self) -> tuple[str, ...]:
        return ("mle",)

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        counts = self.counts(data)
        curve = lambda unseen: profile(Removal().groups(counts), counts.seen, unseen)
        unseen = best_whole(curve, best_unseen(curve, counts.seen))
        return _with_zippin_variance(counts, unseen, declines(counts), settings)


class CarleStrub(_FirstCaptures):
    """Carle and Strub's (1978) estimator with a uniform weight on p, and Zippin's variance."""

    name = "carle-strub"

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        counts = self.counts(data)
        seen, groups = counts.seen, Removal().groups(counts)

        def falls(unseen: Array) -> Array:
            b = 1 + groups.misses(unseen)[0]
            return log1p(seen / (unseen + 1)) <= log_rising_ratio(
                b + counts.occasions, b, seen + 1
            ) * (1 + 1e-13)

        unseen = first_integer(falls, 0 * seen, 0 * seen + 1e15)
        return _with_zippin_variance(
            counts, unseen, unseen < 1e15, settings, no_decline=~declines(counts)
        )


class PollockOtto(_FirstCaptures):
    """Pollock and Otto's (1983) jackknife for Mbh: the last new captures count t times."""

    name = "pollock-otto"

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        counts, t = self.counts(data), data.occasions
        last, seen = counts.new[-1], counts.seen
        return summarised(
            seen + (t - 1) * last,
            t * (t - 1) * last,
            seen,
            True,
            settings,
            no_decline=~declines(counts),
        )
