"""The sampler for priors that are not conjugate, and for strata.

Each logit p is held as a standard score of its conditional distribution, so it follows along when
a size or a hyperparameter moves. That mixes almost as if p had been summed out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.models import laws, size
from crjax.models.groups import Groups
from crjax.numerics.elementary import log, log1p
from crjax.numerics.loops import over_rows, scan, sum_rows
from crjax.types.priors import HierBeta, Poisson, SizePrior
from crjax.types.pytree import choose
from crjax.types.status import Status, first_failure, flag
from crjax.updates.bits import Stream, normals
from crjax.updates.slice import Slice, slice_adapt, slice_start, slice_update

_RIDGE, _LEVEL, _SPREAD, _LEAP = range(4)


class Layout(NamedTuple):
    """Strata along the first axis, and their groups along the second."""

    seen: Array
    size_prior: SizePrior
    groups: Groups
    prior: Any
    """A law with a value for each group, or a hierarchy with scalar parameters."""

    @property
    def sampled(self) -> Array:
        return self.groups.repeats > 0

    @property
    def rooms(self) -> Array:
        return self.size_prior.room(self.seen)

    def tail_exponents(self) -> Array:
        rest = self.groups.caught.sum(1) - self.seen + size.exponent(self.size_prior)
        return laws.tail_exponents(self.prior, rest, self.sampled, self.rooms < jnp.inf)

    def over_groups(self, body: Any, law: Any, unseen: Array, values: Array) -> tuple[Array, Array]:
        """`body(index, law, group, unseen, value) -> (term, result)`; terms add up by stratum."""
        index = jnp.arange(values.size, dtype=jnp.uint32).reshape(values.shape)
        own = None if laws.is_hierarchical(self.prior) else self.prior

        def stratum(row: Any) -> tuple[None, Any]:
            unseen, *columns = row
            group = lambda g: body(g[0], law if g[1] is None else g[1], g[2], unseen, g[3])
            return None, over_rows(group, tuple(columns))

        return over_rows(stratum, (unseen, index, own, self.groups, values))[1]

    def law(self, hyper: Array) -> Any:
        return laws.hierarchy(self.prior, *hyper).law if laws.is_hierarchical(self.prior) else None

    def log_densities(self, unseen: Array, law: Any, scores: Array) -> Array:
        """Each stratum's part of the posterior, as a density of the standard scores."""

        def term(_: Array, law: Any, group: Groups, unseen: Array, score: Array) -> Any:
            centre, spread = laws.locate(law, group, unseen)
            value = laws.log_joint(law, group, unseen, centre + spread * score) + log(spread)
            return jnp.where((group.repeats > 0) & (score > -jnp.inf), value, 0), None

        total = self.over_groups(term, law, unseen, scores)[0]
        total += size.log_weight(self.size_prior, self.seen, unseen, -self.seen)
        return jnp.where(
            (unseen >= 0) & (unseen <= size.room(self.size_prior, self.seen)), total, -jnp.inf
        )

    def logits(self, unseen: Array, hyper: Array, scores: Array) -> Array:
        def logit(_: Array, law: Any, group: Groups, unseen: Array, score: Array) -> Any:
            centre, spread = laws.locate(law, group, unseen)
            return None, centre + spread * score

        return self.over_groups(logit, self.law(hyper), unseen, scores)[1]


class Point(NamedTuple):
    unseen: Array
    hyper: Array
    """The level and the spread of a hierarchy."""
    logit: Array
    by_stratum: Slice
    by_direction: Slice


def _directions(prior: Any) -> int:
    if not laws.is_hierarchical(prior):
        return 0
    return 4 if isinstance(prior, HierBeta) else 3 if laws.varies_in_spread(prior) else 2


def _coordinates(layout: Layout, places: Array, hyper: Array) -> Array:
    """Along each direction its coordinate grows at unit rate."""
    level = hyper[0] + log(layout.seen + jnp.exp(places)).mean()
    return jnp.stack([places.mean(), level, hyper[1], hyper[1]])


def start(bits: Stream, layout: Layout) -> Point:
    seen, dtype, prior = layout.seen, layout.seen.dtype, layout.size_prior
    noise = normals(*bits.branch(0).spread(seen.shape).uniforms(2, dtype))[0]
    guess = jnp.maximum(prior.mean - seen, 1) if isinstance(prior, Poisson) else seen + 1
    unseen = jnp.minimum(jnp.floor(guess * jnp.exp(0.7 * noise)), size.room(prior, seen))
    groups = layout.groups
    misses = groups.misses(unseen[:, None]).sum()
    level = log((groups.caught.sum() + 0.5) / (misses + 0.5))
    hyper = jnp.stack([level, bits.branch(1).uniforms(1, dtype)[0] - 0.5])
    scores = normals(*bits.branch(2).spread(groups.caught.shape).uniforms(2, dtype))[0]
    directions = slice_start(_coordinates(layout, log1p(unseen), hyper))
    logit = layout.logits(unseen, hyper, jnp.tanh(scores))
    return Point(unseen, hyper, logit, slice_start(log1p(unseen)), directions)


def _grown(unseen: Array, fraction: Array, change: Array) -> Array:
    """The count whose log(count + 1 + fraction) is larger by `change`; 0 keeps it exactly."""
    return unseen + jnp.floor(fraction + (unseen + 1 + fraction) * jnp.expm1(change))


def sweep(bits: Stream, layout: Layout, point: Point) -> tuple[Point, Array, Array]:
    """Returns the next point, its status, and whether a size moved."""
    unseen, hyper, _, by_stratum, by_direction = point
    law = layout.law(hyper)

    def refreshed(index: Array, law: Any, group: Groups, unseen: Array, logit: Array) -> Any:
        centre, spread = laws.locate(law, group, unseen)
        return None, (
            laws.refresh(bits.branch(0).at(index), law, group, unseen, logit) - centre
        ) / spread

    scores = layout.over_groups(refreshed, law, unseen, point.logit)[1]
    # A count stands for the unit interval above it, which makes it continuous.
    fraction = lambda bits: bits.spread(unseen.shape).uniforms(1, unseen.dtype)[0]

    own = fraction(bits.branch(1))
    places = log1p(unseen + own)
    density = lambda x: layout.log_densities(_grown(unseen, own, x - places), law, scores) + x
    by_stratum, _ = slice_update(bits.branch(2), by_stratum._replace(value=places), density)
    unseen = _grown(unseen, own, by_stratum.value - places)

    def along(carry: tuple[Array, Array], row: tuple[Array, Slice]) -> tuple[Any, Slice]:
        (unseen, hyper), (direction, tuning) = carry, row
        own = fraction(bits.branch(3).at(direction))
        origin = _coordinates(layout, log1p(unseen + own), hyper)[direction]

        def moved(x: Array) -> tuple[Array, Array, Array]:
            growth = jnp.where(direction == _RIDGE, x - origin, 0)
            widening = log1p(
                (unseen + 1 + own) * jnp.expm1(growth) / (layout.seen + unseen + 1 + own)
            )
            level = jnp.where(direction == _LEVEL, x - origin, -widening.mean())
            step = jnp.stack([level, jnp.where(direction >= _SPREAD, x - origin, 0)])
            return _grown(unseen, own, growth), hyper + step, len(unseen) * growth

        def density(x: Array) -> Array:
            unseen, hyper, log_jacobian = moved(x)
            law, log_prior, constant = laws.hierarchy(layout.prior, *hyper)
            total = sum_rows(lambda term: term, layout.log_densities(unseen, law, scores))
            return (
                total + log_prior + constant * layout.sampled.sum().astype(x.dtype) + log_jacobian
            )

        # The concentration of a Beta can have a second mode far above the first: one move leaps.
        leap = tuning._replace(centre=0 * origin + 4, scale=0 * origin + 5)
        tuning = choose(direction == _LEAP, leap, tuning)._replace(value=origin)
        tuning, _ = slice_update(bits.branch(4).at(direction), tuning, density, tries=3)
        return moved(tuning.value)[:2], tuning

    if count := _directions(layout.prior):
        rows = jnp.arange(count, dtype=jnp.int32), jax.tree.map(lambda x: x[:count], by_direction)
        (unseen, hyper), tuned = scan(along, (unseen, hyper), rows)
        by_direction = jax.tree.map(lambda old, new: old.at[:count].set(new), by_direction, tuned)

    lost = (by_stratum.moved == jnp.inf).any() | (by_direction.moved == jnp.inf).any()
    escaped = unseen.max() > 1e-3 * size.ceiling(unseen.dtype)
    status = first_failure(flag(escaped | lost, Status.OUT_OF_RANGE))
    moves = (unseen != point.unseen).astype(unseen.dtype).mean()
    return (
        Point(unseen, hyper, layout.logits(unseen, hyper, scores), by_stratum, by_direction),
        status,
        moves,
    )


def adapt(point: Point) -> Point:
    return point._replace(
        by_stratum=slice_adapt(point.by_stratum), by_direction=slice_adapt(point.by_direction)
    )
