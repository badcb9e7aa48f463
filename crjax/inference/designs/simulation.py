"""Simulated data. A key gives the same animals whether counts or whole histories are asked for."""

from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import Tracer

from crjax.numerics.form import by_form, for_its_platform
from crjax.numerics.loops import scan
from crjax.numerics.unstable import varying
from crjax.types.data import MOST_OCCASIONS, Counts, Data, Histories, Strata, sum_before
from crjax.types.pytree import (
    DType,
    Numbers,
    Pytree,
    Rules,
    cast,
    fields_of,
    float_dtype,
    is_static,
    static,
    whole_if_it_is,
)
from crjax.types.status import Error
from crjax.updates.bits import Stream, stream
from crjax.updates.variates import draw_binomial

MOST_ANIMALS = 1_000_000
"""Whole histories are simulated animal by animal, up to this many."""
_FEW_OCCASIONS = 6
"""Up to so many a GPU takes them in turn, and then draws the counts that a CPU does."""


class Replicate(NamedTuple):
    data: Data
    truth: dict[str, Array]
    """The true values, named and shaped as a model records them."""


class Simulator(Pytree):
    """A design: a population and a way to sample it."""

    kind: ClassVar[str]
    has_counts: ClassVar[bool] = True
    """Whether it can give counts per occasion, in place of its rows."""
    has_only_sizes: ClassVar[bool] = True
    """Whether all its true values count animals."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, field in fields_of(type(self)).items():
            if is_static(field):
                vars(self)[name] = whole_if_it_is(getattr(self, name))

    @property
    def gives_covariates(self) -> bool:
        return False

    @property
    def gives_histories(self) -> bool:
        return type(self).animals is not Simulator.animals

    def animals(self) -> int:
        """How many rows whole histories need. The design must not be traced."""
        raise Error(f"a {self.kind} design gives no whole histories")

    def _for_a_grid(self) -> "Simulator":
        """A design that gives the same data, with its numbers traced so that grids compile once."""
        return self

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        """One data set: as histories if `animals` is above 0, and otherwise as counts."""
        raise NotImplementedError

    def _parameters(self) -> dict[str, Numbers]:
        """The true values that a study scores only on request, by the names that models use."""
        return {}

    def _with_parameters(self, key: Array, animals: int) -> Replicate:
        data, truth = self.replicate(key, animals)
        dtype = float_dtype(self)
        return Replicate(data, cast(parameters_of(cast(self, dtype)), dtype) | truth)

    def _at(self, values: dict[str, Numbers]) -> "Simulator":
        """With these values of the keys that users give it."""
        return self.replace(**values)


def for_a_grid(design: Simulator) -> Simulator:
    return design._for_a_grid()  # noqa: SLF001


def parameters_of(design: Simulator) -> dict[str, Numbers]:
    return design._parameters()  # noqa: SLF001


def design_at(design: Simulator, values: dict[str, Numbers]) -> Simulator:
    return design._at(values)  # noqa: SLF001


def replicate_of(design: Simulator, key: Array, animals: int, with_parameters: bool) -> Replicate:
    if with_parameters:
        return design._with_parameters(key, animals)  # noqa: SLF001
    return design.replicate(key, animals)


@for_its_platform
def simulate(key: Array, design: Simulator, histories: bool | int = False) -> Data:
    """One data set from a design; `vmap` it for more. An impossible design gives NaN.

    It gives `Counts` of shape (occasions,), or with `histories=True` the same data as `Histories`,
    padded to a fixed shape. If N is traced, pass its largest value as `histories`. Counts have
    no gradient in the design, so asking for one is an error.
    """
    animals = design.animals() if histories is True else int(histories)
    design = jax.tree.map(lambda x: _without_gradient(x) if isinstance(x, Tracer) else x, design)
    return unless_impossible(design.replicate(key, animals).data, design)


def unless_impossible(data: Data, design: Simulator) -> Data:
    rules = cast(design, float_dtype(design)).rules().values()
    return _unless_impossible(data, jnp.array([jnp.all(holds) for holds in rules], bool).all())


@jax.custom_jvp
def _without_gradient(value: Array) -> Array:
    return value


@_without_gradient.defjvp
def _refuse_gradient(values: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    raise Error(
        "simulated counts are whole numbers, so they have no gradient in the design. To hold the "
        "data fixed, pass the design through jax.lax.stop_gradient"
    )


def _unless_impossible(data: Data, is_possible: Numbers) -> Data:
    """With NaN for each number of animals. Patterns stay, since a batch may share them."""
    if isinstance(data, Strata):
        return data.replace(parts=[_unless_impossible(part, is_possible) for part in data.parts])
    if (frequencies := vars(data).get("frequencies")) is not None:
        return data.replace(frequencies=jnp.where(is_possible, frequencies, jnp.nan))
    return jax.tree.map(lambda leaf: jnp.where(is_possible, leaf, jnp.nan), data)


def size_rules(N: Numbers) -> Rules:
    return {"N must be a whole number from 1 to 1e15": (N >= 1) & (N <= 1e15) & (N % 1 == 0)}


def capture_rules(p: Numbers, recapture_ratio: Numbers) -> Rules:
    recapture = p * recapture_ratio
    return {
        "p must lie between 0 and 1": (p >= 0) & (p <= 1),
        "p times recapture_ratio must lie between 0 and 1": (recapture >= 0) & (recapture <= 1),
    }


def capture_parameters(p: Numbers, recapture: Numbers) -> dict[str, Numbers]:
    """There is no recapture on the first occasion."""
    return {"p": p, "recapture": recapture[1:] if jnp.ndim(recapture) else recapture}


def by_occasion(values: Numbers, occasions: int | None, name: str) -> Array:
    """A value for each occasion."""
    values = jnp.asarray(values)
    if values.ndim == 0 and occasions is None:
        raise Error(f"give {name} for each occasion, or give the number of occasions")
    if values.ndim > 1 or (values.ndim == 1 and occasions not in (None, len(values))):
        raise Error(f"{name} has shape {values.shape}, but there are {occasions} occasions")
    length = len(values) if occasions is None else occasions
    if type(length) is not int or not 1 <= length <= MOST_OCCASIONS:
        raise Error(
            f"occasions must be a whole number from 1 to {MOST_OCCASIONS:,}, not {length!r}"
        )
    return jnp.broadcast_to(values, (length,))


def draw_counts(bits: Stream, sizes: Array, p: Array, recapture: Array) -> Counts:
    """Captures where no animal dies. All have the shape (occasions,), or the size is a scalar."""
    indices = jnp.arange(len(p), dtype=jnp.uint32)
    sizes_by_occasion = jnp.broadcast_to(sizes, p.shape)

    def captures(marked: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        """Of the animals not yet marked, or of the marked."""
        is_first, index, size, p = row
        own = bits.fork(is_first).at(index)
        caught = draw_binomial(own, jnp.where(is_first, size - marked, marked), p).value
        return jnp.where(is_first, marked + caught, marked), caught

    again_rows = jnp.zeros(len(p), bool), indices, sizes_by_occasion, recapture
    first_rows = jnp.ones(len(p), bool), indices, sizes_by_occasion, p
    zero = jnp.zeros((), p.dtype)

    def in_turn() -> Counts:
        """One loop draws both kinds, so that the binomial is compiled once."""
        rows = jax.tree.map(lambda *both: jnp.stack(both, 1).ravel(), again_rows, first_rows)
        _, caught = scan(captures, zero, rows)
        return Counts(caught[1::2], caught[::2])

    def at_once() -> Counts:
        if sizes.ndim or len(p) <= _FEW_OCCASIONS:
            _, new = scan(captures, zero, first_rows)
        else:
            new = _by_halves(bits.branch(2), sizes, p)
        _, again = jax.vmap(captures)(sum_before(new), again_rows)
        return Counts(new, again)

    return by_form(in_turn, at_once)


def _by_halves(bits: Stream, size: Array, p: Array) -> Array:
    """First captures, by sharing the animals of each stretch of occasions between its halves.

    A last occasion with p = 1 takes those that are never caught.
    """
    levels = len(p).bit_length()
    pairs = 2 ** (levels - 1)
    every_p = jnp.pad(p, (0, 2 * pairs - len(p)), constant_values=1)
    masses = every_p * jnp.cumprod(jnp.append(jnp.ones(1, p.dtype), 1 - every_p[:-1]))

    def shares_at(level: int) -> Array:
        earlier, later = masses.reshape(2**level, 2, -1).sum(2).T
        return jnp.pad(jnp.where(later == 0, 1, earlier / (earlier + later)), (0, pairs - 2**level))

    def halve(animals: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        level, shares = row
        earlier = draw_binomial(bits.at(level), animals[:pairs], shares).value
        return jnp.stack([earlier, animals[:pairs] - earlier], 1).ravel(), None

    rows = jnp.arange(levels), jnp.stack([shares_at(level) for level in range(levels)])
    new, _ = scan(halve, jnp.pad(size[None], (0, 2 * pairs - 1)), rows)
    return new[: len(p)]


def assign_histories(bits: Stream, counts: Counts, animals: int) -> Histories:
    """Histories with these counts: each occasion recaptures a random subset of the marked."""
    marked = sum_before(counts.new)
    indices = jnp.arange(animals, dtype=jnp.uint32)

    def uniforms(index: Array) -> Array:
        return bits.at(index).spread(marked.shape).uniform(marked.dtype)

    def is_first(place: Array) -> Array:
        return (place >= marked) & (place < marked + counts.new)

    def animal(wanted: Array, index: Array) -> tuple[Array, Array]:
        place = index.astype(marked.dtype)
        again = (place < marked) & (uniforms(index) * (marked - place) < wanted)
        return jnp.where(again, wanted - 1, wanted), again | is_first(place)

    def one_by_one() -> Array:
        _, caught = scan(animal, counts.recaptured, indices)
        return caught

    def by_lots() -> Array:
        """The marked animals that draw the lowest lots are recaptured."""
        places = indices.astype(marked.dtype)
        lots = jnp.where(places[:, None] < marked[None], jax.vmap(uniforms)(indices), 2)
        ranks = jnp.argsort(jnp.argsort(lots, 0), 0).astype(marked.dtype)
        return varying((ranks < counts.recaptured[None]) | jax.vmap(is_first)(places))

    histories = distinct(by_form(one_by_one, by_lots), marked.dtype)
    lost = ~(counts.seen <= animals)
    return histories.replace(frequencies=jnp.where(lost, jnp.nan, histories.frequencies))


def distinct(caught: Array, dtype: DType, each: Numbers = 1) -> Histories:
    """Booleans of shape (animals, occasions), merged if there are fewer patterns than animals.

    A row stands for `each` animals.
    """
    animals, occasions = caught.shape
    if 2**occasions > animals:
        return Histories(caught.astype(dtype), caught.any(1).astype(dtype) * each)
    return with_every_pattern(jnp.zeros(2**occasions, dtype).at[pattern_numbers(caught)].add(each))


def pattern_numbers(caught: Array) -> Array:
    """Each row as a binary number, with the first occasion lowest."""
    places = jnp.arange(caught.shape[1], dtype=jnp.int32)[None]
    return (caught.astype(jnp.int32) << places).sum(1)


def with_every_pattern(frequencies: Array) -> Histories:
    """From the animals with each of the `pattern_numbers`, the unseen first."""
    places = jnp.arange(len(frequencies).bit_length() - 1, dtype=jnp.int32)[None]
    patterns = jnp.arange(1, len(frequencies), dtype=jnp.int32)[:, None] >> places & 1
    return Histories(patterns.astype(frequencies.dtype), frequencies[1:])


def draw_captures(key: Array, sizes: Array, p: Array, ratio: Numbers, animals: int) -> Data:
    bits = stream(key)
    recapture = p * by_occasion(ratio, len(p), "recapture_ratio")
    counts = draw_counts(bits.branch(0), sizes, p, recapture)
    return assign_histories(bits.branch(1), counts, animals) if animals else counts


def as_wanted(histories: Histories, animals: int) -> Data:
    """The histories if `animals` is above 0, and otherwise their counts."""
    return histories if animals else histories.counts().replace(at_large=None)


def concrete_size(N: Numbers) -> int:
    try:
        size = int(N)
    except TypeError:
        raise Error("N is traced, so pass its largest value as `histories`") from None
    if size > MOST_ANIMALS:
        raise Error(f"whole histories are simulated for at most {MOST_ANIMALS:,} animals")
    return size


class OwnDesign(Simulator):
    """A user's function `key -> (data, N)`, or with a dict of true values in place of N."""

    function: Callable[[Array], tuple[Data, Numbers]] = static()
    kind = "your own"
    has_only_sizes = False

    def animals(self) -> int:
        return 1

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        found = self.function(key)
        if not isinstance(found, tuple | list) or len(found) != 2:
            raise Error("a simulator must return (data, N), or (data, {estimand: true value})")
        data, truth = found
        by_name = truth if isinstance(truth, Mapping) else {"N": truth}
        return Replicate(data, {name: jnp.asarray(x).astype(float) for name, x in by_name.items()})
