"""Estimators from the share of marked animals in each sample (Seber 1982, chapters 3 to 5)."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc, gammainc, gammaln, xlog1py

from crjax.inference.classical.base import Estimator, summarised
from crjax.inference.likelihood import best_unseen, profile_interval, slope
from crjax.inference.summary import Settings, Summary
from crjax.numerics.loops import repeat, sum_rows
from crjax.numerics.search import bisect
from crjax.types.data import Data
from crjax.types.status import Error, Status


class MarkedShare(Estimator):
    needs, outside_marks = "recaptures", True
    advice = {
        Status.NO_ESTIMATE: "no marked animal was recaptured. Chapman's estimator, "
        "or a Bayesian fit, "
        "can still give a lower limit"
    }

    def samples(self, data: Data) -> tuple[Array, Array, Array, Array]:
        """Marked, caught and recaptured on each occasion; and the animals known to have existed."""
        counts = data.counts()
        if counts.recaptured is None:
            raise self._without_recaptures()
        known = jnp.maximum(counts.at_large[0] + counts.seen, (counts.at_large + counts.new).max())
        return counts.at_large, counts.caught, counts.recaptured, known

    def last_sample(self, data: Data) -> tuple[Array, Array, Array, Array]:
        if data.occasions > 2:
            raise Error(
                f"{self.name} is for two occasions, not {data.occasions}; schnabel takes more"
            )
        marked, caught, again, known = self.samples(data)
        return marked[-1], caught[-1], again[-1], known


class Petersen(MarkedShare):
    """Marked times caught over recaptured, for two occasions."""

    name = "petersen"

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        M, C, R, known = self.last_sample(data)
        return summarised(M * C / R, M * C * (M - R) * (C - R) / R**3, known, R > 0, settings)


class Chapman(MarkedShare):
    """Chapman's (1951) nearly unbiased form of `Petersen`."""

    name = "chapman"
    advice = {Status.NO_ESTIMATE: "no animal was marked, or none was caught afterwards"}

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        M, C, R, known = self.last_sample(data)
        size = (M + 1) * (C + 1) / (R + 1)
        variance = size * (M - R) * (C - R) / ((R + 1) * (R + 2))
        return summarised(size - 1, variance, known, M * C > 0, settings, no_recaptures=R == 0)


class Bailey(MarkedShare):
    """Bailey's (1951) form of `Petersen`, for a second sample with replacement."""

    name, advice = "bailey", Chapman.advice

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        M, C, R, known = self.last_sample(data)
        size = M * (C + 1) / (R + 1)
        variance = size * M * (C - R) / ((R + 1) * (R + 2))
        return summarised(size, variance, known, M * C > 0, settings, no_recaptures=R == 0)


def _student(level: Array, freedom: Array, most: int) -> Array:
    """The t quantile of a two-sided interval; a table of them serves a whole batch."""
    degrees = jnp.arange(1, most + 1, dtype=freedom.dtype)
    beyond = lambda x: betainc(degrees / 2, 0.5, degrees / (degrees + jnp.exp(2 * x)))
    table = jnp.exp(bisect(lambda x: beyond(x) > 1 - level, 0 * degrees - 20, 0 * degrees + 30, 50))
    return table[jnp.clip(freedom.astype(jnp.int32) - 1, 0, most - 1)]


def _from_inverse(
    inverse: Array, sd: Array, width: Array, known: Array, exists: Array, settings: Settings
) -> Summary:
    """From an estimate of 1/N, which is closer to normal than that of N."""
    ends = 1 / jnp.stack([inverse + width * sd, jnp.maximum(inverse - width * sd, 0)])
    return summarised(1 / inverse, (sd / inverse**2) ** 2, known, exists, settings, ends)


class Schnabel(MarkedShare):
    """Schnabel's (1938) estimator, with a t interval for 1/N."""

    name, intervals = "schnabel", ("t",)

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        M, C, R, known = self.samples(data)
        freedom = (M * C > 0).sum().astype(M.dtype) - 1
        width = jnp.where(freedom > 0, _student(settings.level, freedom, len(M)), settings.z)
        return _from_inverse(
            R.sum() / (C @ M), jnp.sqrt(R.sum()) / (C @ M), width, known, R.sum() > 0, settings
        )


def _gamma_quantile(shape: Array, q: Array, z: Array) -> Array:
    """Wilson and Hilferty's approximation, then Newton's steps in the logarithm."""
    start = jnp.log(shape * jnp.maximum(1 - 1 / (9 * shape) + z / (3 * jnp.sqrt(shape)), 0.1) ** 3)
    small = jnp.minimum(shape, 1e4)

    def improve(_: Array, x: Array) -> Array:
        density = jnp.exp(small * x - jnp.exp(x) - gammaln(small))
        return x - jnp.clip((gammainc(small, jnp.exp(x)) - q) / density, -1, 1)

    return jnp.exp(jnp.where(shape > small, start, repeat(8, improve, jnp.minimum(start, 10))))


class SchnabelModified(MarkedShare):
    """`Schnabel` with one recapture added (Chapman 1954), and exact Poisson limits."""

    name, intervals, advice = "schnabel-modified", ("poisson",), Chapman.advice

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        M, C, R, known = self.samples(data)
        total, sides = R.sum(), jnp.array([1, -1], M.dtype)
        shapes = jnp.stack([total + 1, jnp.maximum(total, 1)])
        rates = _gamma_quantile(shapes, (1 + sides * settings.level) / 2, sides * settings.z)
        ends = (C @ M) / rates.at[1].set(jnp.where(total > 0, rates[1], 0))
        size = (C @ M) / (total + 1)
        return summarised(
            size, size**2 / (total + 1), known, C @ M > 0, settings, ends, no_recaptures=total == 0
        )


class Schumacher(MarkedShare):
    """Schumacher and Eschmeyer's (1943) regression, with a t interval for 1/N."""

    name, intervals = "schumacher", ("t",)
    advice = {
        Status.NO_ESTIMATE: "it needs a recapture, and two samples while marked "
        "animals were at large"
    }

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        M, C, R, known = self.samples(data)
        freedom, inverse = (M * C > 0).sum().astype(M.dtype) - 1, (R @ M) / (C @ M**2)
        residual = jnp.where(C > 0, (R - inverse * C * M) ** 2 / C, 0).sum() / freedom
        width, exists = _student(settings.level, freedom, len(M)), (R.sum() > 0) & (freedom > 0)
        return _from_inverse(
            inverse, jnp.sqrt(residual / (C @ M**2)), width, known, exists, settings
        )


class DeLury(MarkedShare):
    """DeLury's (1951) weighting, iterated: the maximum of the binomial likelihood."""

    name, intervals = "delury", ("profile", "log-normal", "wald")

    @property
    def methods(self) -> tuple[str, ...]:
        return ("mle",)

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        M, C, R, known = self.samples(data)

        def curve(unseen: Array) -> Array:
            size = known + unseen
            term = lambda row: xlog1py(row[1], -jnp.minimum(row[0] / size, 1 - 1e-7))
            return sum_rows(term, (M, C - R)) - R.sum() * jnp.log(size)

        unseen = best_unseen(curve, known)
        ends = (
            known + profile_interval(curve, unseen, settings.z)
            if settings.interval == "profile"
            else None
        )
        return summarised(
            known + unseen, -1 / slope(slope(curve))(unseen), known, R.sum() > 0, settings, ends
        )


class Jolly(MarkedShare):
    """Jolly's (1965) estimator of each size when there are births but no deaths.

    An occasion without recaptures has no estimate, so the first never has one.
    """

    name, intervals = "jolly", ("wald-above-seen", "wald")
    outside_marks, accepts_losses = False, False

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        M, C, R, _ = self.samples(data)
        size = jnp.where(R > 0, C * M / R, jnp.nan)
        variance = (size - C) * (size - M) / R
        half = settings.z * jnp.sqrt(variance)
        ends, gaps = jnp.stack([size - half, size + half]), (R[1:] == 0).any()
        return summarised(
            size, variance, M + C - R, R.sum() > 0, settings, ends, some_without_estimate=gaps
        )
