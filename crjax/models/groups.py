"""Groups of capture trials that share a probability, and what each prior does with one group.

A group's likelihood is p^caught (1 - p)^(repeats * unseen + missed).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.numerics.elementary import log, softplus
from crjax.numerics.special import log_rising
from crjax.numerics.tracing import traced_once
from crjax.types.priors import Beta
from crjax.types.pytree import cast
from crjax.types.status import Error
from crjax.updates import trials
from crjax.updates.bits import Stream


class Groups(NamedTuple):
    """Counts of shape (groups,), or the scalars of one group."""

    caught: Array
    repeats: Array
    """Trials of each animal that was never caught."""
    missed: Array
    """Trials in which an animal that was seen at some time escaped."""

    def misses(self, unseen: Array) -> Array:
        return self.repeats * unseen + self.missed

    def pooled(self) -> "Groups":
        """One group that holds all these trials."""
        return Groups(*(counts.sum(keepdims=True) for counts in self))


def per_group(prior: Any, groups: Groups) -> Any:
    """The prior with one value of each parameter for each group."""
    shape = groups.caught.shape

    def spread(parameter: Array) -> Array:
        if parameter.shape not in ((), (1,), shape):
            raise Error(
                f"the prior has {parameter.size} values of a parameter, but the model has "
                f"{shape[0]} such {'probability' if shape == (1,) else 'probabilities'}"
            )
        return jnp.broadcast_to(parameter, shape)

    return jax.tree.map(spread, cast(prior, groups.caught.dtype))


def posterior(law: Beta, group: Groups, unseen: Array) -> tuple[Array, Array]:
    """The parameters of p's Beta distribution given N."""
    return law.a + group.caught, law.b + group.misses(unseen)


def log_marginal(law: Beta, group: Groups, unseen: Array, size: Array) -> Array:
    """The log likelihood with p integrated out, times N^(a + caught), less a constant."""
    a, b = posterior(law, group, unseen)
    return -log_rising(b, a, size * group.repeats)


@traced_once
def locate(law: Beta, group: Groups, unseen: Array) -> tuple[Array, Array]:
    """Roughly the centre and spread of logit p given N. Errors here cost only efficiency."""
    a, b = posterior(law, group, unseen)
    a = jnp.where(a > 0, a, 1)
    # The digamma and trigamma functions, to a few per cent.
    centre = log((a + 0.5) / (b + 0.5)) - 1 / a + 1 / b
    return centre, jnp.sqrt(1 / (a + 0.5) + (1 / a) ** 2 + (1 + 1 / b) / b)


@traced_once
def log_joint(law: Beta, group: Groups, unseen: Array, logit: Array) -> Array:
    """The log of prior times likelihood as a density of logit p, less the prior's constant."""
    a, b = posterior(law, group, unseen)
    return jnp.where(logit < 0, a, -b) * logit - (a + b) * softplus(-abs(logit))


def refresh(bits: Stream, law: Beta, group: Groups, unseen: Array, logit: Array) -> Array:
    """Update logit p given N."""
    trial = trials.beta_logit(bits, *posterior(law, group, unseen))
    return jnp.where(jnp.isnan(trial), logit, trial)


def transport(
    law: Beta, group: Groups, logit: Array, start: Array, to: Array
) -> tuple[Array, Array]:
    """Carry logit p along the ridge from one number unseen to another.

    It keeps its standard score under `locate`, so the move is its own inverse. Returns the
    change in log density, Jacobian included, and the new logit.
    """
    (centre, spread), (new_centre, new_spread) = locate(law, group, start), locate(law, group, to)
    stretch = new_spread / spread
    moved = new_centre + stretch * (logit - centre)
    change = log_joint(law, group, to, moved) - log_joint(law, group, start, logit)
    return jnp.where(logit == -jnp.inf, 0, change + log(stretch)), moved
