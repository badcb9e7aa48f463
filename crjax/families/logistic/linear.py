"""All the variants of a logistic model as one posterior, whose log density is linear in the table.

Five further coordinates, each standard normal under the prior, choose the variant: an effect is
present if its coordinate lies below the normal quantile of its prior probability.
Points have the shape (coordinates, draws).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.families.logistic import likelihood
from crjax.families.logistic.likelihood import Likelihood, Table
from crjax.families.logistic.posterior import LAST, Posterior, Switches
from crjax.inference.models.capabilities import Terms
from crjax.numerics.special import HALF_LOG_TWO_PI

_CHOICES = len(Switches._fields)


def chances_of(switches: list[list[bool]], priors: Array) -> Switches:
    """The prior probability of each switch, given the effect that it belongs to."""
    time, behaviour, heterogeneity, scatter, two_class = np.transpose(switches)

    def chance(has: np.ndarray, given: np.ndarray) -> Array:
        has = has & given
        if not has.any() or (has == given).all():
            return jnp.asarray(has.any(), priors.dtype)
        return priors[has].sum() / priors[given].sum()

    every = np.ones_like(time)
    return Switches(
        time=chance(time, every),
        behaviour=chance(behaviour, every),
        heterogeneity=chance(heterogeneity, every),
        scatter=chance(scatter, time),
        two_class=chance(two_class, heterogeneity),
    )


class Joint(NamedTuple):
    posterior: Posterior
    """Its switches are replaced by those of the draws."""
    chances: Switches
    table: Table
    """With every possible cell."""

    def counts(self) -> Array:
        return jnp.concatenate([self.table.caught, self.table.cells.animals])

    def centre(self) -> Array:
        coordinates = self.posterior.occasions + self.posterior.slope_count + LAST + _CHOICES
        return jnp.zeros(coordinates, self.posterior.table.seen.dtype)

    def split(self, x: Array) -> tuple[Posterior, Array]:
        """The posterior with a lane for each draw, and its points."""
        chances = jnp.stack(self.chances)[:, None]
        on = (jax.lax.erf(x[-_CHOICES:] / math.sqrt(2)) < 2 * chances - 1) | (chances == 1)
        return self.posterior.replace(on=Switches._make(on.astype(x.dtype))), x[:-_CHOICES, None]

    def _log_prior(self, x: Array) -> Array:
        of_choices = -(x[-_CHOICES:] ** 2).sum(0) / 2 - _CHOICES * HALF_LOG_TWO_PI
        return self.posterior.log_prior(x[:-_CHOICES]) + of_choices

    def terms(self, x: Array) -> Terms:
        posterior, own = self.split(x)
        of_caught, of_cells, log_missed = likelihood.slopes(
            self.table.cells, posterior.parameters(own)
        )
        slopes = jnp.concatenate([of_caught, of_cells])
        return Terms(slopes[:, 0], self._log_prior(x), log_missed[0])

    def log_density(self, x: Array) -> Likelihood:
        posterior, own = self.split(x)
        log_seen, log_missed = posterior.log_likelihood(own)
        return Likelihood(log_seen[0] + self._log_prior(x), log_missed[0])

    def quadrature_error(self, x: Array, unseen: Array) -> Array:
        posterior, own = self.split(x)
        return posterior.quadrature_error(own[:, 0], unseen)
