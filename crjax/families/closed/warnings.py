"""Do the data limit N, do they outweigh the prior, and do they reject a model of like animals?"""

import jax.numpy as jnp
from jax import Array

from crjax.inference.checks import goodness
from crjax.inference.checks.captures import Captures
from crjax.inference.models.effects import Effects
from crjax.inference.summary import Estimate
from crjax.types.data import Counts, Data, is_timed, sum_before
from crjax.types.priors import Beta


def of_model(
    effects: Effects, data: Data, size: Estimate, with_recaptures: bool
) -> dict[str, Array]:
    counts = data.counts().replace(effort=None)
    if not with_recaptures:
        data = counts = Counts(counts.new)
    poor = _rejected(effects, data, size["estimate"])
    return {"prior_matters": ~limits_size(effects, counts), "poor_fit": poor}


def limits_size(effects: Effects, counts: Counts) -> Array:
    """Whether the likelihood has fallen, as N grows without end, by more than a 95% interval's."""
    if not effects.behaviour:
        return counts.recaptured.sum() > 0
    return goodness.clearly_declines(counts) & (not effects.time)


def is_pulled_down(prior: Beta, counts: Counts, size: Estimate) -> Array:
    """Under Mt, a Beta(a, b) counts as `a` recaptures on every occasion, however vague it looks.

    Its log density falls with log N at the rate sum(a - (b - 1) p / (1 - p)). That rate times the
    SD of log N is about the number of SDs by which it moves the estimate.
    """
    odds = counts.caught / jnp.maximum(size["estimate"] - counts.caught, 1)
    rate = (prior.a - (prior.b - 1) * odds).sum()
    sd = jnp.log(size["upper"] / size["lower"]) / 4
    is_vague = jnp.all((prior.a <= 1) & (prior.b <= 1))
    return is_vague & (rate * sd > 0.6)


def likeliest_captures(effects: Effects, counts: Counts, N: Array) -> Captures:
    """Given N."""
    groups = effects.groups(counts)
    trials = groups.caught + groups.misses(N - counts.seen)
    first = again = jnp.broadcast_to(groups.caught / jnp.maximum(trials, 1), counts.new.shape)
    if effects.behaviour and counts.recaptured is not None and counts.occasions > 1:
        caught, _, missed = effects.recapture_groups(counts)
        again = first.at[1:].set(caught / jnp.maximum(caught + missed, 1))
    return Captures(jnp.ones(1, first.dtype), first[None], again[None])


def _rejected(effects: Effects, data: Data, N: Array) -> Array:
    counts = data.counts()
    captures = likeliest_captures(effects, counts, N)
    _, (first,), (again,) = captures
    waiting = N - sum_before(counts.new)
    misfit = goodness.of_trials(counts.new, waiting, first)
    misfit = misfit.less(1 + len(effects.groups(counts).caught))
    if counts.recaptured is not None and counts.occasions > 1:
        misfit = misfit.plus(goodness.of_trials(counts.recaptured, counts.at_large, again))
        if effects.behaviour:
            misfit = misfit.less(len(effects.recapture_groups(counts).caught))
    by_times = goodness.chances_by_times(captures)
    # Mtb has a parameter for every count.
    testable = is_timed(data) and not (effects.time and effects.behaviour)
    by_occasion = misfit.rejects & (misfit.freedom > 0) if testable else False
    return by_occasion | goodness.rejects_frequencies(by_times, data)
