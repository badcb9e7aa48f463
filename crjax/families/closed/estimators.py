"""Maximum likelihood, with N continuous (Otis et al. 1978)."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from crjax.families.closed.likelihood import Effects, Recaptures, profile
from crjax.inference.profile import (
    best_unseen,
    best_whole,
    normal_interval,
    profile_interval,
    slope,
)
from crjax.inference.summary import Settings, Summary
from crjax.types.data import Counts
from crjax.types.status import Status, flag

INTERVALS = ("profile", "log-normal", "wald")


def declines(counts: Counts) -> Array:
    """A removal estimate exists if sum_j (t + 1 - 2 j) new_j > 0 (Seber and Whale 1970)."""
    occasion = jnp.arange(1, counts.occasions + 1, dtype=counts.new.dtype)
    return ((counts.occasions + 1 - 2 * occasion) * counts.new).sum() > 0


def maximum_likelihood(
    effects: Effects, counts: Counts, recaptures: Recaptures | None, settings: Settings
) -> Summary:
    """The peak of the profile likelihood of N. Its SD is from the curvature there."""
    groups, seen = effects.groups(counts), counts.seen
    curve = partial(profile, groups, seen)
    unseen = best_unseen(curve, seen)

    information = -slope(slope(curve))(unseen)
    sd = jnp.where(information > 0, information**-0.5, jnp.inf)
    all_caught = jnp.any((groups.misses(unseen) == 0) & (groups.caught > 0))
    sd = jnp.where(all_caught, 0, sd)
    if settings.interval is None or settings.interval == "profile":
        lower, upper = profile_interval(curve, unseen, settings.z)
    else:
        lower, upper = normal_interval(settings.interval, unseen, sd, settings.z)

    estimates = {
        "N": {
            "estimate": seen + unseen,
            "lower": seen + lower,
            "upper": seen + upper,
            "sd": sd,
            "mode": seen + best_whole(curve, unseen),
        },
        "p": {"estimate": effects.shaped(groups.caught / (groups.caught + groups.misses(unseen)))},
    }
    if recaptures:
        caught, _, missed = recaptures.groups
        estimates["recapture"] = {"estimate": effects.shaped(caught / (caught + missed))}

    exists = declines(counts) if effects.behaviour else groups.caught.sum() > seen
    flags = {"boundary": unseen == 0, "no_upper_limit": upper == jnp.inf}
    return Summary(estimates, flag(~exists, Status.NO_ESTIMATE), flags)
