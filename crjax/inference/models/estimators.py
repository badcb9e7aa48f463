"""What the methods without a posterior share."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from crjax.inference.models.capabilities import Capabilities, PointEstimate
from crjax.inference.models.model import Model
from crjax.inference.sizes.profile import normal_interval
from crjax.inference.summary import Settings, Summary
from crjax.types.data import Data
from crjax.types.status import Status, first_failure, flag

ROUGH = (
    "This estimator's bias does not shrink as N grows, so its interval often misses. `crjax fit` "
    "without --model allows for heterogeneity, and covers."
)


class Estimator(Model):
    """A method with a point estimate and an interval, but no posterior."""

    found_by: ClassVar[tuple[str, ...]] = ("moments",)
    intervals: ClassVar[tuple[str, ...]] = ("log-normal", "wald")

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(point_estimate=self.route())

    def route(self) -> PointEstimate:
        def checked(key: Array, data: Data, settings: Settings) -> Summary:
            summary = self.estimate(key, data, settings)
            return summary._replace(status=first_failure(self.status(data), summary.status))

        return PointEstimate(checked, self.found_by, self.intervals)

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        raise NotImplementedError


def summarised(
    size: Array,
    variance: Array,
    seen: Array,
    settings: Settings,
    *,
    exists: Array | bool = True,
    ends: Array | None = None,
    **flags: Array,
) -> Summary:
    """Nothing falls below the number seen, except a Wald interval that was asked for by name."""
    sd = jnp.sqrt(jnp.maximum(variance, 0))
    unseen = jnp.maximum(size - seen, 0)
    if ends is None:
        ends = seen + normal_interval(settings.interval or "log-normal", unseen, sd, settings.z)
    lower, upper = ends
    if settings.interval != "wald":
        lower = jnp.maximum(lower, seen)
    upper = jnp.maximum(upper, seen)
    estimate = {"estimate": seen + unseen, "lower": lower, "upper": upper, "sd": sd}
    flags |= {
        "boundary": jnp.any(size <= seen),
        "no_upper_limit": jnp.any(upper == jnp.inf),
        "no_width": jnp.any(upper - lower < 1e-6 * upper),
    }
    return Summary({"N": estimate}, flag(~jnp.asarray(exists), Status.NO_ESTIMATE), flags)
