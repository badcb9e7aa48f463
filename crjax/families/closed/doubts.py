"""Do the data limit N, and do they reject a model of like animals?"""

import jax.numpy as jnp
from jax import Array

from crjax.families.closed.likelihood import Effects
from crjax.inference import goodness
from crjax.inference.captures import Captures
from crjax.inference.summary import Estimate
from crjax.types.data import Counts, Data


def of_model(
    effects: Effects, data: Data, size: Estimate, with_recaptures: bool
) -> dict[str, Array]:
    counts = data.counts()
    if not with_recaptures:
        data = counts = Counts(counts.new)
    poor = _rejected(effects, data, size["estimate"])
    return {"prior_matters": ~limits_size(effects, counts), "poor_fit": poor}


def limits_size(effects: Effects, counts: Counts) -> Array:
    """Whether the likelihood has fallen, as N grows without end, by more than a 95% interval's."""
    if not effects.behaviour:
        return counts.recaptured.sum() > 0
    return goodness.clearly_declines(counts) & (not effects.time)


def _rejected(effects: Effects, data: Data, N: Array) -> Array:
    """At the estimate of N, with the likeliest probabilities given it."""
    counts = data.counts()
    groups = effects.groups(counts)
    trials = groups.caught + groups.misses(N - counts.seen)
    first = again = jnp.broadcast_to(groups.caught / jnp.maximum(trials, 1), counts.new.shape)
    waiting = N - jnp.cumsum(counts.new) + counts.new
    misfit = goodness.of_trials(counts.new, waiting, first).less(1 + len(trials))
    if counts.recaptured is not None and counts.occasions > 1:
        if effects.behaviour:
            caught, _, missed = effects.recapture_groups(counts)
            again = first.at[1:].set(caught / jnp.maximum(caught + missed, 1))
            misfit = misfit.less(len(caught))
        misfit = misfit.plus(goodness.of_trials(counts.recaptured, counts.at_large, again))
    captures = Captures(jnp.ones(1, first.dtype), first[None], again[None])
    by_times = goodness.chances_by_times(captures)
    return (misfit.rejects & (misfit.freedom > 0)) | goodness.rejects_frequencies(by_times, data)
