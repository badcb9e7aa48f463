"""Maximum likelihood for the closed models, with N continuous (Otis et al. 1978)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from crjax.inference.summary import Estimate, Settings, Summary, point_estimate
from crjax.models.closed import ClosedModel
from crjax.models.groups import Groups
from crjax.numerics.elementary import log, log1p
from crjax.numerics.loops import sum_rows
from crjax.numerics.search import bisect
from crjax.numerics.special import log_rising
from crjax.types.data import Counts, Data
from crjax.types.status import Status, first_failure, flag

FARTHEST = 30.0
"""log(unseen + 1) at which a search for N ends."""


def profile(groups: Groups, seen: Array, unseen: Array) -> Array:
    """The log likelihood at the best probabilities for this number unseen, less a constant."""
    size = seen + unseen

    def term(group: Groups) -> Array:
        misses = jnp.maximum(group.misses(unseen), 1e-30)
        return -group.caught * log((group.caught + misses) / size) - misses * log1p(
            group.caught / misses
        )

    recaptures = groups.caught.sum() - seen
    return log_rising(unseen + 1, seen, size) - recaptures * log(size) + sum_rows(term, groups)


def slope(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The derivative of an elementwise function."""
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def declines(counts: Counts) -> Array:
    """Seber and Whale's (1970) condition for a removal estimate to exist."""
    occasion = jnp.arange(1, counts.occasions + 1, dtype=counts.new.dtype)
    return ((counts.occasions + 1 - 2 * occasion) * counts.new).sum() > 0


def best_unseen(curve: Callable[[Array], Array], like: Array) -> Array:
    """Where a likelihood with one peak is highest, from 0 up."""
    zero = jnp.zeros_like(like)
    x = bisect(lambda x: slope(curve)(jnp.expm1(x)) > 0, zero, zero + FARTHEST, 46)
    return jnp.where(x < 1e-11, 0, jnp.expm1(x))


def best_whole(curve: Callable[[Array], Array], unseen: Array) -> Array:
    """The better of the two whole numbers around a peak."""
    below = jnp.floor(unseen)
    heights = curve(jnp.stack([below, below + 1]))
    return jnp.where(heights[1] > heights[0], below + 1, below)


def profile_interval(curve: Callable[[Array], Array], unseen: Array, z: Array) -> Array:
    """The numbers unseen at which the curve has dropped by z^2 / 2; shape (2,)."""
    floor, peak = curve(unseen) - z * z / 2, jnp.stack([log1p(unseen)] * 2)
    ends = jnp.array([0, FARTHEST], unseen.dtype)
    x = bisect(lambda x: curve(jnp.expm1(x)) > floor, peak, ends, 40)
    return jnp.where(x > FARTHEST - 1e-6, jnp.inf, jnp.where(x < 1e-9, 0, jnp.expm1(x)))


def normal_interval(kind: str, unseen: Array, sd: Array, z: Array) -> Array:
    """Numbers unseen, by "wald" or by "log-normal" (Burnham, in Chao 1987); shape (2,)."""
    if kind == "wald":
        return jnp.stack([unseen - z * sd, unseen + z * sd])
    factor = jnp.exp(z * jnp.sqrt(jnp.log1p((sd / unseen) ** 2)))
    # With nothing unseen the factor is undefined, and the normal upper limit stands in.
    ends = jnp.stack([unseen / factor, unseen * factor])
    return jnp.where(unseen > 0, ends, jnp.stack([0 * sd, z * sd]))


def size_estimate(seen: Array, unseen: Array, sd: Array, ends: Array) -> Estimate:
    return {"estimate": seen + unseen, "lower": seen + ends[0], "upper": seen + ends[1], "sd": sd}


@point_estimate.register
def _(model: ClosedModel, key: Array, data: Data, settings: Settings) -> Summary:
    counts = data.counts()
    groups, seen = model.groups(counts), counts.seen
    curve = lambda unseen: profile(groups, seen, unseen)
    unseen = best_unseen(curve, seen)
    information = -slope(slope(curve))(unseen)
    certain = jnp.any((groups.misses(unseen) == 0) & (groups.caught > 0))
    sd = jnp.where(certain, 0, jnp.where(information > 0, information**-0.5, jnp.inf))
    if settings.interval in (None, "profile"):
        ends = profile_interval(curve, unseen, settings.z)
    else:
        ends = normal_interval(settings.interval, unseen, sd, settings.z)

    exists = declines(counts) if model.responds_to_capture else groups.caught.sum() > seen
    estimates = {
        "N": size_estimate(seen, unseen, sd, ends) | {"mode": seen + best_whole(curve, unseen)},
        "p": {"estimate": model.shaped(groups.caught / (groups.caught + groups.misses(unseen)))},
    }
    if (recaptures := model.recaptures(counts)) is not None:
        again = recaptures[1]
        estimates["recapture"] = {
            "estimate": model.shaped(again.caught / (again.caught + again.missed))
        }
    status = first_failure(model.data_status(data), flag(~exists, Status.NO_ESTIMATE))
    return Summary(
        estimates, status, {"boundary": unseen == 0, "no_upper_limit": ends[1] == jnp.inf}
    )
