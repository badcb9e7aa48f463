"""The sampler for priors that are not conjugate, and for strata.

Each logit p is held as a standard score of its conditional distribution, so it follows along when
a size or a hyperparameter moves. That mixes almost as if p had been summed out. A count stands for
the unit interval above it, which makes it continuous for the slice updates.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.families.closed import laws
from crjax.families.closed.laws import Hierarchical, Law
from crjax.inference.models.effects import Groups
from crjax.inference.models.limits import Tail
from crjax.inference.sizes import size
from crjax.numerics.elementary import log, log1p
from crjax.numerics.loops import map_rows, scan, sum_rows
from crjax.types.priors import CapturePrior, HierBeta, Poisson, SizePrior
from crjax.types.pytree import choose
from crjax.types.status import Status, flag
from crjax.updates.bits import Stream
from crjax.updates.slice import Slice, slice_adapt, slice_onward, slice_start

_RIDGE, _LEVEL, _SPREAD, _LEAP = range(4)
_TRIES = 2
"""Of each slice update under a hierarchy. A third adds fewer effective draws than it costs."""


class Cell(NamedTuple):
    """One group of one stratum, with a value of its own: a logit or a standard score."""

    number: Array
    law: Law
    group: Groups
    unseen: Array
    value: Array

    def locate(self) -> laws.Location:
        return laws.locate(self.law, self.group, self.unseen)


class Layout(NamedTuple):
    """Strata along the first axis, and their groups along the second."""

    seen: Array
    size_prior: SizePrior
    groups: Groups
    prior: CapturePrior
    """A law with a value for each group, or a hierarchy with scalar parameters."""

    @property
    def sampled(self) -> Array:
        return self.groups.repeats > 0

    @property
    def rooms(self) -> Array:
        return self.size_prior.room(self.seen)

    @property
    def magnitude(self) -> Array:
        """The captures, real and prior."""
        return self.groups.caught.sum() + laws.sharpness(self.prior)

    def tails(self) -> Tail:
        rest = self.groups.caught.sum(1) - self.seen + size.exponent(self.size_prior)
        exponents = laws.tail_exponents(self.prior, rest, self.sampled, self.rooms < jnp.inf)
        return Tail(exponents, self.seen + self.rooms)

    def suits_float32(self) -> Array:
        return self.tails().contained & (self.magnitude <= 8e3)

    def shared_law(self, hyper: laws.Hyper) -> Law | None:
        return laws.hierarchy(self.prior, hyper).law if laws.is_hierarchical(self.prior) else None

    def over_cells(
        self,
        body: Callable[[Cell], Array],
        shared: Law | None,
        unseen: Array,
        values: Array,
        within_stratum: Callable[..., Array] = map_rows,
    ) -> Array:
        """`body` of each cell: stacked, or with `sum_rows` summed within each stratum."""
        numbers = jnp.arange(values.size, dtype=jnp.uint32).reshape(values.shape)
        own = self.prior if shared is None else None

        def stratum(unseen: Array, *columns: object) -> Array:
            def cell(number: Array, law: Law, group: Groups, value: Array) -> Array:
                return body(Cell(number, shared or law, group, unseen, value))

            return within_stratum(cell, *columns)

        return map_rows(stratum, unseen, numbers, own, self.groups, values)

    def log_densities(self, unseen: Array, shared: Law | None, scores: Array) -> Array:
        """Each stratum's part of the posterior, as a density of the standard scores."""

        def term(cell: Cell) -> Array:
            centre, spread = cell.locate()
            logit = centre + spread * cell.value
            value = laws.log_joint(cell.law, cell.group, cell.unseen, logit) + log(spread)
            return jnp.where((cell.group.repeats > 0) & (cell.value > -jnp.inf), value, 0)

        total = self.over_cells(term, shared, unseen, scores, sum_rows)
        total += size.log_weight(self.size_prior, self.seen, unseen, -self.seen)
        allowed = (unseen >= 0) & (unseen <= size.room(self.size_prior, self.seen))
        return jnp.where(allowed, total, -jnp.inf)

    def logits(self, unseen: Array, hyper: Array, scores: Array) -> Array:
        def logit(cell: Cell) -> Array:
            centre, spread = cell.locate()
            return centre + spread * cell.value

        return self.over_cells(logit, self.shared_law(hyper), unseen, scores)


class Point(NamedTuple):
    unseen: Array
    hyper: Array
    """The level and the spread of a hierarchy."""
    logit: Array
    by_stratum: Slice
    by_direction: Slice


def start(bits: Stream, layout: Layout) -> Point:
    seen, prior, groups, _ = layout
    dtype = seen.dtype
    noise = bits.branch(0).spread(seen.shape).normal(dtype)
    guess = jnp.maximum(prior.mean - seen, 1) if isinstance(prior, Poisson) else seen + 1
    unseen = jnp.minimum(jnp.floor(guess * jnp.exp(0.7 * noise)), size.room(prior, seen))

    misses = groups.misses(unseen[:, None]).sum()
    level = log((groups.caught.sum() + 0.5) / (misses + 0.5))
    spread = bits.branch(1).uniform(dtype) - 0.5
    if isinstance(layout.prior, laws.ByVariation):
        spread += jnp.minimum(log(layout.prior.most) - 0.6, 0)
    hyper = jnp.stack([level, spread])

    scores = bits.branch(2).spread(groups.caught.shape).normal(dtype)
    logit = layout.logits(unseen, hyper, jnp.tanh(scores))
    directions = slice_start(_coordinates(layout, log1p(unseen), hyper))
    return Point(unseen, hyper, logit, slice_start(log1p(unseen)), directions)


def sweep(bits: Stream, layout: Layout, point: Point) -> tuple[Point, Array, Array]:
    """Update each p given N; then, with its score held, each size and the hyperparameters.

    Returns the next point, its status, and the share of the sizes that moved.
    """

    def fresh_score(cell: Cell) -> Array:
        own = bits.branch(0).at(cell.number)
        logit = laws.refresh(own, cell.law, cell.group, cell.unseen, cell.value)
        centre, spread = cell.locate()
        return (logit - centre) / spread

    before = point.unseen
    scores = layout.over_cells(fresh_score, layout.shared_law(point.hyper), before, point.logit)
    point, densities = _each_size(bits, layout, point, scores)
    if laws.is_hierarchical(layout.prior):
        point = _along_directions(bits, layout, layout.prior, point, scores, densities)
    point = point._replace(logit=layout.logits(point.unseen, point.hyper, scores))

    lost = (point.by_stratum.moved == jnp.inf).any() | (point.by_direction.moved == jnp.inf).any()
    status = flag(size.has_escaped(point.unseen.max()) | lost, Status.OUT_OF_RANGE)
    return point, status, (point.unseen != before).astype(before.dtype).mean()


def adapt(point: Point) -> Point:
    return point._replace(
        by_stratum=slice_adapt(point.by_stratum), by_direction=slice_adapt(point.by_direction)
    )


def _grown(unseen: Array, fraction: Array, change: Array) -> Array:
    """The count whose log(count + 1 + fraction) is larger by `change`; 0 keeps it exactly."""
    return unseen + jnp.floor(fraction + (unseen + 1 + fraction) * jnp.expm1(change))


def _each_size(bits: Stream, layout: Layout, point: Point, scores: Array) -> tuple[Point, Array]:
    """A slice update of log(unseen + 1) in each stratum; and the `log_densities` after it."""
    unseen = point.unseen
    shared = layout.shared_law(point.hyper)
    fraction = bits.branch(1).spread(unseen.shape).uniform(unseen.dtype)
    places = log1p(unseen + fraction)

    def density(x: Array) -> Array:
        return layout.log_densities(_grown(unseen, fraction, x - places), shared, scores) + x

    tuning = point.by_stratum._replace(value=places)
    tries = _TRIES if laws.is_hierarchical(layout.prior) else 2 * _TRIES
    tuning, there = slice_onward(bits.branch(2), tuning, density, None, tries)
    unseen = _grown(unseen, fraction, tuning.value - places)
    return point._replace(unseen=unseen, by_stratum=tuning), there - tuning.value


def _direction_count(prior: Hierarchical) -> int:
    if isinstance(prior, HierBeta) and not isinstance(prior, laws.ByVariation):
        return _LEAP + 1
    return _SPREAD + 1 if laws.varies_in_spread(prior) else _LEVEL + 1


def _coordinates(layout: Layout, places: Array, hyper: laws.Hyper) -> Array:
    """Along each direction its coordinate grows at unit rate."""
    level, spread = hyper
    level += log(layout.seen + jnp.exp(places)).mean()
    return jnp.stack([places.mean(), level, spread, spread])


def _along_directions(
    bits: Stream, layout: Layout, prior: Hierarchical, point: Point, scores: Array, densities: Array
) -> Point:
    """Slice updates along the ridge, where all sizes grow as the level falls; then of the level,
    and of the spread.
    """
    Position = tuple[Array, laws.Hyper]

    Visit = tuple[Position, Array]

    def log_posterior(densities: Array, hyper: laws.Hyper) -> Array:
        _, log_prior, constant = laws.hierarchy(prior, hyper)
        groups = layout.sampled.sum().astype(densities.dtype)
        return sum_rows(lambda term: term, densities) + log_prior + constant * groups

    def along(visit: Visit, row: tuple[Array, Slice]) -> tuple[Visit, tuple[Array, Array]]:
        (unseen, hyper), here = visit
        direction, tuning = row
        fraction = bits.branch(3).at(direction).spread(unseen.shape).uniform(unseen.dtype)
        origin = _coordinates(layout, log1p(unseen + fraction), hyper)[direction]

        def moved(x: Array) -> tuple[Position, Array]:
            growth = jnp.where(direction == _RIDGE, x - origin, 0)
            added = (unseen + 1 + fraction) * jnp.expm1(growth)
            widening = log1p(added / (layout.seen + unseen + 1 + fraction))
            level = jnp.where(direction == _LEVEL, x - origin, -widening.mean())
            spread = jnp.where(direction >= _SPREAD, x - origin, 0)
            position = _grown(unseen, fraction, growth), (hyper[0] + level, hyper[1] + spread)
            return position, len(unseen) * growth

        def density(x: Array) -> Array:
            (unseen, hyper), log_jacobian = moved(x)
            densities = layout.log_densities(unseen, layout.shared_law(hyper), scores)
            return log_posterior(densities, hyper) + log_jacobian

        # The concentration of a Beta can have a second mode far above the first: one move leaps.
        leap = tuning._replace(centre=0 * origin + 4, scale=0 * origin + 5)
        tuning = choose(direction == _LEAP, leap, tuning)._replace(value=origin)
        tuning, there = slice_onward(bits.branch(4).at(direction), tuning, density, here, _TRIES)
        position, log_jacobian = moved(tuning.value)
        return (position, there - log_jacobian), (tuning.value, tuning.moved)

    count = _direction_count(prior)
    directions = jnp.arange(count, dtype=jnp.int32)
    tunings = jax.tree.map(lambda x: x[:count], point.by_direction)
    first = (point.unseen, tuple(point.hyper)), log_posterior(densities, point.hyper)
    ((unseen, hyper), _), outcomes = scan(along, first, (directions, tunings))
    value, moved = (jnp.pad(outcome, (0, _LEAP + 1 - count)) for outcome in outcomes)
    tuned = point.by_direction._replace(value=value, moved=moved)
    return point._replace(unseen=unseen, hyper=jnp.stack(hyper), by_direction=tuned)
