"""Maximum likelihood for one logistic model, with N continuous."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.families.logistic.posterior import LAST, Posterior
from crjax.inference.sizes.profile import normal_interval
from crjax.inference.summary import Estimate, Settings
from crjax.numerics.elementary import log1p
from crjax.numerics.loops import scan
from crjax.numerics.newton import newton_steps
from crjax.numerics.special import log_rising
from crjax.types.status import by_precision

STARTS = (0.0, -1.5, 1.5)
"""Of the logit of the share: the likelihood of two classes can have several peaks."""
_TRACE_OF_PRIOR = 1e-7
"""It settles what the likelihood leaves open, such as mu against the mean of the times."""
_POINTS, _STEPS = 9, 14
_ZOOMS = np.array([11, 8, 8])
"""For the peak, and for each end of the interval."""


class Maximum(NamedTuple):
    size: Estimate
    x: Array
    log_likelihood: Array
    exists: Array


class _Zoom(NamedTuple):
    """Ranges of log(unseen + 1), for the peak and then for the two ends of the interval."""

    low: Array
    high: Array
    top: Array
    place: Array
    x: Array


def maximum_likelihood(posterior: Posterior, start_count: int, settings: Settings) -> Maximum:
    """The profile likelihood of N, on grids that close in."""
    seen = posterior.table.seen
    starts = posterior.start(jnp.asarray(STARTS[:start_count], seen.dtype))
    # Beyond so many times the number seen, rounding errors outweigh the changes in the profile.
    highest = log1p(by_precision(seen.dtype, 1e3, 1e7) * seen)
    shares = jnp.linspace(0, 1, _POINTS, dtype=seen.dtype)

    def profile(places: Array) -> tuple[Array, Array]:
        unseen = jnp.expm1(places)

        def objective(x: Array) -> tuple[Array, Array]:
            # The ridge is so flat that a small error in the sum over z would move its peak.
            log_seen, log_missed = posterior.log_likelihood(x, refinement=2)
            given = log_seen + jnp.repeat(unseen, starts.shape[1])[None] * log_missed
            return given + _TRACE_OF_PRIOR * posterior.log_prior(x), log_missed

        shift = (jnp.log(2 * seen / (seen + unseen)) / posterior.scales.mu)[:, None]
        x = jnp.broadcast_to(starts[:, None], (len(starts), _POINTS, starts.shape[1]))
        x = x.at[-LAST].add(shift).reshape(len(starts), -1)
        peak = newton_steps(objective, x, _STEPS, _TRACE_OF_PRIOR)
        values = peak.value.reshape(_POINTS, -1)
        best = values.argmax(1) + starts.shape[1] * jnp.arange(_POINTS)
        return values.max(1) + log_rising(unseen + 1, seen), peak.x[:, best]

    def zoom(state: _Zoom, row: tuple[Array, Array]) -> tuple[_Zoom, Array]:
        goal, is_first = row
        low = jnp.where(is_first, jnp.where(goal == 2, state.place, 0), state.low)
        high = jnp.where(is_first, jnp.where(goal == 1, state.place, highest), state.high)
        places = low + (high - low) * shares
        values, xs = profile(places)
        best = values.argmax()
        inside = values > state.top - settings.z**2 / 2
        first_inside, last_inside = inside.argmax(), _POINTS - 1 - inside[::-1].argmax()
        left = jnp.stack([best - 1, first_inside - 1, last_inside])[goal]
        right = jnp.stack([best + 1, first_inside, last_inside + 1])[goal]
        low, high = places[jnp.clip(jnp.stack([left, right]), 0, _POINTS - 1)]
        improves = (goal == 0) & (values[best] >= state.top)
        state = _Zoom(
            low,
            high,
            top=jnp.where(improves, values[best], state.top),
            place=jnp.where(improves, places[best], state.place),
            x=jnp.where(improves, xs[:, best], state.x),
        )
        curvature = (values[:-2] - 2 * values[1:-1] + values[2:]) / (places[1] - places[0]) ** 2
        at_best = curvature[jnp.clip(best - 1, 0, _POINTS - 3)]
        return state, jnp.stack([(low + high) / 2, at_best, values[-1]])

    goals = np.repeat(np.arange(3), _ZOOMS)
    rows = jnp.asarray(goals), jnp.asarray(np.diff(goals, prepend=-1) > 0)
    zero = 0 * seen
    end, found = scan(zoom, _Zoom(zero, zero, zero - jnp.inf, zero, starts[:, 0]), rows)
    middles, curvatures, at_high_ends = found.T

    unseen = jnp.expm1(end.place)
    # A grid that is neither coarse nor so fine that rounding shows gives the curvature.
    information = -curvatures[4]
    sd = jnp.where(information > 0, (unseen + 1) * information**-0.5, jnp.inf)
    _, lower, upper = middles[np.cumsum(_ZOOMS) - 1]
    ends = jnp.stack(
        [jnp.expm1(lower), jnp.where(upper < highest - 1e-3, jnp.expm1(upper), jnp.inf)]
    )
    if settings.interval not in (None, "profile"):
        ends = normal_interval(str(settings.interval), unseen, sd, settings.z)
    lower, upper = seen + ends
    size = {"estimate": seen + unseen, "lower": lower, "upper": upper, "sd": sd}
    # The trace of the prior, and rounding, put a slight peak on a profile that never falls.
    falls = end.top - at_high_ends[0] > by_precision(seen.dtype, 1e-2, 1e-4) + 2e-8 * seen
    return Maximum(size, end.x, end.top, exists=falls & (end.place < highest - 1))
