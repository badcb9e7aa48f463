"""What the classical estimators share."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from crjax.inference.likelihood import normal_interval
from crjax.inference.summary import Settings, Summary, point_estimate
from crjax.models.base import Model
from crjax.types.data import Data
from crjax.types.pytree import static
from crjax.types.status import Error, Status, first_failure, flag


class Estimator(Model):
    """A method with a point estimate and an interval, but no posterior."""

    intervals: ClassVar[tuple[str, ...]] = ("log-normal", "wald")

    @property
    def methods(self) -> tuple[str, ...]:
        return ("moments",)

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        raise NotImplementedError


@point_estimate.register
def _(model: Estimator, key: Array, data: Data, settings: Settings) -> Summary:
    summary = model.estimate(key, data, settings)
    return summary._replace(status=first_failure(model.status(data), summary.status))


def summarised(
    size: Array,
    variance: Array,
    seen: Array,
    exists: Array | bool,
    settings: Settings,
    ends: Array | None = None,
    **flags: Array,
) -> Summary:
    """Nothing falls below the number seen, except a Wald interval that was asked for by name."""
    sd, unseen = jnp.sqrt(jnp.maximum(variance, 0)), jnp.maximum(size - seen, 0)
    if ends is None:
        ends = seen + normal_interval(settings.interval or "log-normal", unseen, sd, settings.z)
    lower = ends[0] if settings.interval == "wald" else jnp.maximum(ends[0], seen)
    upper = jnp.maximum(ends[1], seen)
    estimate = {"estimate": seen + unseen, "lower": lower, "upper": upper, "sd": sd}
    flags |= {"boundary": jnp.any(size <= seen), "no_upper_limit": jnp.any(upper == jnp.inf)}
    return Summary({"N": estimate}, flag(~jnp.asarray(exists), Status.NO_ESTIMATE), flags)


class OwnEstimator(Estimator):
    """A user's function `(key, data) -> (estimate, lower, upper)`."""

    function: Callable[..., Any] = static()
    name, intervals = "your own", ()

    def status(self, data: Data) -> Array:
        return flag(False, Status.OK)

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        found = self.function(key, data)
        if not isinstance(found, tuple | list) or len(found) != 3:
            raise Error("an estimator must return (estimate, lower, upper); NaN means no estimate")
        values = jnp.broadcast_arrays(*(jnp.asarray(x).astype(float) for x in found))
        estimate = dict(zip(("estimate", "lower", "upper"), values, strict=True))
        return Summary({"N": estimate}, flag(jnp.isnan(values[0]).all(), Status.NO_ESTIMATE), {})
