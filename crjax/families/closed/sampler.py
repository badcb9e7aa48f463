"""The sampler under Beta priors: the papers' two Gibbs updates, and a move along the ridge."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from crjax.families.closed.likelihood import Problem, conditional, log_joint, log_missed
from crjax.inference.models.effects import Groups
from crjax.inference.sizes import size
from crjax.numerics.elementary import log
from crjax.numerics.loops import map_rows, over_rows
from crjax.numerics.tracing import traced_once
from crjax.types.priors import Beta
from crjax.types.pytree import choose
from crjax.updates import trials
from crjax.updates.bits import Stream
from crjax.updates.jump import Jump, accepts, fit_jump


class Location(NamedTuple):
    """Roughly where logit p lies given N. Errors in it cost only efficiency."""

    centre: Array
    spread: Array


def start(bits: Stream, problem: Problem) -> tuple[Array, Array, Jump]:
    """The number unseen, the logits, and a proposal fitted to the posterior of N."""
    room = size.room(problem.size_prior, problem.seen)
    jump = fit_jump(problem.log_weight, room)
    unseen = jump.scatter(bits.branch(0).uniform(room.dtype), room)
    return unseen, scatter(bits.branch(1), problem.law, problem.groups, unseen), jump


def sweep(
    bits: Stream, problem: Problem, unseen: Array, logit: Array, jump: Jump
) -> tuple[Array, Array, Array]:
    """Returns the number unseen, the logits, and the chance that the ridge move had.

    1. N | p, which is negative binomial or Poisson (Lee and Chen 1998).
    2. Each p | N, which is Beta.
    3. A Metropolis move of N across its centre, with each p carried along.
    """
    seen, prior, groups, law = problem
    unseen = size.update(bits.branch(0), prior, seen, unseen, log_missed(groups, logit))

    logit = refresh(bits.branch(1), law, groups, unseen, logit)

    u, v, w = bits.branch(2).uniforms(3, seen.dtype)
    proposal, log_ratio = jump.oppose(u, v, unseen, jnp.zeros_like(seen), size.room(prior, seen))
    change, moved = over_rows(partial(_carry, start=unseen, to=proposal), law, groups, logit)
    log_ratio += change + size.log_ratio(prior, seen, proposal, unseen)
    unseen, logit = choose(accepts(w, log_ratio), (proposal, moved), (unseen, logit))
    return unseen, logit, jnp.exp(jnp.fmin(log_ratio, 0))


def refresh(bits: Stream, law: Beta, groups: Groups, unseen: Array, logit: Array) -> Array:
    """Update the logit of each group given N."""

    def row(index: Array, law: Beta, group: Groups, logit: Array) -> Array:
        return refresh_one(bits.at(index), law, group, unseen, logit)

    return map_rows(row, jnp.arange(len(logit), dtype=jnp.uint32), law, groups, logit)


def refresh_one(bits: Stream, law: Beta, group: Groups, unseen: Array, logit: Array) -> Array:
    given = conditional(law, group, unseen)
    trial = trials.beta_logit(bits, given.a, given.b)
    return jnp.where(jnp.isnan(trial), logit, trial)


def scatter(bits: Stream, law: Beta, groups: Groups, unseen: Array) -> Array:
    """A dispersed logit for each group."""
    centre, spread = locate(law, groups, unseen)
    noise = bits.spread(centre.shape).normal(centre.dtype)
    return jnp.where(law.a + groups.caught > 0, centre + jnp.minimum(spread, 1) * noise, -jnp.inf)


@traced_once
def locate(law: Beta, group: Groups, unseen: Array) -> Location:
    """The logit of a Beta(a, b) has the mean psi(a) - psi(b) and the variance psi'(a) + psi'(b)."""
    given = conditional(law, group, unseen)
    a, b = jnp.where(given.a > 0, given.a, 1), given.b
    # The digamma and trigamma functions, to a few per cent.
    centre = log((a + 0.5) / (b + 0.5)) - 1 / a + 1 / b
    variance = 1 / (a + 0.5) + (1 / a) ** 2 + (1 + 1 / b) / b
    return Location(centre, jnp.sqrt(variance))


def _carry(law: Beta, group: Groups, logit: Array, start: Array, to: Array) -> tuple[Array, Array]:
    """Carry logit p along the ridge from one number unseen to another.

    It keeps its standard score, (logit - centre) / spread, so the move is its own inverse. Returns
    the change in log density, Jacobian included, and the new logit.
    """
    before = locate(law, group, start)
    after = locate(law, group, to)
    stretch = after.spread / before.spread
    moved = after.centre + stretch * (logit - before.centre)
    change = log_joint(law, group, to, moved) - log_joint(law, group, start, logit)
    return jnp.where(logit == -jnp.inf, 0, change + log(stretch)), moved
