"""The marginal likelihood and the posterior of N, by importance sampling along the ridge.

The posterior is a long, curved ridge, which no one ellipse fits. But given N it is nearly normal
(Tierney and Kadane 1986). So:

1. Find the peak, from two starts.
2. Walk from there down and up in x = log(unseen + 1). At each stop, find the best parameters and
   the curvature given N. The stops are spaced by how fast the posterior falls.
3. Draw x evenly between the stops, and the parameters around the line between them (proposals.py).

With covariates of the animals, that N is a guide alone: it is the one that equal chances would give
under the prior 1/N. Each draw then gets its real N, and the weight of the real prior.

Each model has two lanes: the first walks down, and the second up.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.families.logistic import proposals
from crjax.families.logistic.posterior import Posterior
from crjax.inference.sizes import size
from crjax.inference.sizes.profile import farthest
from crjax.numerics.elementary import log, log1p
from crjax.numerics.loops import map_rows, scan
from crjax.numerics.newton import Optima, coloured, log_volume, newton_steps, whitened
from crjax.types.priors import PowerLaw, SizePrior
from crjax.types.pytree import cast, choose
from crjax.updates.bits import Stream

_LARGE_SAMPLE = 4000
"""So many draws reach the far parts of the ridge, and so repay a closer walk and a defensive
proposal. With fewer, as in a study, those would treble the work."""
_STEPS = {False: (6, 1), True: (10, 4)}
"""Newton's, to the peak and at a stop, by whether the sample is large."""
_STEPS_FOR_SLOPES = 3
_BATCHES = (3, 2, 1, 1, 1)
"""Of draws, for each stretch between two stops, from the peak outward."""
_REACH = 5.0
"""The last stop should lie this many SDs out, as the fall of the log posterior measures them."""
_LEAST_CURVATURE = 0.3


class Stop(NamedTuple):
    place: Array
    """x."""
    peak: Optima


class Sample(NamedTuple):
    """Each has the models along its first axis, and the draws along its last."""

    sizes: Array
    log_weights: Array
    """They sum to the marginal likelihood."""
    points: Array
    """Shape (models, coordinates, draws)."""
    outermost: Array
    """Whether a draw lies in the last stretch, where that ends short of the limits of N."""
    quadrature_error: Array
    """For each model: the change in its log likelihood at the peak, on twice the nodes."""


def sample(bits: Stream, posterior: Posterior, draws: int) -> Sample:
    """About so many draws for each model."""
    prior = posterior.size_prior
    if posterior.animals:
        posterior = posterior.replace(size_prior=cast(PowerLaw(1), posterior.table.seen.dtype))
    both = posterior.twice()
    is_large, count = draws >= _LARGE_SAMPLE, -(-draws // (2 * sum(_BATCHES)))
    stops = _walk(both, *_STEPS[is_large])
    sizes, log_weights, points = _draw(bits, both, prior, stops, count, is_large)

    last = stops.place[-1]
    cut_short = (last > 1e-9) & (last < _highest_place(posterior) - 1e-9)
    in_last_batch = jnp.arange(len(sizes)) == len(sizes) - 1
    outermost = jnp.broadcast_to(in_last_batch[:, None, None] & cut_short[None, None], sizes.shape)

    peak = jax.tree.map(lambda x: x[0, ..., ::2], stops)
    error = posterior.quadrature_error(peak.peak.x, _unseen_at(peak.place))
    by_model = map(_by_model, (sizes, log_weights, points.swapaxes(0, 1), outermost))
    return Sample._make([*by_model, error])


def _by_model(values: Array) -> Array:
    """From the shape (..., batches, draws, lanes) to (models, ..., draws)."""
    *own, _, _, lanes = values.shape
    return jnp.moveaxis(values.reshape(*own, -1, lanes // 2, 2), -2, 0).reshape(
        lanes // 2, *own, -1
    )


def _highest_place(posterior: Posterior) -> Array:
    seen = posterior.table.seen
    return jnp.minimum(log(size.room(posterior.size_prior, seen) + 2), farthest(seen, least=25))


def _unseen_at(place: Array) -> Array:
    """A whole number stands for the unit interval above it."""
    return jnp.maximum(jnp.expm1(place) - 0.5, 0)


class _Walk(NamedTuple):
    stop: Stop
    step_size: Array
    top: Array
    depth: Array
    """How many SDs out the stop lies."""


def _walk(posterior: Posterior, steps_to_peak: int, steps_at_a_stop: int) -> Stop:
    """The peak and the further stops, along the first axis."""
    seen, lanes = posterior.table.seen, len(posterior.on.time)
    side = np.tile(np.array([-1, 1], seen.dtype), lanes // 2)
    highest = _highest_place(posterior)

    def likeliest_unseen(log_missed: Array) -> Array:
        return jnp.clip(seen / jnp.expm1(-log_missed), 1e-9, _unseen_at(highest) + 1e-9)

    def advance(walk: _Walk, left: Array) -> tuple[_Walk, Stop]:
        """`left` counts the stops still to come. The first round finds the peak."""
        at_first = left > len(_BATCHES)
        before = walk.stop
        room = jnp.where(side > 0, highest - before.place, before.place)
        step_size = jnp.minimum(walk.step_size, room / left)
        place = before.place + side * step_size

        def objective(x: Array) -> tuple[Array, Array]:
            log_seen, log_missed = posterior.log_density(x)
            free = likeliest_unseen(log_missed)
            ways = seen * log(seen + free) + free * log1p(seen / free)
            given = _unseen_at(place)[None] * log_missed
            return log_seen + jnp.where(at_first, free * log_missed + ways, given), log_missed

        # The best parameters move with x at the rate (unseen + 1) W'W grad(log missed).
        tangent = coloured(
            before.peak.inverse_cholesky,
            whitened(before.peak.inverse_cholesky, before.peak.other_slope),
        )
        move = (side * step_size * jnp.exp(before.place))[None] * tangent
        # The ridge bends, so a long move along its tangent would leave it.
        guess = before.peak.x + move / jnp.maximum(abs(move).max(0, keepdims=True), 1)
        to_peak = steps_to_peak + _STEPS_FOR_SLOPES * bool(posterior.slope_count)
        steps = jnp.where(at_first, to_peak, steps_at_a_stop).astype(jnp.int32)
        peak = newton_steps(objective, guess, steps, _LEAST_CURVATURE)
        stop = Stop(place, peak)
        first = _at_peak(posterior, peak, likeliest_unseen(peak.other))
        walk = choose(at_first, first, _at_stop(posterior, walk, stop, step_size, left - 1))
        return walk, walk.stop

    zero = jnp.zeros_like(side)
    start = _Walk(Stop(zero, Optima.starting_at(posterior.start(0.8 * side))), zero, zero, zero)
    _, stops = scan(advance, start, jnp.arange(len(_BATCHES) + 1, 0, -1, dtype=seen.dtype))
    return stops


def _height(posterior: Posterior, stop: Stop) -> Array:
    """Laplace's approximation to the log posterior of x, less a constant."""
    seen = posterior.table.seen
    of_size = size.log_weight(posterior.size_prior, seen, _unseen_at(stop.place), -seen)
    return stop.peak.value + log_volume(stop.peak.inverse_cholesky) + of_size + stop.place


def _at_peak(posterior: Posterior, free: Optima, unseen: Array) -> _Walk:
    """From the peak with N free, to the same point with N given. The better start wins."""
    seen = posterior.table.seen
    first_wins = ~(free.value[1::2] > free.value[::2]) & ~jnp.isnan(free.value[::2])

    def of_winner(x: Array) -> Array:
        wins = jnp.broadcast_to(first_wins, x[..., ::2].shape)
        return jnp.repeat(jnp.where(wins, x[..., ::2], x[..., 1::2]), 2, -1)

    free, unseen = jax.tree.map(of_winner, (free, unseen))
    # Given the parameters, the number unseen has this variance. Fixing it adds a rank-one term to
    # the curvature, which shrinks W along `along`.
    variance = unseen * (1 + unseen / seen)
    along = whitened(free.inverse_cholesky, free.other_slope) * jnp.sqrt(variance)[None]
    sd = jnp.sqrt(variance * (1 + (along * along).sum(0)) + 1) / (unseen + 1.5)
    peak = free._replace(inverse_cholesky=_shrunk(free.inverse_cholesky, along))

    place = log(unseen + 1.5)
    ways = seen * log(seen + unseen) + unseen * log1p(seen / unseen)
    stop = Stop(place, peak._replace(value=peak.value - ways))
    step_size = jnp.minimum(sd * _REACH / len(_BATCHES), 1)
    return _Walk(stop, step_size, _height(posterior, stop), 0 * place)


def _shrunk(inverse_cholesky: Array, along: Array) -> Array:
    """The triangle V with V'V = W'(I + a a')^-1 W (Gill et al. 1974)."""
    after = 1 + jnp.cumsum(along * along, 0)
    before = after - along * along
    weighted = along[:, None] * inverse_cholesky
    earlier = jnp.cumsum(weighted, 0) - weighted
    return jnp.sqrt(before / after)[:, None] * (
        inverse_cholesky - (along / before)[:, None] * earlier
    )


def _at_stop(posterior: Posterior, walk: _Walk, stop: Stop, step_size: Array, left: Array) -> _Walk:
    """The next step is such that, at the present rate, the last stop would lie at the reach."""
    height = _height(posterior, stop)
    top = jnp.fmax(walk.top, height)
    depth = jnp.sqrt(2 * (top - height))
    wanted = jnp.maximum((_REACH - depth) / jnp.maximum(left, 1), 0.6)
    growth = jnp.clip(wanted / jnp.maximum(depth - walk.depth, 1e-3), 0.5, 3)
    return _Walk(stop, jnp.minimum(step_size * growth, 2), top, depth)


def _draw(
    bits: Stream,
    posterior: Posterior,
    real_prior: SizePrior,
    stops: Stop,
    count: int,
    defensive: bool,
) -> tuple[Array, ...]:
    """Sizes, log weights and points, in batches of `count` draws for each lane."""
    seen, prior = posterior.table.seen, posterior.size_prior
    dtype, signs = seen.dtype, proposals.draw_signs(bits.branch(0), stops.peak.x[0])

    def proposed(number: Array, stretch: Array, part: Array, parts: Array) -> tuple[Array, ...]:
        """x, the parameters, and the log of the weight that undoes their density."""
        own = bits.at(number)
        inner, outer = (jax.tree.map(lambda x, i=i: x[i], stops) for i in (stretch, stretch + 1))
        within = (jnp.arange(count, dtype=dtype) + own.branch(0).uniform(dtype)) / count
        share = ((part + within) / parts)[:, None]
        place = inner.place[None] + share * (outer.place - inner.place)[None]

        middle = (part + 0.5) / parts
        inverse_cholesky = (
            1 - middle
        ) * inner.peak.inverse_cholesky + middle * outer.peak.inverse_cholesky
        line = inner.peak.x[:, None] + share[None] * (outer.peak.x - inner.peak.x)[:, None]
        x, log_density = proposals.draw(
            own.branch(1), posterior, line, inverse_cholesky, signs, defensive
        )
        spacing = abs(outer.place - inner.place) / (parts * count)
        return place, x, place + log(spacing)[None] - log_density

    def weighed(number: Array, place: Array, x: Array, log_weight: Array) -> tuple[Array, ...]:
        unseen = jnp.minimum(jnp.floor(jnp.expm1(place)), size.room(prior, seen))
        of_size = size.log_weight(prior, seen, unseen, -seen)
        if posterior.animals:
            found, real_unseen = posterior.log_density_and_unseen(bits.at(number).branch(2), x)
        else:
            found = posterior.log_density(x)
        log_weight += found.log_seen + unseen * found.log_missed + of_size
        if posterior.animals:
            unseen = real_unseen
            log_weight += (1 - size.exponent(real_prior)) * log(seen + unseen)
            log_weight = jnp.where(unseen <= size.room(real_prior, seen), log_weight, -jnp.inf)
        return seen + unseen, jnp.where(log_weight < jnp.inf, log_weight, -jnp.inf), x

    stretches = np.repeat(np.arange(len(_BATCHES)), _BATCHES)
    part = np.concatenate([np.arange(parts) for parts in _BATCHES])
    columns = jnp.asarray(part, dtype), jnp.asarray(np.repeat(_BATCHES, _BATCHES), dtype)
    # In one loop, XLA would compute the proposals anew in each term of the likelihood.
    numbers = jnp.arange(len(part))
    return map_rows(
        weighed, numbers, *map_rows(proposed, numbers, jnp.asarray(stretches), *columns)
    )
