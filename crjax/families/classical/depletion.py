"""Regressions of the catch for each unit of effort (Seber 1982, chapter 7; Ricker 1975)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.families.closed.removal import Removal
from crjax.inference.checks.goodness import clearly_declines
from crjax.inference.designs.closed import EffortDesign
from crjax.inference.models.assumptions import assumptions
from crjax.inference.models.capabilities import Capabilities, Values
from crjax.inference.models.estimators import Estimator, summarised
from crjax.inference.summary import Estimates, Settings, Summary
from crjax.numerics.quantiles import student_quantile
from crjax.types.data import Counts, Data
from crjax.types.pytree import static
from crjax.types.status import Error, Status


class _Line(NamedTuple):
    """y = intercept - q x, by least squares."""

    intercept: Array
    q: Array
    mean_x: Array
    spread_x: Array
    """The sum of the squares of x about its mean."""
    scatter: Array
    """The variance about the line."""
    points: Array

    @classmethod
    def through(cls, x: Array, y: Array, used: Array) -> "_Line":
        points = used.sum().astype(x.dtype)
        mean_x, mean_y = x.mean(where=used), y.mean(where=used)
        x, y = jnp.where(used, x - mean_x, 0), jnp.where(used, y - mean_y, 0)
        q = -(x @ y) / (x @ x)
        scatter = ((y + q * x) ** 2).sum() / (points - 2)
        return cls(mean_y + q * mean_x, q, mean_x, x @ x, scatter, points)

    def variance_at(self, x: Array) -> Array:
        return self.scatter * (1 / self.points + (x - self.mean_x) ** 2 / self.spread_x)


class _Fit(NamedTuple):
    size: Array
    variance: Array
    line: _Line


class _Regression(Estimator):
    ricker: bool = static(default=False)
    intervals = ("t", "wald")
    assumes = assumptions("b", marks=False) + ", except with the effort"
    uses_effort = True
    timing = "order"

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            point_estimate=self.route(),
            implied_design=self._implied_design,
            warnings=self._warnings,
        )

    def _counts(self, data: Data) -> Counts:
        if data.occasions < 3:
            raise Error(f"{self.name} needs at least three catches; removal takes two")
        counts = data.counts()
        return Counts(
            counts.new, effort=1 + 0 * counts.new if counts.effort is None else counts.effort
        )

    def _so_far(self, values: Array) -> Array:
        """The total before each catch; in Ricker's variant, half-way through it."""
        return jnp.cumsum(values) - (values / 2 if self.ricker else values)

    def _fit(self, counts: Counts) -> _Fit:
        raise NotImplementedError

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        """Both intervals use Student's t; "wald" may fall below the number removed."""
        counts = self._counts(data)
        size, variance, line = self._fit(counts)
        sides = jnp.array([-1, 1], size.dtype)
        widths = sides * student_quantile(settings.level, line.points - 2, counts.occasions)
        exists = (line.q > 0) & (line.points > 2)
        ends = size + widths * jnp.sqrt(variance)
        summary = summarised(size, variance, counts.seen, settings, exists=exists, ends=ends)
        sd = jnp.sqrt(line.scatter / line.spread_x)
        lower, upper = line.q + widths * sd
        q = {"estimate": line.q, "lower": lower, "upper": upper, "sd": sd}
        return summary._replace(estimates=summary.estimates | {"q": q})

    def _implied_design(self, point: Values, data: Data) -> EffortDesign:
        N, counts = np.round(point["N"]), self._counts(data)
        return EffortDesign(N, Removal().at_size(counts, N)["q"], counts.effort)

    def _warnings(self, data: Data, estimates: Estimates) -> dict[str, Array]:
        """The lines hold only while each catch is a small share. Exact catches show the bias."""
        counts, found = self._counts(data), estimates["N"]
        p = Removal().at_size(counts, found["estimate"])["_p"]
        expected = found["estimate"] * p * jnp.append(1, jnp.cumprod(1 - p)[:-1])
        bias = self._fit(counts.replace(new=expected)).size - found["estimate"]
        return {"no_decline": ~clearly_declines(counts), "biased": abs(bias) > 0.6 * found["sd"]}


class Leslie(_Regression):
    """Leslie and Davis's (1939) line: catch / effort = q (N - the catch so far).

    Attributes:
        ricker: whether the catch so far includes half of the present one.
    """

    name = "leslie"
    advice = {Status.NO_ESTIMATE: "it needs three catches, with the catch per effort declining"}

    def _fit(self, counts: Counts) -> _Fit:
        line = _Line.through(
            self._so_far(counts.new), counts.new / counts.effort, counts.effort > 0
        )
        size = line.intercept / line.q
        return _Fit(size, line.variance_at(size) / line.q**2, line)


class DeLuryEffort(_Regression):
    """DeLury's (1947) line: log(catch / effort) = log(q N) - q (the effort so far).

    Attributes:
        ricker: whether the effort so far includes half of the present one.
    """

    name = "delury-effort"
    advice = {
        Status.NO_ESTIMATE: "it needs three catches, none of them 0, with the catch per effort "
        "declining. leslie and removal take a catch of 0"
    }

    def _fit(self, counts: Counts) -> _Fit:
        rates = jnp.log(counts.new / counts.effort)
        line = _Line.through(self._so_far(counts.effort), rates, counts.effort > 0)
        size = jnp.exp(line.intercept) / line.q
        return _Fit(size, size**2 * line.variance_at(1 / line.q), line)
