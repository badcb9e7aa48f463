"""The mode of a posterior, the curvature there, and how fast the tail of N falls."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.inference.likelihood.target import Target
from crjax.inference.models.limits import Tail
from crjax.inference.sizes import size
from crjax.numerics.elementary import log
from crjax.numerics.form import dot
from crjax.numerics.maximiser import Optimum, differentiated, maximise
from crjax.types.status import Status, by_precision, first_failure, flag

_FARTHER = 30.0
Given = Callable[[Array], tuple[Array, Array]]


class Mode(NamedTuple):
    x: Array
    inverse_cholesky: Array
    """The W for which W'W is about the covariance of x, with N summed out."""
    tail: Tail
    status: Array

    def at(self, scores: Array) -> Array:
        """The x with these standard scores."""
        return self.x + dot(scores, self.inverse_cholesky)


def log_density(target: Target, x: Array) -> tuple[Array, Array]:
    """log(prior times likelihood of the histories seen), and the log chance of being missed."""
    log_seen, log_missed = target.at(x)
    return log_seen + target.coordinates.log_prior(x), log_missed


def mode_of(target: Target, nudge: Array) -> Mode:
    """The search begins at this distance from the centre of the priors."""
    origin, seen = target.coordinates.centre(), target.seen
    scales = target.scales(origin)

    def given(y: Array) -> tuple[Array, Array]:
        return log_density(target, origin + scales * y)

    if target.has_size:
        optimum, tail = _with_size(target, given, nudge)
    else:
        optimum = maximise(differentiated(lambda y: given(y)[0]), nudge, seen, enough=1e-6)
        tail = Tail(seen + jnp.inf, seen + jnp.inf)
    # A direction without curvature, even with the priors, has no finite total.
    is_flat = optimum.converged & (optimum.variances(jnp.eye(len(nudge), dtype=seen.dtype)) > 1e5)
    status = first_failure(
        flag((optimum.value == -jnp.inf) | (tail.bound < seen), Status.INVALID_DATA),
        flag(~tail.is_proper | is_flat.any(), Status.IMPROPER_POSTERIOR),
    )
    return Mode(origin + scales * optimum.x, optimum.inverse_cholesky * scales[None], tail, status)


def _with_size(target: Target, given: Given, nudge: Array) -> tuple[Optimum, Tail]:
    """The joint mode of v = log(unseen + 1/2) and y; and of y alone at two far values of v.

    Laplace's approximation at those two gives the s for which the posterior falls as N^-s. It is
    rounded down to a quarter, with some slack, because moments exist only past whole values of s.
    """
    seen, prior = target.seen, target.size_prior
    room = jnp.maximum(size.room(prior, seen), 0)
    far = by_precision(seen.dtype, 1e2, 1e4) * (seen + 10) * jnp.array([1, _FARTHER], seen.dtype)

    def optimum_at(held: Array) -> Optimum:
        def joint(point: Array) -> Array:
            v, y = point[0], point[1:]
            # With a bound, v is a logit.
            log_left = -jax.nn.softplus(v - log(room + 1))
            unseen = jnp.where(held > 0, held, jnp.exp(v + log_left) - 0.5)
            of_v = jnp.where(held > 0, -v * v / 2, v + 2 * log_left)
            log_seen, log_missed = given(y)
            of_size = size.log_weight(prior, seen, unseen, -seen)
            return log_seen + unseen * log_missed + of_size + of_v

        v = jnp.where(held > 0, 0, log(jnp.minimum(seen / 2, room + 1)))
        return maximise(differentiated(joint), jnp.append(v, nudge), seen, enough=1e-6)

    each = jax.vmap(optimum_at)(jnp.append(jnp.zeros_like(seen), far))
    volumes = log(jnp.diagonal(each.inverse_cholesky, axis1=1, axis2=2)).sum(1)
    _, nearer, farther = each.value + volumes
    slope = (nearer - farther) / log((seen + far[1]) / (seen + far[0]))
    exponent = jnp.where(jnp.isfinite(slope), jnp.floor(4 * (slope + 0.1)) / 4, jnp.inf)

    # As v comes first, the rest of W is that of y with v integrated out.
    optimum = jax.tree.map(lambda leaf: leaf[0], each)
    optimum = optimum._replace(x=optimum.x[1:], inverse_cholesky=optimum.inverse_cholesky[1:, 1:])
    return optimum, Tail(exponent, size.bound(prior, seen))
