"""From the weights of a pool to the summaries of some data sets, and whether those can be trusted.

Each data set gets three summaries: by the whole pool, and by each of its halves.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from crjax.inference.models.capabilities import Values
from crjax.inference.models.model import Model
from crjax.inference.pool import drawing, unseen
from crjax.inference.pool.drawing import Basis, linear_route
from crjax.inference.pool.weighing import Bins, Half, Weights, weigh
from crjax.inference.routes import TESTED_DRAWS, tested_at_draws, with_warnings
from crjax.inference.summary import (
    Moments,
    Settings,
    Summary,
    flagged,
    posterior_summary,
    with_wanted,
)
from crjax.numerics.elementary import log
from crjax.numerics.tracing import COMPACT
from crjax.types.data import Data
from crjax.types.pytree import Tree, cast
from crjax.types.status import Status
from crjax.updates.bits import stream
from crjax.updates.variates import draw_negative_binomial

_LEAST_BEYOND = 5
"""Effective draws beyond each end of the interval."""
_LEAST_EFFECTIVE = 200
_MOST_DISAGREEMENT = 0.5
"""Between the logs of the halves' mean weights."""
_MOST_NONLINEARITY = 0.01
"""The range, over a few posterior draws, of the true log density less that of the product."""
_MOST_NEAR_BOUND = 1e-4


class Answers(NamedTuple):
    """Data sets lie along the first axis."""

    summaries: tuple[Summary, ...]
    applies: Array
    """Whether the product is the posterior of this data set. If not, no pool can serve it."""
    suffices: Array
    """Whether the pool has enough draws for it."""


def weights_of(
    keys: Array, model: Model, settings: Settings, basis: Basis, half: Half, data: Data, side: Array
) -> Weights:
    """Only this step is compiled for each size of pool. `side` numbers the half."""
    count = settings.draws if settings.wanted else TESTED_DRAWS

    def uniforms(key: Array) -> Array:
        bits = stream(key).branch(0).at(side).spread((count,))
        return jnp.stack(bits.uniforms(2, jnp.float32))

    deviations = jax.vmap(partial(drawing.deviations, model, basis), 0, -1)(data)
    return weigh(half, deviations, jax.vmap(uniforms, 0, -1)(keys))


def answers(
    keys: Array,
    model: Model,
    settings: Settings,
    halves: Weights,
    bins: Bins,
    log_totals: Array,
    data: Data,
) -> Answers:
    """`halves`, `bins` and `log_totals` have the two halves along their first axis."""
    data = cast(data, log_totals.dtype)
    shares = halves.total / halves.total.sum(0, keepdims=True)
    weights = _with_whole(halves, shares)
    log_totals = jnp.append(log_totals.mean(), log_totals)

    sizes, is_unbounded = None, jnp.asarray(True)
    if prior := linear_route(model).size_prior:
        shape = jax.vmap(partial(drawing.counts_of, model))(data)[:, -1]
        sizes, is_unbounded = _sizes(
            weights,
            bins,
            shape,
            prior.room(jax.vmap(lambda one: one.counts().seen)(data)),
            settings,
        )
        is_unbounded &= shape >= unseen.LEAST_SHAPE

    each = jax.vmap(partial(_summaries, model, settings, log_totals), (0, 0, -1, -1))
    with COMPACT(True):
        summaries, is_linear = each(keys, data, weights, sizes)

    tail = cast((1 - settings.level) / 2, jnp.float32)
    suffices = 1 / weights.squares[0] > jnp.maximum(_LEAST_BEYOND / tail, _LEAST_EFFECTIVE)
    suffices &= abs(log(shares[0] / shares[1])) < _MOST_DISAGREEMENT
    if prior:
        suffices &= weights.outermost[0] < tail / 2
    applies = (summaries[0].status == Status.OK) & ((is_linear & is_unbounded) | ~suffices)
    return Answers(summaries, applies, suffices)


def _with_whole(halves: Weights, shares: Array) -> Weights:
    """The whole pool, and then each half, along the first axis. Each has the bins of both."""

    def mean(values: Array) -> Array:
        return (shares * values).sum(0)

    count = halves.x.shape[1]
    from_first = ((jnp.arange(count, dtype=shares.dtype) + 0.5) / count)[:, None] < shares[:1]
    first, second = halves.bins
    whole = Weights(
        total=halves.total.mean(0),
        squares=mean(shares * halves.squares),
        bins=jnp.concatenate([shares[:1] * first, shares[1:] * second]),
        outermost=mean(halves.outermost),
        odds=mean(halves.odds),
        odds_variance=mean(halves.odds_variance + (halves.odds - mean(halves.odds)[None]) ** 2),
        x=jnp.where(from_first[:, None], halves.x[0], halves.x[1]),
        log_density=jnp.where(from_first, halves.log_density[0], halves.log_density[1]),
    )
    apart = jnp.stack([jnp.concatenate([first, 0 * second]), jnp.concatenate([0 * first, second])])
    return jax.tree.map(
        lambda one, two: jnp.concatenate([one[None], two]), whole, halves._replace(bins=apart)
    )


def _sizes(
    weights: Weights, bins: Bins, shape: Array, room: Array, settings: Settings
) -> tuple[Moments, Array]:
    """Of the number unseen; and whether the prior's bound is too far away to matter."""
    bins = Bins(bins.mean.ravel(), bins.variance.ravel())
    dtype = shape.dtype
    shape, room, levels = cast((shape, room, settings.levels[:3]), jnp.float32)

    def moments(shares: Array, odds: Array, odds_variance: Array) -> Moments:
        mixture = unseen.mixture_of(bins, shares, shape, odds, odds_variance)
        return Moments(mixture.mean, mixture.sd, mixture.quantiles(levels))

    parts = weights.bins, weights.odds, weights.odds_variance
    whole = unseen.mixture_of(bins, weights.bins[0], shape, *(x[0] for x in parts[1:]))
    (below_half,) = whole.cdf(jnp.clip(room / 2, 0, 1e30)[None])
    found = jax.lax.map(lambda part: moments(*part), parts)
    return cast(found, dtype), below_half > 1 - _MOST_NEAR_BOUND


def _summaries(
    model: Model,
    settings: Settings,
    log_totals: Array,
    key: Array,
    data: Data,
    weights: Weights,
    unseen: Moments | None,
) -> tuple[tuple[Summary, ...], Array]:
    """Of one data set; and whether its true log density is that of the product."""
    route, bits = linear_route(model), stream(key)
    seen, dtype = data.counts().seen, log_totals.dtype
    shape = drawing.counts_of(model, data)[-1]
    points = cast(weights.x, dtype).swapaxes(1, 2)

    def draws_at(x: Array, log_missed: Array) -> Values:
        if unseen is None:
            return route.recorded(x, jnp.zeros_like(log_missed), data)
        drawn = draw_negative_binomial(bits.branch(1), shape + 0 * log_missed, log_missed)
        return route.recorded(x, drawn.value, data)

    step = max(points.shape[2] // TESTED_DRAWS, 1)
    tested = points[0, :, ::step]
    log_density, log_missed = route.log_density(tested, data)
    if unseen is not None:
        log_density += shape * drawing.slope_of_size(log_missed)
    gaps = log_density - weights.log_density[0, ::step]
    tested_draws = draws_at(tested, log_missed)

    tails, status = route.limits(key, data)
    summary = Summary({}, status, route.flags(tested, tested_draws, data))
    flags = tested_at_draws(summary, model, data, tested_draws).flags

    def summary_of(x: Array, unseen: Moments | None, log_mean_weight: Array) -> Summary:
        sizes = {}
        if unseen is not None:
            # The fourth quantile shows whether a bound binds, and then the pool does not apply.
            quantiles = seen + jnp.append(unseen.quantiles, 0)
            sizes["N"] = Moments(seen + unseen.mean, unseen.sd, quantiles)
        summary = flagged(posterior_summary(sizes, tails, status), flags)
        if settings.wanted:
            summary = with_wanted(summary, draws_at(x, route.log_density(x, data)[1]), settings)
        if settings.method == "importance":
            evidence = log_mean_weight + gaps.mean() + gammaln(shape)
            summary = summary._replace(extras={"log_marginal_likelihood": evidence})
        return with_warnings(summary, model, data, settings.method)

    three = jax.vmap(summary_of)(points, unseen, log_totals + log(cast(weights.total, dtype)))
    return tuple(_row(three, index) for index in range(3)), jnp.ptp(gaps) < _MOST_NONLINEARITY


def _row(tree: Tree, index: int) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], tree)
