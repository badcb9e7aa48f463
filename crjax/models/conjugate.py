"""The shared likelihood under Beta priors, and its sampler."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from crjax.models import groups as grouped
from crjax.models import size
from crjax.models.groups import Groups
from crjax.numerics.elementary import softplus
from crjax.numerics.loops import over_rows, sum_rows
from crjax.types.priors import Beta, SizePrior
from crjax.types.pytree import choose
from crjax.updates.bits import Stream, normals
from crjax.updates.jump import Jump, accepts, fit_jump


class Problem(NamedTuple):
    """A model and a data set reduced to the shared likelihood."""

    seen: Array
    size_prior: SizePrior
    groups: Groups
    law: Beta

    @property
    def power(self) -> Array:
        """The likelihood, with the probabilities integrated out, falls as N^-power."""
        return (self.groups.caught.sum() - self.seen) + self.law.a.sum()

    def log_weight(self, unseen: Array) -> Array:
        """The log posterior of the number unseen, less a constant; elementwise."""
        total = sum_rows(
            lambda row: grouped.log_marginal(row[0], row[1], unseen, self.seen + unseen),
            (self.law, self.groups),
        )
        return total + size.log_weight(self.size_prior, self.seen, unseen, self.power)


def refresh(bits: Stream, law: Beta, groups: Groups, unseen: Array, logit: Array) -> Array:
    """Update the logit of each group."""

    def row(values: Any) -> tuple[None, Array]:
        index, law, group, logit = values
        return None, grouped.refresh(bits.at(index), law, group, unseen, logit)

    return over_rows(row, (jnp.arange(len(logit), dtype=jnp.uint32), law, groups, logit))[1]


def scatter(bits: Stream, law: Beta, groups: Groups, unseen: Array) -> Array:
    """A dispersed logit for each group."""
    centre, spread = grouped.locate(law, groups, unseen)
    noise = normals(*bits.spread(centre.shape).uniforms(2, centre.dtype))[0]
    return jnp.where(law.a + groups.caught > 0, centre + jnp.minimum(spread, 1) * noise, -jnp.inf)


def start(bits: Stream, problem: Problem) -> tuple[Array, Array, Jump]:
    """The number unseen, the logits, and a proposal fitted to the posterior of N."""
    room = size.room(problem.size_prior, problem.seen)
    jump = fit_jump(problem.log_weight, room)
    unseen = jump.scatter(bits.branch(0).uniforms(1, room.dtype)[0], room)
    return unseen, scatter(bits.branch(1), problem.law, problem.groups, unseen), jump


def sweep(
    bits: Stream, problem: Problem, unseen: Array, logit: Array, jump: Jump
) -> tuple[Array, Array, Array]:
    """The papers' updates of N given p and of p given N, then a joint move along the ridge.

    Returns the number unseen, the logits, and the chance that the joint move had.
    """
    seen, prior, groups, law = problem
    log_missed = -sum_rows(lambda row: row[0] * softplus(row[1]), (groups.repeats, logit))
    unseen = size.update(bits.branch(0), prior, seen, unseen, log_missed)
    logit = refresh(bits.branch(1), law, groups, unseen, logit)

    u, v, w = bits.branch(2).uniforms(3, seen.dtype)
    proposal, log_ratio = jump.oppose(u, v, unseen, jnp.zeros_like(seen), size.room(prior, seen))
    change, moved = over_rows(
        lambda row: grouped.transport(row[0], row[1], row[2], unseen, proposal),
        (law, groups, logit),
    )
    log_ratio += change + size.log_ratio(prior, seen, proposal, unseen)
    unseen, logit = choose(accepts(w, log_ratio), (proposal, moved), (unseen, logit))
    return unseen, logit, jnp.exp(jnp.fmin(log_ratio, 0))
