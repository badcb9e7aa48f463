"""Priors on capture probabilities and on the size of the population."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.types.pytree import Numbers, Pytree, Rules, is_finite
from crjax.types.status import Error


class Prior(Pytree):
    """A prior whose parameters are traced."""

    def is_valid(self) -> Array:
        return jnp.stack([jnp.all(holds) for holds in self.rules().values()]).all()


def _positive(value: Numbers) -> Numbers:
    return (value > 0) & is_finite(value)


class Beta(Prior):
    """Density p^(a-1) (1-p)^(b-1). Each parameter is a scalar or has shape (occasions,).

    `a = 0` is the improper limit under which an occasion without captures has p = 0.
    """

    a: Numbers
    b: Numbers

    def rules(self) -> Rules:
        return {
            "a must be finite and at least 0": (self.a >= 0) & is_finite(self.a),
            "b must be finite and above 0": _positive(self.b),
        }

    @classmethod
    def from_mean(cls, mean: float, cv: float) -> "Beta":
        """The Beta with this mean and coefficient of variation; both scalars."""
        if not (0 < mean < 1 and 0 < cv < math.sqrt((1 - mean) / mean)):
            raise Error("a Beta needs a mean between 0 and 1, and 0 < cv < sqrt((1 - mean) / mean)")
        total = (1 - mean) / (mean * cv**2) - 1
        return cls(mean * total, (1 - mean) * total)

    @classmethod
    def from_fractions(cls, fractions: Numbers) -> "Beta":
        """The Beta with the mean and sample variance of observed fractions, shape (fractions,)."""
        values = np.asarray(fractions, float)
        if values.size < 2 or not np.all((values >= 0) & (values <= 1)) or np.ptp(values) == 0:
            raise Error("a moment fit needs two or more different fractions between 0 and 1")
        return cls.from_mean(float(values.mean()), float(values.std(ddof=1) / values.mean()))

    @classmethod
    def from_quantiles(
        cls, lower: float, upper: float, at: tuple[float, float] = (0.025, 0.975)
    ) -> "Beta":
        """The Beta whose cdf has the values `at` at `lower` and `upper`; all scalars."""
        from scipy.optimize import brentq
        from scipy.special import betainc

        at_lower, at_upper = at
        if not (0 < lower < upper < 1 and 0 < at_lower < at_upper < 1):
            raise Error("two quantiles and their probabilities must each rise, between 0 and 1")

        def b_for(a: float) -> float:
            return math.exp(brentq(lambda x: betainc(a, math.exp(x), lower) - at_lower, -80, 80))

        def gap(log_a: float) -> float:
            a = math.exp(log_a)
            return betainc(a, b_for(a), upper) - at_upper

        try:
            a = math.exp(brentq(gap, -12, 25))
        except ValueError:
            raise Error(f"found no Beta with the quantiles {lower} and {upper}") from None
        return cls(a, b_for(a))


class LogitNormal(Prior):
    """logit p is normal. Each parameter is a scalar or has shape (occasions,)."""

    mu: Numbers
    sigma: Numbers

    def rules(self) -> Rules:
        return {
            "mu must be finite": is_finite(self.mu),
            "sigma must be above 0": _positive(self.sigma),
        }


class HierBeta(Prior):
    """Each p is Beta(a, b), and (a, b) has the density exp(-rate (a + b)); `rate` is a scalar.

    The rate must be well below p / 10, or it holds b down and N with it. But a small rate also
    pools almost completely. So by default it is 1e-6 over occasions, where that is harmless, and
    over strata a prior on the variation of p takes its place; docs/choosing.md gives it.
    """

    rate: Numbers = None

    def rules(self) -> Rules:
        return {
            "the rate must be above 0. With a flat prior on (a, b) the posterior is improper for "
            "any data, because the likelihood levels off as a + b grows": self.rate is None
            or _positive(self.rate)
        }


class HierLogitNormal(Prior):
    """Each logit p is normal(mu, sigma), and mu is normal(eta, tau). All are scalars.

    Give `sigma`, or give `sigma_scale` to leave it unknown, with a half-normal prior of that scale.
    """

    eta: Numbers
    tau: Numbers
    sigma: Numbers = None
    _: dataclasses.KW_ONLY
    sigma_scale: Numbers = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.sigma is None) == (self.sigma_scale is None):
            raise Error("HierLogitNormal needs either sigma or sigma_scale")

    def rules(self) -> Rules:
        sigma = self.sigma_scale if self.sigma is None else self.sigma
        positive = _positive(self.tau) & _positive(sigma)
        return {
            "eta must be finite": is_finite(self.eta),
            "tau and sigma must be above 0": positive,
        }


CapturePrior = Beta | LogitNormal | HierBeta | HierLogitNormal


class Bounded(Prior):
    """A prior that is cut off above `max`, and above `max_unseen` more than the number seen."""

    _: dataclasses.KW_ONLY
    max: Numbers = math.inf
    max_unseen: Numbers = math.inf

    def room(self, seen: Array) -> Array:
        """The most animals that can have been missed."""
        return jnp.floor(jnp.minimum(self.max - seen, self.max_unseen))

    def rules(self) -> Rules:
        return {
            "max must be at least 1": self.max >= 1,
            "max_unseen must be at least 0": self.max_unseen >= 0,
        }


class SizePrior(Bounded):
    """A prior on one size N."""


class Growth(Bounded):
    """For births only: 1/N on the first size, and exponential log growth between occasions.

    Its mean is 1/8, 1/2, 2 or 8 times `typical`, as the data decide. The optional bounds `max` and
    `max_unseen` are on the last size. All are scalars.
    """

    typical: Numbers = 0.1

    def rules(self) -> Rules:
        usable = (self.typical >= 0.01) & (self.typical <= 1)
        return super().rules() | {"the typical growth must lie between 0.01 and 1": usable}


class Flat(SizePrior):
    """Every N equally likely, up to the optional scalar bounds `max` and `max_unseen`."""


class PowerLaw(SizePrior):
    """Weight 1 / N^delta, up to the optional bounds `max` and `max_unseen`; all scalars."""

    delta: Numbers = 1.0

    def rules(self) -> Rules:
        usable = (self.delta >= 0) & is_finite(self.delta)
        return super().rules() | {"delta must be finite and at least 0": usable}


class Poisson(SizePrior):
    """N is Poisson with this mean, up to the optional bounds `max` and `max_unseen`; scalars."""

    mean: Numbers

    def rules(self) -> Rules:
        return super().rules() | {"the mean must be finite and above 0": _positive(self.mean)}


class Tabulated(Prior):
    """A prior on listed sizes alone, for the sequential model.

    Attributes:
        sizes: rising whole numbers, shape (points,).
        weights: their probabilities, to any scale, shape (points,); by default all equal.
        tail_exponent: the s for which they would go on as N^-s; it decides only the warnings.
    """

    sizes: Numbers
    weights: Numbers = None
    _: dataclasses.KW_ONLY
    tail_exponent: Numbers = 0.0

    @classmethod
    def grid(cls, low: float, high: float, points: float) -> "Tabulated":
        """Equal weights on evenly spaced sizes, each rounded to a whole number."""
        most_points = min(high - low + 1, 1e6)
        if not (1 <= low < high < math.inf and points % 1 == 0 and 2 <= points <= most_points):
            raise Error(
                "a grid needs 1 <= LOW < HIGH, and from 2 to a million POINTS, at least 1 apart"
            )
        return cls(np.floor(np.linspace(low, high, int(points)) + 0.5))

    def rules(self) -> Rules:
        sizes = self.sizes
        weights = sizes if self.weights is None else self.weights
        if sizes.ndim != 1 or weights.shape != sizes.shape:
            return {"sizes and weights must be lists of one length": False}
        usable = (weights >= 0) & _positive(weights.sum())
        return {
            "sizes must be whole numbers from 1": (sizes >= 1) & (sizes % 1 == 0),
            "sizes must rise": sizes[1:] > sizes[:-1],
            "weights must be finite, at least 0 and not all 0": usable,
        }
