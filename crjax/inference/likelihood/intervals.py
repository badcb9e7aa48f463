"""Wald and profile intervals around a maximum, for any estimand.

Each is found on the scale of the estimand's link, so it stays within the natural range. That of N
is u, and a derived quantity is taken as it is.
"""

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from crjax.inference.likelihood.maximum import Maximum, is_far_out, unseen_at
from crjax.inference.likelihood.parameters import Params
from crjax.inference.sizes.profile import normal_interval
from crjax.inference.summary import Estimate, Settings, Summary
from crjax.numerics.form import by_form, dot
from crjax.numerics.profiler import End, Profiled, profile_end
from crjax.types.status import Status, by_precision, first_failure, flag

INTERVALS = ("profile", "log-normal", "wald")
MOST_PROFILED = 60
"""With more coordinates than this, only N gets a profile interval, and the rest get Wald's."""
_RESTART = 5.0
_FARTHEST_IN_UNITS = 1e3


class _Linked(NamedTuple):
    """Each field has a value for each element of an estimand, on the scale of its link."""

    value: Array
    sd: Array
    unit: Array
    """How much it changes with a unit of y, away from any boundary."""
    is_open: Array
    """Whether it is on a boundary, or not identified."""
    step: Array
    """Its change in Newton's next step."""


def summary_of(maximum: Maximum, settings: Settings) -> Summary:
    """Of N, and of the other estimands that the settings want."""
    surface, optimum, *_ = maximum
    values = surface.estimands(optimum.x)
    names = [name for name in values if name == "N" or settings.wants(name)]
    linked = _linearised(maximum, names)
    profiled = [name for name in names if name == "N" or len(optimum.x) <= MOST_PROFILED]
    is_profile = settings.interval in (None, "profile") and profiled
    ends = _profiles(maximum, {n: linked[n] for n in profiled}, settings) if is_profile else {}

    estimates = {}
    for name in names:
        row = _of_size if name == "N" else _of_other
        estimates[name] = row(maximum, name, values[name], linked[name], ends.get(name), settings)

    def anywhere(column: str) -> Array:
        return jnp.array(
            [row[column].any() for row in estimates.values() if column in row], bool
        ).any()

    flags = {column: anywhere(column) for column in ("boundary", "not_identified", "no_interval")}
    higher = [((end.highest > optimum.value + 0.01) & ~end.is_open).any() for end in ends.values()]
    # A family's starts are meant to end at several maxima, so only one that they all miss is news.
    has_rivals = maximum.has_rivals & (surface.target.starts is None)
    flags["several_maxima"] = jnp.stack([has_rivals, *higher]).any()
    status = maximum.status
    if "N" in estimates:
        size = estimates["N"]
        flags["no_upper_limit"] = size["upper"] == jnp.inf
        flags["no_width"] = size["upper"] - size["lower"] < 1e-6 * size["upper"]
        status = first_failure(status, flag(jnp.isnan(size["upper"]), Status.LOOP_LIMIT))
    return Summary(estimates, status, flags, maximum.criteria())


def _on_link_scale(maximum: Maximum, names: Collection[str]) -> Callable[[Array], Params]:
    surface = maximum.surface

    def linked(y: Array) -> Params:
        found = surface.estimands(y) | surface.target.coordinates.on_link_scale(surface.x(y))
        return {name: y[-1] if name == "N" else found[name] for name in names}

    return linked


def _restarted(maximum: Maximum, y: Array) -> Array:
    return jnp.where(maximum.is_open, jnp.clip(y, -_RESTART, _RESTART), y)


def _linearised(maximum: Maximum, names: Collection[str]) -> dict[str, _Linked]:
    optimum, linked = maximum.optimum, _on_link_scale(maximum, names)
    points = jnp.stack([optimum.x, _restarted(maximum, optimum.x)])
    values, found = linked(optimum.x), {}
    for name, both in jax.vmap(jax.jacfwd(linked))(points).items():
        slopes, away = both.reshape(2, -1, len(optimum.x))
        size, unit = jnp.linalg.norm(slopes, axis=1), jnp.linalg.norm(away, axis=1)
        is_open = optimum.leaves_open(slopes, size) & (unit > 0)
        columns = jnp.sqrt(optimum.variances(slopes)), unit, is_open, dot(slopes, maximum.step)
        found[name] = _Linked(values[name], *(x.reshape(values[name].shape) for x in columns))
    return found


def _profiles(maximum: Maximum, linked: dict[str, _Linked], settings: Settings) -> dict[str, End]:
    """Each has the lower ends and then the upper ones, along its first axis."""
    surface = maximum.surface
    function = _on_link_scale(maximum, list(linked))
    # Only N tries them: any other estimand could change places with its mirror image.
    other_starts = surface.starts(settings.chains)[1:]

    def flat(by_name: Params) -> Array:
        return ravel_pytree(by_name)[0]

    def end(row: tuple[Array, ...]) -> End:
        signs, scale, farthest, is_size = row

        def signed(y: Array) -> Array:
            return jnp.where(signs != 0, signs * flat(function(y)), 0).sum()

        problem = Profiled(
            surface.log_likelihood,
            signed,
            scale,
            farthest,
            partial(_restarted, maximum),
            other_starts,
            is_size,
        )
        is_needed = maximum.status == Status.OK
        origin = maximum.outermost(jnp.where(is_size, signs.sum(), 0), settings.z)
        origin = origin._replace(converged=is_needed)
        found = profile_end(problem, origin, settings.z, surface.target.seen)
        return found._replace(value=signs.sum() * found.value)

    scales = flat({name: jnp.fmin(one.sd, one.unit) for name, one in linked.items()})
    units = flat({name: one.unit for name, one in linked.items()})
    scales = jnp.where(flat({n: one.is_open for n, one in linked.items()}), units, scales)
    low, high = (
        flat({name: _limits(maximum, name, one)[side] for name, one in linked.items()})
        for side in (0, 1)
    )
    are_sizes = flat({name: jnp.full(one.value.shape, name == "N") for name, one in linked.items()})
    each = jnp.eye(len(scales), dtype=scales.dtype)
    rows = (
        jnp.vstack([-each, each]),
        jnp.tile(scales, 2),
        jnp.concatenate([-low, high]),
        jnp.tile(are_sizes, 2),
    )
    ends = by_form(lambda: jax.lax.map(end, rows), lambda: jax.vmap(end)(rows))

    found, start = {}, 0
    for name in sorted(linked):
        shape = linked[name].value.shape
        places = start + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        found[name] = End(*(column.reshape(2, -1)[:, places] for column in ends))
        start += places.size
    return found


def _limits(maximum: Maximum, name: str, linked: _Linked) -> tuple[Array, Array]:
    """How far the search for each end may go."""
    value = linked.value
    block = maximum.surface.target.coordinates.blocks.get(name)
    if name == "N":
        return jnp.zeros_like(value), maximum.surface.farthest
    if block is None or block.parameter.link == "identity":
        reach = _FARTHEST_IN_UNITS * linked.unit
        return value - reach, value + reach
    reach = jnp.full_like(value, by_precision(value.dtype, 10, 14))
    centre = _at_origin(maximum, name) if block.parameter.link == "log" else 0 * value
    centre = jnp.where(linked.is_open, centre, value)
    return centre - reach, centre + reach


def _at_origin(maximum: Maximum, name: str) -> Array:
    surface = maximum.surface
    return surface.target.coordinates.on_link_scale(surface.origin)[name]


def _of_size(
    maximum: Maximum, name: str, N: Array, u: _Linked, ends: End | None, settings: Settings
) -> Estimate:
    seen = maximum.surface.target.seen
    on_boundary = N - seen < by_precision(N.dtype, 1e-3, 1e-8)
    unseen = jnp.where(on_boundary, 0, N - seen)
    sd = 2 * jnp.sqrt(unseen * (unseen + 1)) * u.sd
    if ends is None:
        lower, upper = normal_interval(str(settings.interval), unseen, sd, settings.z)
    else:
        limits = jnp.array([0, jnp.inf], N.dtype)
        found = jnp.where(ends.is_open, limits, unseen_at(jnp.maximum(ends.value, 0)))
        lower, upper = jnp.where(ends.found.all(), found, jnp.nan)
    row = {"estimate": seen + unseen, "lower": seen + lower, "upper": seen + upper, "sd": sd}
    return row | {"boundary": on_boundary, "not_identified": u.is_open}


def _of_other(
    maximum: Maximum, name: str, value: Array, linked: _Linked, ends: End | None, settings: Settings
) -> Estimate:
    surface = maximum.surface
    block = surface.target.coordinates.blocks.get(name)
    sides = jnp.stack([-jnp.ones_like(value), jnp.ones_like(value)])
    if block is None:
        natural, slope = (lambda x: x), jnp.ones_like(value)
        # At a boundary it has all but stopped changing, so its SD is modest.
        on_boundary = linked.is_open & (linked.sd < 30 * linked.unit)
    else:
        natural = block.from_link
        _, slope = jax.jvp(natural, (linked.value,), (jnp.ones_like(value),))
        distance = (linked.value - _at_origin(maximum, name)) / linked.unit
        on_boundary = linked.is_open & is_far_out(distance, linked.step / linked.unit)
        value = jnp.where(on_boundary, natural(jnp.sign(distance) * jnp.inf), value)

    if ends is None:
        reach = jnp.where(linked.is_open, jnp.nan, settings.z * linked.sd)
        found = linked.value[None] + sides * reach[None]
    else:
        # A derived quantity that stopped short of the farthest aim has reached its own limit.
        travelled = abs(ends.value - linked.value[None]) / linked.unit[None]
        is_endless = ends.is_open & ((travelled > _FARTHEST_IN_UNITS / 2) | (block is not None))
        found = jnp.where(is_endless, sides * jnp.inf, jnp.where(ends.found, ends.value, jnp.nan))
    is_flat = linked.unit == 0
    lower, upper = jnp.where(is_flat[None], jnp.nan, natural(found))
    not_identified = linked.is_open & ~on_boundary
    return {
        "estimate": jnp.where(not_identified, jnp.nan, value),
        "lower": lower,
        "upper": upper,
        "sd": jnp.where(linked.is_open | is_flat, jnp.nan, slope * linked.sd),
        "no_interval": ~linked.is_open & (jnp.isnan(lower) | jnp.isnan(upper)),
        "boundary": on_boundary,
        "not_identified": not_identified,
    }
