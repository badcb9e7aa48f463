"""Estimators from the share of marked animals in each sample (Seber 1982, chapters 3 to 5).

A sample of C animals holds R of the M that are marked and at large.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlog1py

from crjax.families.closed.design import implied_by_samples
from crjax.inference.capabilities import Capabilities, Values
from crjax.inference.estimators import Estimator, summarised
from crjax.inference.profile import best_unseen, profile_interval, slope
from crjax.inference.simulation import Simulator
from crjax.inference.summary import Settings, Summary
from crjax.numerics.loops import sum_rows
from crjax.numerics.quantiles import gamma_quantile, student_quantile
from crjax.types.data import Data, with_recaptures
from crjax.types.status import Error, Status


class Samples(NamedTuple):
    marked: Array
    caught: Array
    recaptured: Array
    known: Array
    """The animals known to have existed, a scalar."""

    @property
    def freedom(self) -> Array:
        """One less than the samples that were taken while marks were at large."""
        return (self.marked * self.caught > 0).sum().astype(self.known.dtype) - 1


class MarkedShare(Estimator):
    needs = "recaptures"
    outside_marks = True
    advice = {
        Status.NO_ESTIMATE: "no marked animal was recaptured. Chapman's estimator, or a Bayesian "
        "fit, can still give a lower limit"
    }

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(point_estimate=self.route(), implied_design=self.implied_design)

    def implied_design(self, point: Values, data: Data) -> Simulator:
        return implied_by_samples(point["N"], data.counts())

    def samples(self, data: Data) -> Samples:
        counts = with_recaptures(data, self.name)
        known = jnp.maximum(counts.at_large[0] + counts.seen, (counts.at_large + counts.new).max())
        return Samples(counts.at_large, counts.caught, counts.recaptured, known)

    def last_sample(self, data: Data) -> Samples:
        if data.occasions > 2:
            raise Error(
                f"{self.name} is for two occasions, not {data.occasions}; schnabel takes more"
            )
        marked, caught, again, known = self.samples(data)
        return Samples(marked[-1], caught[-1], again[-1], known)


class Petersen(MarkedShare):
    """M C / R, for two occasions."""

    name = "petersen"

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        M, C, R, known = self.last_sample(data)
        variance = M * C * (M - R) * (C - R) / R**3
        return summarised(M * C / R, variance, known, settings, exists=R > 0)


class Chapman(MarkedShare):
    """Chapman's (1951) nearly unbiased form of `Petersen`: (M + 1)(C + 1) / (R + 1) - 1."""

    name = "chapman"
    advice = {Status.NO_ESTIMATE: "no animal was marked, or none was caught afterwards"}

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        M, C, R, known = self.last_sample(data)
        size = (M + 1) * (C + 1) / (R + 1)
        variance = size * (M - R) * (C - R) / ((R + 1) * (R + 2))
        exists = M * C > 0
        return summarised(size - 1, variance, known, settings, exists=exists, no_recaptures=R == 0)


class Bailey(MarkedShare):
    """Bailey's (1951) M (C + 1) / (R + 1), for a second sample with replacement."""

    name = "bailey"
    advice = Chapman.advice

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        M, C, R, known = self.last_sample(data)
        size = M * (C + 1) / (R + 1)
        variance = size * M * (C - R) / ((R + 1) * (R + 2))
        return summarised(size, variance, known, settings, exists=M * C > 0, no_recaptures=R == 0)


def _from_inverse(
    inverse: Array, sd: Array, width: Array, known: Array, exists: Array, settings: Settings
) -> Summary:
    """From an estimate of 1/N, which is closer to normal than that of N."""
    ends = 1 / jnp.stack([inverse + width * sd, jnp.maximum(inverse - width * sd, 0)])
    variance = (sd / inverse**2) ** 2
    return summarised(1 / inverse, variance, known, settings, exists=exists, ends=ends)


class Schnabel(MarkedShare):
    """Schnabel's (1938) sum C M / sum R, with a t interval for 1/N."""

    name = "schnabel"
    intervals = ("t",)

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        M, C, R, known = samples = self.samples(data)
        student = student_quantile(settings.level, samples.freedom, len(M))
        width = jnp.where(samples.freedom > 0, student, settings.z)
        sd = jnp.sqrt(R.sum()) / (C @ M)
        return _from_inverse(R.sum() / (C @ M), sd, width, known, R.sum() > 0, settings)


class SchnabelModified(MarkedShare):
    """sum C M / (sum R + 1) (Chapman 1954), with exact Poisson limits for sum R."""

    name = "schnabel-modified"
    intervals = ("poisson",)
    advice = Chapman.advice

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        M, C, R, known = self.samples(data)
        total = R.sum()
        sides = jnp.array([1, -1], M.dtype)
        shapes = jnp.stack([total + 1, jnp.maximum(total, 1)])
        most, least = gamma_quantile(shapes, (1 + sides * settings.level) / 2, sides * settings.z)
        ends = (C @ M) / jnp.stack([most, jnp.where(total > 0, least, 0)])
        size = (C @ M) / (total + 1)
        variance = size**2 / (total + 1)
        return summarised(
            size, variance, known, settings, exists=C @ M > 0, ends=ends, no_recaptures=total == 0
        )


class Schumacher(MarkedShare):
    """Schumacher and Eschmeyer's (1943) sum C M^2 / sum R M, with a t interval for 1/N."""

    name = "schumacher"
    intervals = ("t",)
    advice = {
        Status.NO_ESTIMATE: "it needs a recapture, and two samples while marked "
        "animals were at large"
    }

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        M, C, R, known = samples = self.samples(data)
        inverse = (R @ M) / (C @ M**2)
        residual = jnp.where(C > 0, (R - inverse * C * M) ** 2 / C, 0).sum() / samples.freedom
        sd = jnp.sqrt(residual / (C @ M**2))
        width = student_quantile(settings.level, samples.freedom, len(M))
        exists = (R.sum() > 0) & (samples.freedom > 0)
        return _from_inverse(inverse, sd, width, known, exists, settings)


class DeLury(MarkedShare):
    """DeLury's (1951) weighting, iterated: the maximum of prod N^-R (1 - M / N)^(C - R)."""

    name = "delury"
    found_by = ("mle",)
    intervals = ("profile", "log-normal", "wald")

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        M, C, R, known = self.samples(data)

        def curve(unseen: Array) -> Array:
            size = known + unseen

            def of_unmarked(marked: Array, new: Array) -> Array:
                return xlog1py(new, -jnp.minimum(marked / size, 1 - 1e-7))

            return sum_rows(of_unmarked, M, C - R) - R.sum() * jnp.log(size)

        unseen = best_unseen(curve, known)
        ends = None
        if settings.interval == "profile":
            ends = known + profile_interval(curve, unseen, settings.z)
        variance = -1 / slope(slope(curve))(unseen)
        return summarised(known + unseen, variance, known, settings, exists=R.sum() > 0, ends=ends)


class Jolly(MarkedShare):
    """Jolly's (1965) C M / R for each size, when there are births but no deaths.

    An occasion without recaptures has no estimate, so the first never has one.
    """

    name = "jolly"
    intervals = ("wald-above-seen", "wald")
    outside_marks = False
    accepts_losses = False

    def implied_design(self, point: Values, data: Data) -> Simulator:
        raise Error("jolly does not estimate the first size, so there is nothing to simulate from")

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        M, C, R, _ = self.samples(data)
        size = jnp.where(R > 0, C * M / R, jnp.nan)
        variance = (size - C) * (size - M) / R
        half = settings.z * jnp.sqrt(variance)
        return summarised(
            size,
            variance,
            M + C - R,
            settings,
            exists=R.sum() > 0,
            ends=jnp.stack([size - half, size + half]),
            some_without_estimate=(R[1:] == 0).any(),
        )
