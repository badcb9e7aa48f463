"""What each prior on the capture probabilities means for one group, and for its hyperparameters.

A law is the prior of one probability given the hyperparameters: a `Beta` or a `LogitNormal`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from crjax.models import groups as grouped
from crjax.models.groups import Groups
from crjax.numerics.elementary import log, softplus
from crjax.numerics.special import log_rising
from crjax.types.priors import Beta, HierBeta, HierLogitNormal, LogitNormal
from crjax.updates.bits import Stream
from crjax.updates.slice import slice_start, slice_update

Law = Beta | LogitNormal


def locate(law: Law, group: Groups, unseen: Array) -> tuple[Array, Array]:
    """Roughly the centre and spread of logit p given N. Errors here cost only efficiency."""
    if isinstance(law, Beta):
        return grouped.locate(law, group, unseen)
    hits, misses = group.caught, group.misses(unseen)
    trials, firmness = hits + misses, 1 / law.sigma**2
    weight = (hits + 0.5) * (misses + 0.5) / (trials + 1)
    centre = (weight * log((hits + 0.5) / (misses + 0.5)) + firmness * law.mu) / (weight + firmness)
    for _ in range(2):
        p = 1 / (1 + jnp.exp(-centre))
        curvature = trials * p * (1 - p) + firmness
        centre += jnp.clip((hits - trials * p - firmness * (centre - law.mu)) / curvature, -2, 2)
    return centre, jax.lax.rsqrt(curvature)


def log_joint(law: Law, group: Groups, unseen: Array, logit: Array) -> Array:
    """The log of prior times likelihood as a density of logit p, less the prior's constant."""
    if isinstance(law, Beta):
        return grouped.log_joint(law, group, unseen, logit)
    hits, misses = group.caught, group.misses(unseen)
    likelihood = jnp.where(logit < 0, hits, -misses) * logit - (hits + misses) * softplus(
        -abs(logit)
    )
    return likelihood - 0.5 * ((logit - law.mu) / law.sigma) ** 2


def refresh(bits: Stream, law: Law, group: Groups, unseen: Array, logit: Array) -> Array:
    """Update logit p given N."""
    if isinstance(law, Beta):
        return grouped.refresh(bits, law, group, unseen, logit)
    centre, spread = locate(law, group, unseen)
    state = slice_start(logit, 2 * spread)._replace(centre=centre)
    return slice_update(bits, state, lambda x: log_joint(law, group, unseen, x), tries=3)[0].value


class Hierarchy(NamedTuple):
    """A prior at one value of its hyperparameters: a level, and a concentration."""

    law: Law
    log_prior: Array
    log_constant: Array
    """What `log_joint` leaves out, for each group."""


def is_hierarchical(prior: Any) -> bool:
    return isinstance(prior, HierBeta | HierLogitNormal)


def varies_in_spread(prior: Any) -> bool:
    return isinstance(prior, HierBeta) or (is_hierarchical(prior) and prior.sigma is None)


def hierarchy(prior: HierBeta | HierLogitNormal, level: Array, spread: Array) -> Hierarchy:
    """`level` is log(a / b) or mu; `spread` is log a or log sigma.

    As N grows along the ridge, p's coefficient of variation stays, so only the level must follow.
    """
    if isinstance(prior, HierBeta):
        a, b = jnp.exp(spread), jnp.exp(spread - level)
        penalty = prior.rate * (a + b)
        # Further out the prior has no mass to speak of, and rounding errors could outweigh it.
        log_prior = jnp.where(penalty < 1000, 2 * spread - level - penalty, -jnp.inf)
        return Hierarchy(Beta(a, b), log_prior, log_rising(b, a) - gammaln(a))
    log_prior = -0.5 * ((level - prior.eta) / prior.tau) ** 2
    if prior.sigma is not None:
        return Hierarchy(LogitNormal(level, prior.sigma), log_prior, jnp.zeros_like(level))
    sigma = jnp.exp(spread)
    log_prior += spread - 0.5 * (sigma / prior.sigma_scale) ** 2
    return Hierarchy(LogitNormal(level, sigma), log_prior, -spread)


def recorded(prior: Any, level: Array, spread: Array) -> dict[str, Array]:
    """The hyperparameters under their own names."""
    if not is_hierarchical(prior):
        return {}
    known = vars(hierarchy(prior, level, spread).law)
    return known if varies_in_spread(prior) else {"mu": level}


def hyperparameters(prior: Any, hyper: Array, values: dict[str, Array]) -> Array:
    """The level and the spread, changed to agree with those `values` that `recorded` names."""
    named = recorded(prior, *hyper) | values
    level, spread = hyper
    if isinstance(prior, HierBeta):
        level, spread = jnp.log(named["a"] / named["b"]), jnp.log(named["a"])
    elif isinstance(prior, HierLogitNormal):
        level = named["mu"]
        spread = jnp.log(named["sigma"]) if "sigma" in named else spread
    return jnp.stack([level, spread])


def tail_exponents(prior: Any, rest: Array, sampled: Array, bounded: Array) -> Array:
    """The tail exponent of each stratum's size; docs/models.md derives them.

    `rest` is recaptures plus delta, `sampled` marks the groups, shape (strata, groups), and a
    fixed law has a value for each of those.
    """
    if isinstance(prior, Beta):
        return rest + jnp.where(sampled, prior.a, 0).sum(1)
    if isinstance(prior, HierBeta):
        # A power of log N divides the tail, which tips every borderline case into convergence.
        return rest * (1 + 1e-6)
    if not varies_in_spread(prior):
        return rest + jnp.inf
    groups = sampled.sum(1).astype(rest.dtype)
    pull = jnp.where(bounded, 0, jnp.minimum(rest - 1, 0) ** 2 / groups)
    left = 1 / prior.sigma_scale**2 - (pull.sum() - pull)
    return jnp.where(left > 0, rest + jnp.sqrt(groups * abs(left)), 0)


def sharpness(prior: Any) -> Array | float:
    """The prior's worth in captures, with which the rounding errors of a log density grow."""
    if isinstance(prior, Beta):
        return jnp.sum(prior.a)
    return 0.5 / prior.rate if isinstance(prior, HierBeta) else 0.0
