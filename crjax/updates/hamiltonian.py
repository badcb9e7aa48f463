"""A Hamiltonian proposal (Neal 2011) for scores that are about standard normal, and its tuning.

A posterior with no useful mode, such as a mixture's, takes the plain steps of `leapfrog` instead.

The standard normal part of the motion is a rotation, which is taken exactly, so each leap errs only
by what the target adds to it (Shahbaba et al. 2014; Casas et al. 2022). A quarter turn gives an
independent draw, and a nearly normal posterior needs one or two gradients for it.

Such bold leaps seldom enter or leave a heavy tail, and the acceptance rate does not show that. So
every third trajectory is twice as long, in leaps of half the size.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from crjax.numerics.form import by_form
from crjax.numerics.loops import repeat, repeat_while
from crjax.updates.bits import Stream

_TURN = 2.0
"""The usual angle of a whole trajectory."""
_CYCLE = 3
_ACCEPTANCE = 0.9
_MOST_LEAPS = 32
_LEAPS_ON_A_GPU = 8


class Tuning(NamedTuple):
    step: Array
    """The largest angle of a leap that is accepted often enough."""
    chance: Array
    """That of the last proposal."""
    rounds: Array
    phase: Array
    """Within the cycle. All the lanes of a batch share it, so none waits for a long one."""

    @classmethod
    def first(cls, like: Array) -> "Tuning":
        zero = 0 * like
        return cls(zero + _TURN / 4, zero, zero, zero)

    def after(self, log_ratio: Array) -> "Tuning":
        chance = jnp.exp(jnp.minimum(jnp.nan_to_num(log_ratio, nan=-jnp.inf), 0))
        return self._replace(chance=chance, phase=(self.phase + 1) % _CYCLE)

    def adapted(self) -> "Tuning":
        step = self.step * jnp.exp((self.chance - _ACCEPTANCE) / (1 + self.rounds / 20))
        return self._replace(step=jnp.clip(step, 1e-4, 1.2 * _TURN), rounds=self.rounds + 1)


class Proposal(NamedTuple):
    scores: Array
    log_ratio: Array
    """The momentum's part in the Metropolis ratio."""


class _Trajectory(NamedTuple):
    scores: Array
    momentum: Array
    leaps_left: Array


def propose(
    bits: Stream, gradient: Callable[[Array], Array], scores: Array, tuning: Tuning
) -> Proposal:
    """`gradient` is that of the log density, or of one near it. It uses the branches 0 and 1."""
    momentum = bits.branch(1).spread(scores.shape).normal(scores.dtype)
    # Some short trajectories get through where the posterior is far from normal.
    jitter = 1.35 * jnp.sqrt(bits.branch(0).uniform(scores.dtype))

    stretch = 1 + (tuning.phase == 0).astype(scores.dtype)
    turn, step = _TURN * stretch, jnp.minimum(tuning.step, _TURN) / stretch

    def leaping(leaps: Array | int) -> Callable[[Array, _Trajectory], _Trajectory]:
        quarter = jitter * jnp.minimum(turn / leaps, step) / 4
        tangent = quarter + quarter**3 / 3
        cosine, sine = (1 - tangent**2) / (1 + tangent**2), 2 * tangent / (1 + tangent**2)

        def rotated(scores: Array, momentum: Array) -> tuple[Array, Array]:
            return cosine * scores + sine * momentum, cosine * momentum - sine * scores

        def leap(_: Array, trajectory: _Trajectory) -> _Trajectory:
            scores, momentum = rotated(trajectory.scores, trajectory.momentum)
            momentum += 2 * sine * (gradient(scores) + scores)
            return _Trajectory(*rotated(scores, momentum), trajectory.leaps_left - 1)

        return leap

    leaps = jnp.minimum(jnp.ceil(turn / step - 1e-3), _MOST_LEAPS)
    start = _Trajectory(scores, momentum, leaps)
    end = by_form(
        lambda: repeat_while(lambda now: now.leaps_left > 0, leaping(leaps), start, _MOST_LEAPS),
        lambda: repeat(_LEAPS_ON_A_GPU, leaping(_LEAPS_ON_A_GPU), start),
    )
    return Proposal(end.scores, (momentum**2 - end.momentum**2).sum() / 2)
