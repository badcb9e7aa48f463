"""Estimators from the share of marked animals in each sample (Seber 1982, chapters 3 to 5).

A sample of C animals holds R of the M that are marked and at large.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlog1py

from crjax.inference.checks.goodness import of_marked_shares
from crjax.inference.designs.closed import implied_by_samples
from crjax.inference.designs.simulation import Simulator
from crjax.inference.models import requirements
from crjax.inference.models.assumptions import NO_DEATHS, assumptions
from crjax.inference.models.capabilities import Capabilities, Values
from crjax.inference.models.estimators import Estimator, summarised
from crjax.inference.sizes.profile import Curve, best_unseen, profile_interval, slope
from crjax.inference.summary import Estimates, Settings, Summary
from crjax.numerics.loops import sum_rows
from crjax.numerics.quantiles import gamma_quantile, student_quantile
from crjax.numerics.special import log_rising
from crjax.types.data import Data, with_recaptures
from crjax.types.pytree import Numbers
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
    requires = requirements.RECAPTURES
    outside_marks = True
    assumes = assumptions("t")
    advice = {
        Status.NO_ESTIMATE: "no marked animal was recaptured. Chapman's estimator, or a Bayesian "
        "fit, can still give a lower limit"
    }

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            point_estimate=self.route(), implied_design=self.implied_design, warnings=self.warnings
        )

    def warnings(self, data: Data, estimates: Estimates) -> dict[str, Array]:
        misfit = of_marked_shares(data.counts(), estimates["N"]["estimate"])
        return {"poor_fit": misfit.rejects & (misfit.freedom > 0)}

    def implied_design(self, point: Values, data: Data) -> Simulator:
        return implied_by_samples(point["N"], data.counts())

    def samples(self, data: Data) -> Samples:
        counts = with_recaptures(data, self.name)
        known = (counts.at_large + counts.new).max()
        if counts.marked is None:
            known = jnp.maximum(known, counts.at_large[0] + counts.seen)
        return Samples(counts.at_large, counts.caught, counts.recaptured, known)


def _log_hypergeometric(M: Array, C: Array, R: Array, N: Array) -> Array:
    """log choose(N - M, C - R) / choose(N, C), less a constant."""
    return log_rising(N - M - C + R + 1, C - R, N) - log_rising(N - C + 1, C, N) - R * jnp.log(N)


def _profile_limits(curve: Curve, samples: Samples, size: Array, settings: Settings) -> Array:
    """N is whole, so they are rounded outward. They include the estimate."""
    best = best_unseen(curve, samples.known)
    lower, upper = samples.known + profile_interval(curve, best, settings.z)
    return jnp.stack([jnp.floor(jnp.fmin(lower, size)), jnp.ceil(jnp.fmax(upper, size))])


class _TwoSamples(MarkedShare):
    intervals = ("profile", "log-normal", "wald")

    def summary(
        self, size: Array, variance: Array, sample: Samples, settings: Settings, **flags: Array
    ) -> Summary:
        """The intervals that rest on the variance fail when recaptures are few."""
        ends = None
        if settings.interval == "profile":
            ends = _profile_limits(partial(self.log_likelihood, sample), sample, size, settings)
        return summarised(size, variance, sample.known, settings, ends=ends, **flags)

    def log_likelihood(self, sample: Samples, unseen: Array) -> Array:
        M, C, R, known = sample
        return _log_hypergeometric(M, C, R, known + unseen)

    def last_sample(self, data: Data) -> Samples:
        if data.occasions > 2:
            raise Error(
                f"{self.name} is for two occasions, not {data.occasions}; schnabel takes more"
            )
        marked, caught, again, known = self.samples(data)
        return Samples(marked[-1], caught[-1], again[-1], known)


class Petersen(_TwoSamples):
    """M C / R, for two occasions."""

    name = "petersen"

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        M, C, R, _ = sample = self.last_sample(data)
        variance = M * C * (M - R) * (C - R) / R**3
        return self.summary(M * C / R, variance, sample, settings, exists=R > 0)


class Chapman(_TwoSamples):
    """Chapman's (1951) nearly unbiased form of `Petersen`: (M + 1)(C + 1) / (R + 1) - 1."""

    name = "chapman"
    advice = {Status.NO_ESTIMATE: "no animal was marked, or none was caught afterwards"}

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        M, C, R, _ = sample = self.last_sample(data)
        size = (M + 1) * (C + 1) / (R + 1)
        variance = size * (M - R) * (C - R) / ((R + 1) * (R + 2))
        exists = M * C > 0
        return self.summary(
            size - 1, variance, sample, settings, exists=exists, no_recaptures=R == 0
        )


class Bailey(_TwoSamples):
    """Bailey's (1951) M (C + 1) / (R + 1), for a second sample with replacement."""

    name = "bailey"
    advice = Chapman.advice

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        M, C, R, _ = sample = self.last_sample(data)
        size = M * (C + 1) / (R + 1)
        variance = size * M * (C - R) / ((R + 1) * (R + 2))
        return self.summary(
            size, variance, sample, settings, exists=M * C > 0, no_recaptures=R == 0
        )

    def log_likelihood(self, sample: Samples, unseen: Array) -> Array:
        M, C, R, known = sample
        return _log_binomial(Samples(M[None], C[None], R[None], known), unseen)


def _log_binomial(samples: Samples, unseen: Array) -> Array:
    """log prod N^-R (1 - M / N)^(C - R)."""
    M, C, R, known = samples
    size = known + unseen

    def of_unmarked(marked: Array, new: Array) -> Array:
        return xlog1py(new, -jnp.minimum(marked / size, 1 - 1e-7))

    return sum_rows(of_unmarked, M, C - R) - R.sum() * jnp.log(size)


def _t_limits(inverse: Array, half_width: Array) -> Array:
    """For N, from an estimate of 1/N, which is closer to normal."""
    return 1 / jnp.stack([inverse + half_width, jnp.maximum(inverse - half_width, 0)])


def _gamma_limits(total: Array, variance: Array, step: Numbers, settings: Settings) -> Array:
    """The upper and the lower limit of the mean of a weighted sum of Poisson counts, to which one
    more event adds `step` (Fay and Feuer 1997). With weights of 1 they are the exact limits.
    """
    sides = jnp.array([1, -1], total.dtype)
    means = jnp.stack([total + step, jnp.where(total > 0, total, 1)])
    variances = jnp.stack([variance + step**2, jnp.where(total > 0, variance, 1)])
    levels = (1 + sides * settings.level) / 2
    most, least = (
        gamma_quantile(means**2 / variances, levels, sides * settings.z) * variances / means
    )
    return jnp.stack([most, jnp.where(total > 0, least, 0)])


def _schnabel_limits(samples: Samples, size: Array, settings: Settings) -> Array:
    M, C, R, known = samples
    if settings.interval == "poisson":
        return (C @ M) / _gamma_limits(R.sum(), R.sum(), 1, settings)

    def curve(unseen: Array) -> Array:
        return sum_rows(partial(_log_hypergeometric, N=known + unseen), M, C, R)

    return _profile_limits(curve, samples, size, settings)


class Schnabel(MarkedShare):
    """Schnabel's (1938) sum C M / sum R, with exact Poisson limits for sum R.

    Those are too wide once much of the population is marked or caught. The "profile" interval,
    from the hypergeometric likelihood of the samples, is then nearer its level.
    """

    name = "schnabel"
    intervals = ("poisson", "t", "profile")

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        M, C, R, known = samples = self.samples(data)
        total = R.sum()
        size = (C @ M) / total
        if settings.interval == "t":
            student = student_quantile(settings.level, samples.freedom, len(M))
            width = jnp.where(samples.freedom > 0, student, settings.z)
            ends = _t_limits(1 / size, width * jnp.sqrt(total) / (C @ M))
        else:
            ends = _schnabel_limits(samples, size, settings)
        return summarised(size, size**2 / total, known, settings, exists=total > 0, ends=ends)


class SchnabelModified(MarkedShare):
    """sum C M / (sum R + 1) (Chapman 1954), with exact Poisson limits for sum R."""

    name = "schnabel-modified"
    intervals = ("poisson", "profile")
    advice = Chapman.advice

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        M, C, R, known = samples = self.samples(data)
        total = R.sum()
        size = (C @ M) / (total + 1)
        ends = _schnabel_limits(samples, size, settings)
        variance = size**2 / (total + 1)
        return summarised(
            size, variance, known, settings, exists=C @ M > 0, ends=ends, no_recaptures=total == 0
        )


class Schumacher(MarkedShare):
    """Schumacher and Eschmeyer's (1943) sum C M^2 / sum R M.

    Their "t" interval trusts the scatter about the line, which can vanish by chance. The "gamma"
    interval takes R as Poisson, and widens only if the scatter is larger than that implies.
    """

    name = "schumacher"
    intervals = ("gamma", "t")
    advice = {
        Status.NO_ESTIMATE: "it needs a recapture, and two samples while marked "
        "animals were at large"
    }

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        M, C, R, known = samples = self.samples(data)
        inverse = (R @ M) / (C @ M**2)
        expected = inverse * C * M
        squares = (R - expected) ** 2 / samples.freedom
        if settings.interval == "t":
            sd = jnp.sqrt(jnp.where(C > 0, squares / C, 0).sum() / (C @ M**2))
            ends = _t_limits(
                inverse, student_quantile(settings.level, samples.freedom, len(M)) * sd
            )
        else:
            dispersion = jnp.maximum(jnp.where(expected > 0, squares / expected, 0).sum(), 1)
            variance = dispersion * (expected @ M**2)
            sd = jnp.sqrt(variance) / (C @ M**2)
            step = jnp.where(C > 0, M, 0).max()
            ends = (C @ M**2) / _gamma_limits(R @ M, variance, step, settings)
        exists = (R.sum() > 0) & (samples.freedom > 0)
        variance = (sd / inverse**2) ** 2
        return summarised(1 / inverse, variance, known, settings, exists=exists, ends=ends)


class DeLury(MarkedShare):
    """DeLury's (1951) weighting, iterated: the maximum of prod N^-R (1 - M / N)^(C - R)."""

    name = "delury"
    found_by = ("mle",)
    intervals = ("profile", "log-normal", "wald")

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        _, _, R, known = samples = self.samples(data)
        curve = partial(_log_binomial, samples)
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
    assumes = assumptions("t", NO_DEATHS)
    intervals = ("wald-above-seen", "wald")
    outside_marks = False
    timing = "order"
    accepts_losses = False

    def warnings(self, data: Data, estimates: Estimates) -> dict[str, Array]:
        return {}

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
