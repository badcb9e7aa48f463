"""The parameters of an importance sample given N, around a point of the ridge.

They are nearly normal, but for sigma and the shape. Those two can lie far from the peak's ellipse,
as when sigma is near 0 or the classes swap roles, and mu and the behaviour then follow them along a
curve. So a share of the draws takes the two from their prior, which bounds the weights (Hesterberg
1995), and every draw is bent to that curve. Points have the shape (coordinates, draws, lanes).
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.families.logistic.posterior import LAST, Posterior
from crjax.numerics.elementary import log
from crjax.numerics.loops import sum_along
from crjax.numerics.newton import log_volume
from crjax.numerics.special import HALF_LOG_TWO_PI
from crjax.updates.bits import Stream

_FROM_PRIOR = 0.25
_NEAR_PRIOR = np.array([[0.1, 0.0], [0.8, 1.1]])
"""The means and the SDs of normal laws that cover the priors of the last two coordinates."""
_STEP = 0.01
_WRITTEN_OUT = 16
_TANGENT_HOLDS = 2.0
"""Up to so many SDs out the others follow those two as the ellipse says, and then by the curve."""


def draw_signs(bits: Stream, peaks: Array) -> Array:
    """The models share their normal variates. With signs of their own, they do not share errors."""
    coordinates, lanes = peaks.shape
    is_positive = bits.spread((coordinates, 1, lanes // 2)).uniform(peaks.dtype) < 0.5
    return jnp.where(is_positive, 1, -jnp.ones((), peaks.dtype)).repeat(2, -1)


def draw(
    bits: Stream,
    posterior: Posterior,
    line: Array,
    inverse_cholesky: Array,
    signs: Array,
    defensive: bool,
) -> tuple[Array, Array]:
    """Points around the `line`, with about the covariance W'W; and their log density.

    Unless `defensive`, they keep to that ellipse.
    """
    dtype, (coordinates, count, _) = line.dtype, line.shape
    # sinh(a z) / a has heavier tails than z: slightly for the times, and more for the rest.
    kinds = [posterior.occasions, posterior.slope_count, 1, 1, 2]
    tails = jnp.asarray(np.repeat([0.08, 0.2, 0.08, 0.2, 0.35], kinds)[:, None, None], dtype)
    normal = bits.spread((coordinates, count, 1)).normal(dtype)
    z = jnp.sinh(tails * normal) / tails
    log_z = -normal * normal / 2 - HALF_LOG_TWO_PI - log(jnp.cosh(tails * normal))
    if not (defensive and posterior.shape):
        x = line + _coloured(signs * inverse_cholesky, z)
        return x, log_z.sum(0) - log_volume(inverse_cholesky)[None]

    def moves(scores: Array) -> Array:
        """W is a triangle, so the last two coordinates move by these two scores alone."""
        return (
            inverse_cholesky[-2, :, None] * scores[None, 0]
            + inverse_cholesky[-1, :, None] * scores[None, 1]
        )

    from_prior = bits.branch(1).spread((1, count, 1)).uniform(dtype) < _FROM_PRIOR
    near_prior = _scores_near_prior(signs[-2:] * normal[-2:], line[-2:], inverse_cholesky)
    scores = jnp.where(from_prior, near_prior, signs[-2:] * z[-2:])
    last_two = line[-2:] + moves(scores)[-2:]
    log_last_two = jnp.logaddexp(
        math.log(_FROM_PRIOR)
        + _log_near_prior(last_two)
        + log_volume(inverse_cholesky[-2:, -2:])[None],
        math.log(1 - _FROM_PRIOR) + _log_of_scores(scores, tails[-2:]),
    )

    distance = jnp.sqrt((scores**2).sum(0, keepdims=True))
    on_tangent = moves(scores * jnp.minimum(_TANGENT_HOLDS / distance, 1))
    x = line + _coloured((signs * inverse_cholesky)[:-2], z[:-2]) + on_tangent
    centre = line[:, count // 2, None]
    bend = _bend(posterior, centre, centre[-2:] + moves(scores)[-2:], on_tangent[-2:])
    x = jnp.concatenate([x[:-LAST], x[-LAST:-2] + bend, last_two])
    return x, log_z[:-2].sum(0) + log_last_two - log_volume(inverse_cholesky)[None]


def _coloured(inverse_cholesky: Array, z: Array) -> Array:
    """W'z in each lane. A few terms are sooner written out than given to a matrix product."""
    if len(z) > _WRITTEN_OUT:
        return jnp.einsum("ijl,ic->jcl", inverse_cholesky, z[..., 0])
    return sum_along(0, inverse_cholesky[:, :, None], z[:, None])


def _near_prior(like: Array) -> Array:
    return jnp.asarray(_NEAR_PRIOR[..., None, None], like.dtype)


def _scores_near_prior(normal: Array, line: Array, inverse_cholesky: Array) -> Array:
    mean, sd = _near_prior(line)
    sigma, shape = mean + sd * normal - line
    of_shape = shape / inverse_cholesky[-1, -1, None]
    return jnp.stack(
        [
            (sigma - inverse_cholesky[-1, -2, None] * of_shape) / inverse_cholesky[-2, -2, None],
            of_shape,
        ]
    )


def _log_near_prior(last_two: Array) -> Array:
    mean, sd = _near_prior(last_two)
    return (-(((last_two - mean) / sd) ** 2) / 2 - log(sd) - HALF_LOG_TWO_PI).sum(0)


def _log_of_scores(scores: Array, tails: Array) -> Array:
    """The density of sinh(a z) / a."""
    cosh = jnp.sqrt(1 + (tails * scores) ** 2)
    normal = log(abs(tails * scores) + cosh) / tails
    return (-normal * normal / 2 - log(cosh) - HALF_LOG_TWO_PI).sum(0)


def _bend(posterior: Posterior, centre: Array, last_two: Array, on_tangent: Array) -> Array:
    """What to add to the coordinates of mu and the behaviour, beyond their move `on_tangent`.

    It keeps the chances of being seen and of being recaptured about as they are at the centre. It
    depends on sigma and the shape alone, and so changes no volume.
    """
    at_centre, t, scales = posterior.parameters(centre), posterior.occasions, posterior.scales
    level = at_centre.mu + at_centre.time.mean(0)

    # The centre, and a step from it in each coordinate, go before the draws.
    steps = _STEP * jnp.eye(2, 3, 1, centre.dtype)[..., None]
    sigma, (z, weights) = posterior.heterogeneity(jnp.hstack([centre[-2:] + steps, last_two]))
    odds = jnp.exp(jnp.minimum(level[None] + sigma[None] * z, 20))

    # One of Newton's steps in mu restores log(-log P(missed)).
    miss = 1 / (1 + odds)
    never = weights * miss**t
    hazard = -log(never.sum(0))
    slope = t * (never * (1 - miss)).sum(0) * jnp.exp(hazard) / hazard
    shift = log(hazard[:1] / hazard) / jnp.maximum(slope, 0.3)
    # The behaviour then undoes the change in the logit of p among those who are caught.
    p = 1 - 1 / (1 + odds * jnp.exp(shift)[None])
    again = log((weights * p * p).sum(0) / (weights * p * (1 - p)).sum(0))
    curve = jnp.stack([shift / scales.mu, -again * posterior.on.behaviour[None] / scales.behaviour])

    here, by_sigma, by_shape, there = jnp.split(curve, [1, 2, 3], axis=1)
    tangent = (by_sigma - here) * on_tangent[None, 0] + (by_shape - here) * on_tangent[None, 1]
    bend = there - here - tangent / _STEP
    return jnp.where(jnp.isfinite(bend), bend, 0)
