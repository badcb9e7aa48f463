"""The exact posterior of the births-only models."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from crjax.inference import births_recurrence
from crjax.inference import births_sums as sums
from crjax.inference.exact import exact_posterior
from crjax.inference.summary import Settings, Summary, exact_parts, exact_summary, posterior_summary
from crjax.models.births import BirthsModel, BirthsState
from crjax.numerics import ladder
from crjax.numerics.elementary import log
from crjax.numerics.ladder import NOTHING, Ladder
from crjax.numerics.loops import if_needed, over_rows, repeat_while, scan
from crjax.numerics.unstable import lane_by_lane
from crjax.types.data import Data
from crjax.types.pytree import Numbers, Pytree
from crjax.types.status import Status, by_precision, first_failure, flag
from crjax.updates.bits import stream
from crjax.updates.variates import draw_beta

FINE, COARSE = 4096, 256
_TOLERANCE = 3e-4
_DRAWS_AT_ONCE = 256


class BirthsPosterior(Pytree):
    """The marginal posteriors of N[1] ... N[s]. Results are NaN unless `status` is OK.

    Attributes:
        status: a scalar `Status`.
    """

    status: Array
    _grid: sums.Grid
    _model: BirthsModel
    _data: Data
    needs_draws = True

    def sizes(self) -> dict[str, Any]:
        return {"N": self}

    def _guard(self, value: Array) -> Array:
        return jnp.where(self.status == Status.OK, value, jnp.nan)

    def _beyond(self, heights: Array, power: int = 0) -> Array:
        endless = sums.is_endless(self._grid.knots, self._model.bound(self._data))
        return jnp.where(endless, ladder.log_sum_beyond(self._grid.knots, heights, power), NOTHING)

    def _each(self, function: Callable[[Ladder, Array, Array], Array], values: Numbers) -> Array:
        """`function(ladder, log total, value)` for values of shape (..., occasions) or (..., 1)."""
        knots, marginals = self._grid[:2]
        values = jnp.asarray(values).astype(knots.dtype)
        values = jnp.broadcast_to(values, (*values.shape[:-1], len(marginals)))

        def row(row: tuple[Array, Array]) -> tuple[None, Array]:
            steps = Ladder.of(knots, row[0] - row[0].max())
            total = jnp.logaddexp(steps.sums[-1], self._beyond(steps.heights))
            return None, jax.vmap(lambda value: function(steps, total, value))(row[1])

        found = over_rows(row, (marginals, values.reshape(-1, len(marginals)).T))[1]
        return self._guard(found.T.reshape(values.shape))

    def _moments(self) -> tuple[Array, Array]:
        knots = self._grid.knots

        def row(heights: Array) -> tuple[None, Array]:
            # Powers of the distance below the grid are as smooth as the weight itself.
            origin = jnp.floor(0.5 * knots[0]) - 1
            heights = heights - heights.max()
            total = lambda power: jnp.exp(
                ladder.log_masses(knots, heights + power * log(knots - origin))
            ).sum()
            zeroth, first, second = (
                total(power) + jnp.exp(self._beyond(heights, power)) for power in range(3)
            )
            return None, jnp.stack(
                [origin + first / zeroth, second / zeroth - (first / zeroth) ** 2]
            )

        mean, variance = over_rows(row, self._grid.marginals)[1].T
        tail = self._model.sizes(self._data)["N"]
        sd = jnp.sqrt(jnp.maximum(variance, 0))
        return jnp.where(tail.has_moment(1), mean, jnp.inf), jnp.where(
            tail.has_moment(2), sd, jnp.inf
        )

    @property
    def mean(self) -> Array:
        """Shape (occasions,); infinite where it does not exist."""
        return self._guard(self._moments()[0])

    @property
    def sd(self) -> Array:
        """Shape (occasions,); infinite where it does not exist."""
        return self._guard(self._moments()[1])

    def pmf(self, size: Numbers) -> Array:
        """At whole numbers of shape (..., occasions), or (..., 1) for the same on each occasion."""
        return self._each(lambda steps, total, n: jnp.exp(steps.at(n)[0] - total), size)

    def cdf(self, size: Numbers) -> Array:
        """With shapes as for `pmf`."""
        return self._each(lambda steps, total, n: jnp.exp(steps.at(jnp.floor(n))[1] - total), size)

    def quantile(self, q: Numbers) -> Array:
        """The least sizes whose cdf reaches q, shape (*q.shape, occasions); infinite past 1e15."""

        def one(steps: Ladder, total: Array, q: Array) -> Array:
            level = total + jnp.log(q)
            return jnp.where(level > steps.sums[-1], jnp.inf, steps.first_to_reach(level))

        return self._each(one, jnp.asarray(q)[..., None])

    def interval(self, level: Numbers = 0.95) -> Array:
        """The equal-tailed intervals, shape (2, occasions)."""
        return self.quantile(jnp.stack([(1 - level) / 2, (1 + level) / 2]))

    def sample(self, key: Any, draws: int) -> Array:
        """Independent joint draws of the sizes, shape (draws, occasions)."""
        rungs, grid, bits = self._model.rungs(self._data), self._grid, stream(key)
        knots, spacing = grid.knots, sums.node_spacing(rungs)
        weights = sums.log_weights(rungs, self._model.bound(self._data), knots)
        # Each draw picks a node of a shared p. In that order, they are drawn a batch at a time.
        (picks,) = bits.branch(0).spread((draws,)).uniforms(1, knots.dtype)
        order, lanes = jnp.argsort(picks), jnp.arange(_DRAWS_AT_ONCE, dtype=jnp.int32)

        def batch(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            sizes, done, logit, before = state
            total, heights = sums.forward(knots, sums.at_node(rungs, knots, weights, logit))
            reached = jnp.where(
                logit > grid.nodes[1] - spacing / 2, 2, before + jnp.exp(total - grid.log_total)
            )
            which = order[jnp.minimum(done + lanes, draws - 1)]
            mine = (done + lanes < draws) & (picks[which] < reached)

            def rung(above: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
                steps = Ladder.of(knots, row[1])
                (u,) = bits.branch(1).at(which).at(row[0]).uniforms(1, knots.dtype)
                size = jax.vmap(lambda u, n: steps.first_to_reach(log(u) + steps.at(n)[1]))(
                    u, above
                )
                return (jnp.minimum(size, above),) * 2

            rows = jnp.arange(len(heights)), heights
            drawn = scan(rung, jnp.full(_DRAWS_AT_ONCE, knots[-1]), rows, reverse=True)[1]
            sizes = sizes.at[jnp.where(mine, which, draws)].set(drawn.T, mode="drop")
            stays = mine.all()
            done += mine.sum(dtype=jnp.int32)
            return (
                sizes,
                done,
                jnp.where(stays, logit, logit + spacing),
                jnp.where(stays, before, reached),
            )

        start = (
            jnp.zeros((draws, len(weights)), knots.dtype),
            jnp.int32(0),
            grid.nodes[0],
            0 * spacing,
        )
        unfinished = lambda state: (state[1] < draws) & (self.status == Status.OK)
        return self._guard(repeat_while(unfinished, batch, start, sums.MOST_NODES + draws)[0])

    def draws(self, key: Array, draws: int) -> dict[str, Array]:
        """Independent joint draws of all parameters, named and shaped as those of `sample`."""
        bits, model, data = stream(key), self._model, self._data
        recaptures = model.recaptures(data)

        def complete(index: Array, sizes: Array) -> dict[str, Array]:
            a, b = model.rungs(data).conditional(sizes)
            if recaptures is not None:
                law, groups = recaptures
                a, b = jnp.append(a, law.a + groups.caught), jnp.append(b, law.b + groups.missed)
            logits = draw_beta(bits.branch(1).at(index), a, b).value
            logit, again = jnp.split(logits, [len(model.rungs(data).law.a)])
            return model.record(
                BirthsState(sizes, logit, again if recaptures else None, None, self.status), data
            )

        return jax.vmap(complete)(jnp.arange(draws), self.sample(bits.branch(0), draws))


def _posterior(model: BirthsModel, data: Data, count: int) -> BirthsPosterior:
    rungs, status = model.rungs(data), model.status(data)
    tolerance = by_precision(rungs.new.dtype, 10 * _TOLERANCE, _TOLERANCE)
    grid = sums.find_marginals(
        rungs, model.bound(data), model.tail_exponent(data), count, tolerance, status != Status.OK
    )
    status = first_failure(status, flag(~(grid.error < tolerance), Status.LOOP_LIMIT))
    return BirthsPosterior(status, grid, model, data)


@exact_posterior.register
def _(model: BirthsModel, data: Data) -> BirthsPosterior:
    return _posterior(model, data, FINE)


@exact_summary.register
def _(model: BirthsModel, data: Data, settings: Settings) -> Summary:
    """Where no walk applies, a coarse grid serves unless its error says otherwise."""

    def on_grid(count: int, inputs: tuple[BirthsModel, Data], levels: Array) -> tuple[Any, Array]:
        posterior = _posterior(*inputs, count)
        return exact_parts(posterior, levels), posterior.status

    @lane_by_lane
    def refined(inputs: Any, levels: Array, coarse: tuple[Any, Array]) -> tuple[Any, Array]:
        # Lane by lane, since few need it and it costs sixteen times as much.
        return jax.lax.cond(
            coarse[1] == Status.LOOP_LIMIT, lambda: on_grid(FINE, inputs, levels), lambda: coarse
        )

    inputs, levels, rungs = (model, data), settings.levels, model.rungs(data)
    by_grid = lambda: refined(inputs, levels, on_grid(COARSE, inputs, levels))
    if rungs.shares_p or data.occasions > births_recurrence.MOST_OCCASIONS:
        parts, status = by_grid()
    else:
        status = model.status(data)
        applied, *walked = births_recurrence.walk(rungs, model.bound(data), levels)
        needed = ~applied & (status == Status.OK)
        parts, status = if_needed(needed, by_grid, ({"N": tuple(walked)}, status))
    return posterior_summary(parts, model.sizes(data), status)
