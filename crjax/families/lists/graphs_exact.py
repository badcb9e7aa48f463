"""The posterior of N, summed over every decomposable graph.

Each graph has its own peak, narrow or wide. So a first grid finds where mass may lie, and
two more gather there. The middle of a stretch between grid points stands for all its sizes.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.families.lists.decomposable import every_graph, margins_of
from crjax.families.lists.table import list_count
from crjax.inference.models.limits import Tail
from crjax.inference.sizes import size
from crjax.inference.sizes.posterior import ExactPosterior
from crjax.numerics.form import dot
from crjax.numerics.unstable import in_small_batches
from crjax.types.priors import SizePrior
from crjax.types.pytree import Numbers
from crjax.types.status import Status, first_failure, flag, unless_failed
from crjax.updates.bits import stream

ENUMERATED = 5
COMPLETE_MATTERS = 0.025
"""With more weight than this, the complete graph can set an end of the usual interval."""
_GRID_POINTS = (512, 512, 2048)
_FARTHEST = 1e14


class _Factors(NamedTuple):
    """The logs of what makes up the mass of each stretch."""

    of_margins: Array
    """Shape (sets of lists, stretches)."""
    of_size: Array

    def logs(self) -> Array:
        """Shape (graphs, stretches)."""
        _, powers = every_graph(list_count(self.of_margins.T))
        return dot(jnp.asarray(powers, self.of_size.dtype), self.of_margins) + self.of_size[None]

    def could_hold(self, grid_points: Array) -> Array:
        """The log of the most that each stretch could hold under any graph, over the largest mass.

        A narrow peak may lie far above the middle of its stretch. But a log density that is concave
        in log(unseen) stays below the lines from the neighbouring middles through that one.
        """
        logs, spans = self.logs(), jnp.diff(jnp.log(grid_points + 2))
        density = logs - jnp.log(spans)[None]
        slopes = jnp.diff(density, axis=1) / (spans[:-1] + spans[1:])[None]
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
        most = jnp.maximum(jnp.pad(slopes, [(0, 0), (1, 0)]), jnp.pad(-slopes, [(0, 0), (0, 1)]))
        return (logs + jnp.maximum(most, 0) * spans[None]).max(0) - logs.max()

    def by_graph(self) -> Array:
        """Shape (graphs, stretches), with a sum of 1."""
        logs = self.logs()
        masses = jnp.exp(logs - logs.max())
        return masses / masses.sum()


class GraphsPosterior(ExactPosterior):
    """The posterior of N. Methods are elementwise, and give NaN unless `status` is OK."""

    seen: Array
    _tail: Tail
    _grid_points: Array
    """Numbers unseen, from -1. A stretch holds those above one grid point, up to the next."""
    _masses: Array
    """Of each stretch."""
    _complete: Array
    """The weight of the complete graph."""
    _factors: _Factors
    needs_draws = True

    @property
    def _cumulative(self) -> Array:
        return jnp.append(0, jnp.cumsum(self._masses))

    @property
    def _middles(self) -> Array:
        return self.seen + (self._grid_points[:-1] + 1 + self._grid_points[1:]) / 2

    @property
    def mean(self) -> Array:
        """The mean; infinite if it does not exist."""
        mean = dot(self._masses, self._middles)
        return unless_failed(self.status, jnp.where(self._tail.has_moment(1), mean, jnp.inf))

    @property
    def sd(self) -> Array:
        """The standard deviation; infinite if it does not exist."""
        sd = jnp.sqrt(dot(self._masses, (self._middles - self.mean) ** 2))
        return unless_failed(self.status, jnp.where(self._tail.has_moment(2), sd, jnp.inf))

    def cdf(self, size: Numbers) -> Array:
        """The probability of each size or less."""
        unseen = jnp.floor(jnp.asarray(size).astype(self.seen.dtype)) - self.seen
        return unless_failed(self.status, jnp.interp(unseen, self._grid_points, self._cumulative))

    def pmf(self, size: Numbers) -> Array:
        """The probability of each size."""
        return self.cdf(size) - self.cdf(jnp.asarray(size) - 1)

    def quantile(self, q: Numbers) -> Array:
        """The smallest size whose cdf reaches q."""
        return unless_failed(self.status, self._quantile(self._cumulative, q))

    def _quantile(self, cumulative: Array, q: Numbers) -> Array:
        q = jnp.clip(jnp.asarray(q).astype(cumulative.dtype), 1e-30, 1) * cumulative[-1]
        above = jnp.clip(jnp.searchsorted(cumulative, q), 1, len(cumulative) - 1)
        low, high = self._grid_points[above - 1], self._grid_points[above]
        share = (q - cumulative[above - 1]) / (cumulative[above] - cumulative[above - 1])
        return self.seen + low + jnp.clip(jnp.ceil(share * (high - low)), 1, high - low)

    def draws(self, key: Array, draws: int) -> dict[str, Array]:
        """Each N, and then a graph from those of its stretch."""
        sizes = self.sample(stream(key).branch(0), draws)
        stretches = jnp.searchsorted(self._grid_points, sizes - self.seen) - 1
        totals = jnp.cumsum(self._factors.by_graph(), 0).T[stretches]
        wanted = stream(key).branch(1).spread((draws,)).uniform(sizes.dtype) * totals[:, -1]
        graphs, _ = every_graph(list_count(self._factors.of_margins.T))
        edges = jnp.asarray(graphs, sizes.dtype)[(totals < wanted[:, None]).sum(1)]
        return {"N": sizes, "_edges": edges[:, None]}

    def parts(self, levels: Array) -> dict[str, Array]:
        """Each graph's weight and quantiles, and last those of all but the complete graph."""
        masses = self._factors.by_graph()
        masses = jnp.vstack([masses, masses[:-1].sum(0)])
        cumulative = jnp.pad(jnp.cumsum(masses, 1), [(0, 0), (1, 0)])
        quantiles = jax.vmap(self._quantile, (0, None))(cumulative, levels)
        return {"weights": cumulative[:, -1], "quantiles": quantiles}

    def flags(self) -> dict[str, Array]:
        return {"complete_graph": self._complete > COMPLETE_MATTERS}


def posterior(
    table: Array, prior_count: Array, prior: SizePrior, tail: Tail, status: Array
) -> GraphsPosterior:
    seen = table.sum()
    grid_points, masses, complete, factors = in_small_batches(_summed, 1)(table, prior_count, prior)
    # What lies beyond the grid falls by the tail's exponent; and no stretch may hide a peak.
    last = masses[-1] * grid_points[-1] / jnp.maximum(grid_points[-1] - grid_points[-2], 1)
    is_cut = (prior.room(seen) > _FARTHEST) & (last > 1e-4 * (tail.exponent - 1))
    is_wide = jnp.diff(grid_points) > 1
    could_hold = jnp.where(is_wide, factors.could_hold(grid_points), -jnp.inf)
    is_coarse = (jnp.where(is_wide, masses, 0).max() > 0.05) | (could_hold.max() > 1)
    fails = is_cut | is_coarse | ~(masses.sum() > 0)
    status = first_failure(status, flag(fails, Status.OUT_OF_RANGE))
    return GraphsPosterior(status, seen, tail, grid_points, masses, complete, factors)


def _summed(
    table: Array, prior_count: Array, prior: SizePrior
) -> tuple[Array, Array, Array, _Factors]:
    seen, margins = table.sum(), margins_of(table, prior_count)
    top = jnp.minimum(prior.room(seen), _FARTHEST)

    def factors_at(grid_points: Array) -> _Factors:
        unseen = (grid_points[:-1] + 1 + grid_points[1:]) / 2
        of_margins = jax.tree.map(lambda x: x[:, None], margins).log_chance(unseen[None])
        of_size = size.log_weight(prior, seen, unseen, -seen) + jnp.log(jnp.diff(grid_points))
        return _Factors(of_margins, of_size)

    def whole(places: Array) -> Array:
        """Grid points at these values of log(unseen + 2), which are never under 1 apart."""
        steps = jnp.arange(len(places), dtype=places.dtype)
        grid_points = jax.lax.cummax(jnp.round(jnp.exp(places) - 2) - steps) + steps
        return jnp.minimum(grid_points, top).at[-1].set(top)

    def totals(masses: Array) -> Array:
        """A product is far quicker than a sum down the columns."""
        return dot(jnp.ones_like(masses[:, 0]), masses)

    def gathered(grid_points: Array, count: int) -> Array:
        widths = jnp.diff(grid_points)
        found = jnp.pad(
            jnp.exp(jnp.minimum(factors_at(grid_points).could_hold(grid_points), 0) / 3), 1
        )
        wanted = jnp.maximum(found[1:-1], jnp.maximum(found[:-2], found[2:])) * jnp.sign(widths)
        # Some stay where they were, for the tails.
        kept = 0.2 * jnp.sign(widths) / len(widths)
        sums = jnp.append(0, jnp.cumsum(wanted / wanted.sum() + kept))
        shares = jnp.linspace(0, 1, count + 1, dtype=seen.dtype)
        return whole(jnp.interp(shares * sums[-1], sums, jnp.log(grid_points + 2)))

    first, *later = _GRID_POINTS
    grid_points = whole(jnp.linspace(0, 1, first + 1, dtype=seen.dtype) * jnp.log(top + 2))
    grid_points = functools.reduce(gathered, later, grid_points)

    factors = factors_at(grid_points)
    masses = factors.by_graph()
    return grid_points, totals(masses), masses[-1].sum(), factors
