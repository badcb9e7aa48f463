"""The exact posterior of the births-only models."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from crjax.families.births import adaptive_grid, nodes, recurrence, sums
from crjax.families.births.growth import Factor
from crjax.families.births.likelihood import Samples
from crjax.families.closed.likelihood import Recaptures, conditional
from crjax.families.closed.models import ClosedModel
from crjax.inference.models.limits import Tail
from crjax.inference.sizes.posterior import ExactPosterior
from crjax.inference.summary import Moments
from crjax.numerics import log_sums
from crjax.numerics.elementary import log
from crjax.numerics.form import by_form
from crjax.numerics.log_sums import NOTHING, LogCumulative
from crjax.numerics.loops import map_rows, repeat_while, scan
from crjax.types.pytree import Numbers
from crjax.types.status import Status, by_precision, first_failure, flag, unless_failed
from crjax.updates.bits import Key, Stream, stream
from crjax.updates.variates import draw_beta

FINE, COARSE = 4096, 256
_TOLERANCE = 3e-4
_DRAWS_AT_ONCE = 256

Outcome = tuple[dict[str, Moments], Array]


class Problem(NamedTuple):
    """A model and a data set, reduced to what the posterior needs."""

    samples: Samples
    growth: Factor | None
    """The prior on the sizes at every rate, unless it is flat."""
    bound: Array
    recaptures: Recaptures | None
    closed: ClosedModel
    """It names and shapes the probabilities."""
    status: Array


class _Drawing(NamedTuple):
    sizes: Array
    done: Array
    node: Array
    before: Array
    """The probability of the earlier nodes."""


class BirthsPosterior(ExactPosterior):
    """The marginal posteriors of N[1] ... N[t]. Results are NaN unless the `status` is OK."""

    _grid: sums.Grid
    _problem: Problem
    needs_draws = True

    def _beyond(self, heights: Array, power: int = 0) -> Array:
        endless = sums.is_endless(self._grid.grid_points, self._problem.bound)
        return jnp.where(
            endless, log_sums.log_sum_beyond(self._grid.grid_points, heights, power), NOTHING
        )

    def _each(
        self, function: Callable[[LogCumulative, Array, Array], Array], values: Numbers
    ) -> Array:
        """`function(sums, log total, value)` for values of shape (..., occasions) or (..., 1)."""
        grid_points, marginals = self._grid.grid_points, self._grid.marginals
        values = jnp.asarray(values).astype(grid_points.dtype)
        values = jnp.broadcast_to(values, (*values.shape[:-1], len(marginals)))

        def occasion(heights: Array, values: Array) -> Array:
            steps = LogCumulative.of(grid_points, heights - heights.max())
            total = jnp.logaddexp(steps.sums[-1], self._beyond(steps.heights))
            return jax.vmap(lambda value: function(steps, total, value))(values)

        found = map_rows(occasion, marginals, values.reshape(-1, len(marginals)).T)
        return unless_failed(self.status, found.T.reshape(values.shape))

    def _mean_and_sd(self) -> tuple[Array, Array]:
        grid_points = self._grid.grid_points
        # Powers of the distance from a point below the grid are as smooth as the weight itself.
        origin = jnp.floor(0.5 * grid_points[0]) - 1

        def total(heights: Array, power: int) -> Array:
            masses = log_sums.log_masses(grid_points, heights + power * log(grid_points - origin))
            return jnp.exp(masses).sum() + jnp.exp(self._beyond(heights, power))

        def occasion(heights: Array) -> Array:
            zeroth, first, second = (total(heights - heights.max(), power) for power in range(3))
            return jnp.stack([origin + first / zeroth, second / zeroth - (first / zeroth) ** 2])

        mean, variance = map_rows(occasion, self._grid.marginals).T
        samples, growth, bound, *_ = self._problem
        tail = Tail(samples.at_rate(growth, -1).tail_exponents(), bound)
        mean = jnp.where(tail.has_moment(1), mean, jnp.inf)
        sd = jnp.where(tail.has_moment(2), jnp.sqrt(jnp.maximum(variance, 0)), jnp.inf)
        return unless_failed(self.status, mean), unless_failed(self.status, sd)

    @property
    def mean(self) -> Array:
        """Shape (occasions,); infinite where it does not exist."""
        mean, _ = self._mean_and_sd()
        return mean

    @property
    def sd(self) -> Array:
        """Shape (occasions,); infinite where it does not exist."""
        _, sd = self._mean_and_sd()
        return sd

    def pmf(self, size: Numbers) -> Array:
        """At whole numbers of shape (..., occasions), or (..., 1) for the same on each occasion."""
        return self._each(lambda steps, total, n: jnp.exp(steps.at(n).height - total), size)

    def cdf(self, size: Numbers) -> Array:
        """With shapes as for `pmf`."""
        return self._each(lambda steps, total, n: jnp.exp(steps.at(jnp.floor(n)).sum - total), size)

    def quantile(self, q: Numbers) -> Array:
        """The least sizes whose cdf reaches q, shape (*q.shape, occasions); infinite past 1e15."""

        def one(steps: LogCumulative, total: Array, q: Array) -> Array:
            level = total + jnp.log(q)
            return jnp.where(level > steps.sums[-1], jnp.inf, steps.first_to_reach(level))

        return self._each(one, jnp.asarray(q)[..., None])

    def sample(self, key: Key, draws: int) -> Array:
        """Independent joint draws of the sizes, shape (draws, occasions)."""
        bits, samples, grid = stream(key), self._problem.samples, self._grid
        grid_points = grid.grid_points
        first_node, last_node = grid.nodes
        spacing = nodes.spacing(samples)
        weights = sums.log_weights(samples, self._problem.growth, self._problem.bound, grid_points)
        # Each draw picks a node of a shared p. In that order, they are drawn a batch at a time.
        picks = bits.branch(0).spread((draws,)).uniform(grid_points.dtype)
        order = jnp.argsort(picks)
        lanes = jnp.arange(_DRAWS_AT_ONCE, dtype=jnp.int32)

        def batch(_: Array, state: _Drawing) -> _Drawing:
            totals, heights = sums.forward(
                grid_points, sums.at_node(samples, grid_points, weights, state.node)
            )
            reached = state.before + jnp.exp(logsumexp(totals) - grid.log_total)
            reached = jnp.where(state.node > last_node - spacing / 2, 2, reached)
            which = order[jnp.minimum(state.done + lanes, draws - 1)]
            mine = (state.done + lanes < draws) & (picks[which] < reached)
            at_each_rate = jax.lax.map(
                partial(_backward, bits.branch(1).at(which), grid_points), heights
            )
            u = bits.branch(2).at(which).uniform(grid_points.dtype)
            rate = (u[None] > jnp.cumsum(jax.nn.softmax(totals))[:-1, None]).sum(0)
            (drawn,) = jnp.take_along_axis(at_each_rate, rate[None, None], 0)
            return _Drawing(
                sizes=state.sizes.at[jnp.where(mine, which, draws)].set(drawn.T, mode="drop"),
                done=state.done + mine.sum(dtype=jnp.int32),
                node=jnp.where(mine.all(), state.node, state.node + spacing),
                before=jnp.where(mine.all(), state.before, reached),
            )

        def unfinished(state: _Drawing) -> Array:
            return (state.done < draws) & (self.status == Status.OK)

        empty = jnp.zeros((draws, len(samples.new)), grid_points.dtype)
        start = _Drawing(empty, jnp.int32(0), first_node, 0 * spacing)
        end = repeat_while(unfinished, batch, start, sums.MOST_NODES + draws)
        return unless_failed(self.status, end.sizes)

    def draws(self, key: Array, draws: int) -> dict[str, Array]:
        """Independent joint draws of all parameters, named and shaped as those of `sample`."""
        bits = stream(key)
        samples, _, _, recaptures, closed, _ = self._problem

        def complete(index: Array, sizes: Array) -> dict[str, Array]:
            law = samples.conditional(sizes)
            if recaptures:
                law = jax.tree.map(jnp.append, law, conditional(*recaptures, sizes[0]))
            logits = draw_beta(bits.branch(1).at(index), law.a, law.b).value
            logit, again = jnp.split(logits, [len(samples.law.a)])
            return with_births(sizes) | closed.probabilities(logit, again if recaptures else None)

        return jax.vmap(complete)(jnp.arange(draws), self.sample(bits.branch(0), draws))


def with_births(sizes: Array) -> dict[str, Array]:
    """`births[j]` arrive between occasions j and j + 1."""
    return {"N": sizes, "births": jnp.diff(sizes)}


def _backward(bits: Stream, grid_points: Array, heights: Array) -> Array:
    """From the last size down, each from its forward weights up to the size after it."""

    def occasion(above: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        index, heights = row
        steps = LogCumulative.of(grid_points, heights)
        u = bits.at(index).uniform(grid_points.dtype)
        size = jax.vmap(lambda u, n: steps.first_to_reach(log(u) + steps.at(n).sum))(u, above)
        size = jnp.minimum(size, above)
        return size, size

    top = jnp.full(_DRAWS_AT_ONCE, grid_points[-1])
    _, sizes = scan(occasion, top, (jnp.arange(len(heights)), heights), reverse=True)
    return sizes


def posterior(problem: Problem, grid_points: int = FINE) -> BirthsPosterior:
    tolerance = by_precision(problem.bound.dtype, 10 * _TOLERANCE, _TOLERANCE)
    skip, is_last_resort = problem.status != Status.OK, grid_points == FINE
    grid = sums.find_marginals(
        problem.samples, problem.growth, problem.bound, grid_points, tolerance, skip, is_last_resort
    )
    status = first_failure(problem.status, flag(~(grid.error < tolerance), Status.LOOP_LIMIT))
    return BirthsPosterior(status, grid, problem)


def _on_a_cpu(problem: Problem, levels: Array, way: Callable[[], tuple[Array, Moments]]) -> Outcome:
    """A way that takes thousands of small steps never applies on a GPU."""
    zero = 0 * problem.samples.seen
    nothing = Moments(zero, zero, 0 * levels[:, None] * zero[None])
    applied, found = by_form(way, lambda: (jnp.asarray(False), nothing))
    return {"N": found}, first_failure(problem.status, flag(~applied, Status.LOOP_LIMIT))


def walked(problem: Problem, levels: Array) -> Outcome:
    samples, growth, bound, *_ = problem
    exponent = samples.at_rate(growth, -1).tail_exponents()[-1]
    way = partial(recurrence.walk, samples, growth, bound, exponent, levels)
    return _on_a_cpu(problem, levels, way)


def on_adaptive_grid(problem: Problem, levels: Array, steps: int) -> Outcome:
    samples, growth, bound, _, _, status = problem
    exponents = samples.at_rate(growth, -1).tail_exponents()
    wanted = status == Status.OK
    way = partial(adaptive_grid.summary, samples, growth, bound, exponents, wanted, levels, steps)
    return _on_a_cpu(problem, levels, way)


def on_a_coarse_grid(problem: Problem, levels: Array) -> Outcome:
    found = posterior(problem, COARSE)
    return found.moments(levels), found.status
