"""What N would be if every pair of lists depended, and the doubt that this casts on an interval.

Models that choose their own terms, edges or classes drop any dependence that the data do not
demand. Yet dependence too weak to show can move N past their intervals. This fit drops none.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from crjax.families.lists import loglinear, poisson
from crjax.families.lists.table import list_count
from crjax.families.lists.terms import interactions, of_order
from crjax.inference.summary import Estimate, Settings
from crjax.numerics.lanes import batch_last
from crjax.types.pytree import cast
from crjax.types.status import unless_failed

_TOO_LIKELY = 0.5


class Rival(NamedTuple):
    """The number unseen is about log-normal. Both are NaN if there is no estimate."""

    log_unseen: Array
    sd: Array

    def casts_doubt(self, size: Estimate, seen: Array) -> Array:
        lower, upper = (jnp.log(size[end] - seen) for end in ("lower", "upper"))
        outside = ndtr((lower - self.log_unseen) / self.sd) + ndtr(
            (self.log_unseen - upper) / self.sd
        )
        return ~(outside < _TOO_LIKELY)


def rival(tables: Array) -> Rival:
    """For the total over the strata, which are along the first axis."""
    lists = list_count(tables)
    terms = interactions(of_order(2, lists), lists)

    def in_lanes(counts: Array) -> tuple[Array, Array]:
        problem = poisson.Problem.of(terms, counts, jnp.ones((len(terms), counts.shape[1]), bool))
        found = poisson.fit(problem, tolerance=1e-4)
        unseen = jnp.where(found.exists, jnp.exp(found.beta[0]), jnp.nan)
        return unseen, poisson.variance_of_unseen(problem, found.beta)

    unseen, variance = (x.sum() for x in jax.vmap(batch_last(in_lanes))(tables))
    return Rival(jnp.log(unseen), jnp.sqrt(variance) / unseen)


def size(tables: Array, settings: Settings) -> Estimate:
    """With the profile interval; NaN if there is no estimate."""
    lists = list_count(tables)
    terms = interactions(of_order(2, lists), lists)
    settings = cast(settings, tables.dtype).replace(interval="profile")
    on = np.ones(len(terms), bool)
    found = jax.vmap(lambda table: loglinear.fitted(terms, table, on, settings))(tables)
    summary = loglinear.summary_of(tables, found, [], settings, in_strata=len(tables) > 1)
    return {name: unless_failed(summary.status, x) for name, x in summary.estimates["N"].items()}
