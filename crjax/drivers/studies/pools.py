"""The pools of one design and analysis: when each pays, and which data sets it serves.

Pools come in two sizes, of which the larger contains the smaller. A replicate tries them in turn,
as far as its number has made them worth drawing. Pilot data sets show how many the smaller leaves.
So nothing depends on how the study is split, or on how many replicates it has.
"""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from crjax.drivers.common.arguments import on_host
from crjax.drivers.common.compiling import compiled
from crjax.drivers.common.devices import current_device, form_on
from crjax.drivers.studies.blocks import BLOCK, at_each_level, key_of
from crjax.drivers.studies.jobs import Job
from crjax.drivers.studies.rows import rows_of
from crjax.inference.models.model import Model
from crjax.inference.pool import answers, drawing, particles, weighing
from crjax.inference.pool.answers import Answers
from crjax.inference.pool.drawing import Basis, Draws
from crjax.inference.pool.particles import Particles
from crjax.inference.pool.weighing import Half, Weights
from crjax.inference.summary import Settings, Summary
from crjax.types.data import Data
from crjax.types.pytree import Numbers, Tree
from crjax.types.status import Error

SIZES = (2**18, 2**20)
"""A smaller first pool would serve nearly as many, but shift all their upper ends by about 1%."""
PILOT = 2 * BLOCK
_COMPILING = 3 * 2**18
"""A pool's programs take about as long to compile as so many draws do to make."""
_MOST_NUMBERS = 2**27
"""In one pool."""
_MOST_TEMPERING = 300
_BASIS_ERROR = 0.003
"""The most that the directions left out could add to a log weight."""
WIDTHS = {"serial": 64, "parallel": 2048}
_LONGER = 4
_DESIGNS_KEPT = 2

Served = tuple[np.ndarray, tuple[Summary, ...]]
"""The places of some data sets, and their rows of the three summaries."""


def first_pooled(job: Job, label: str) -> int:
    """The number of the first replicate that tries a pool, from 0."""
    if job.analyses[label].must_pool:
        return 0
    return BLOCK * max((SIZES[0] + _COMPILING) // int(BLOCK * _worth(job, label)), 1)


def _worth(job: Job, label: str) -> float:
    return drawing.linear_route(job.analyses[label].model).worth(job.data_shapes(label))


class _Reference(NamedTuple):
    model: Model
    like: Data
    expected: np.ndarray


class _Drawer:
    """It draws one half of a pool, and can go on to draw more."""

    def __init__(self, words: Callable[..., np.ndarray], reference: _Reference) -> None:
        self._words, self._reference = words, reference
        self._rounds: list[Draws] = []
        self.particles = compiled(drawing.start, brief=True)(words("start"), *reference)
        for number in range(_MOST_TEMPERING):
            self.particles = self._advanced("tempering", number)
            if np.asarray(self.particles.power) == 1:
                break

    @property
    def reached_the_posterior(self) -> bool:
        power, log_total = jax.device_get((self.particles.power, self.particles.log_total))
        return bool(power == 1 and log_total > particles.IMPOSSIBLE / 2)

    def _advanced(self, *purpose: object) -> Particles:
        return compiled(drawing.advance)(self._words(*purpose), *self._reference, self.particles)

    def half(self, model: Model, basis: Basis, draws: int) -> Half:
        for number in range(len(self._rounds), draws // particles.COUNT):
            moved = self._advanced(number)
            self._rounds.append(jax.device_get(compiled(drawing.draws_of)(model, basis, moved)))
            self.particles = moved
        joined = jax.tree.map(lambda *parts: np.concatenate(parts), *self._rounds)
        half = weighing.half_of(joined, float(np.asarray(self.particles.log_total)))
        return jax.tree.map(_on_device, half)


class Pools:
    """Threads share them, and the first to need one draws it."""

    def __init__(self, job: Job, label: str, pilot: Callable[[], Data], device: jax.Device) -> None:
        self._job, self._label, self._device = job, label, device
        self._analysis = job.analyses[label]
        self._model = on_host(self._analysis.model)
        self._simulate_pilot = pilot
        self._lock = threading.Lock()
        self._pools: list[list[Half]] = []
        self._starts: list[float] = [first_pooled(job, label), math.inf]
        """For each size, the first replicate that tries it."""
        self._share_left = 0.0
        """Of the pilot's data sets, by the first pool."""

    @property
    def first(self) -> float:
        """The first replicate that tries a pool; infinite once pools are known not to apply."""
        return self._starts[0]

    @property
    def last_resort(self) -> Job:
        """For the data sets that the pools leave. Their posteriors are the awkward ones, on which a
        small importance sample puts the upper end too low. So they get a longer one, unless they
        are so many that the study would then be slower than without a pool.
        """
        job, settings = self._job, self._job.settings(self._label)
        are_many = self._share_left * _LONGER > 1 and not self._analysis.must_pool
        if settings.method != "importance" or are_many:
            return job
        longer = dataclasses.replace(self._analysis, draws=_LONGER * settings.draws)
        return dataclasses.replace(job, analyses={**job.analyses, self._label: longer})

    def serve(self, data: Data, numbers: np.ndarray) -> Iterator[Served]:
        """For the data sets, one to a row, that some pool serves."""
        places = np.arange(len(numbers))
        for size in range(len(SIZES)):
            if not (len(places) and self._is_drawn_for(size, numbers[places].max())):
                return
            places = places[numbers[places] >= self._starts[size]]
            found = self._answers(self._pools[size], data, numbers, places)
            served = found.applies & found.suffices
            yield places[served], jax.tree.map(partial(_where, served), found.summaries)
            places = places[found.applies & ~served]

    def _is_drawn_for(self, size: int, number: int) -> bool:
        with self._lock:
            if size == len(self._pools) and number >= self._starts[size]:
                if size:
                    self._pools.append(self._halves(SIZES[size]))
                elif reason := self._draw_the_first():
                    self._give_up(reason)
            return size < len(self._pools) and number >= self._starts[size]

    def _draw_the_first(self) -> str | None:
        """Why there can be no pool, if so."""
        pilot = jax.tree.map(rows_of, self._simulate_pilot())
        if not self._begin(pilot):
            return "its draws could not reach the posterior"
        halves, places = self._halves(SIZES[0]), np.arange(PILOT)
        _, applies, suffices = self._answers(halves, pilot, -1 - places, places)
        if (applies & suffices).sum() < (~applies).sum():
            return (
                "for most data sets the log likelihood is not linear in the counts, or the bound "
                "on N matters, or hardly any animal was seen, or there is no posterior"
            )
        self._share_left = (int((applies & ~suffices).sum()) + 1) / PILOT
        self._starts[1] = self._start_of_the_larger(self._share_left)
        self._pools.append(halves)
        return None

    def _start_of_the_larger(self, share_left: float) -> float:
        """It is drawn once the data sets that needed it have cost as much as it does."""
        numbers_in_a_draw = len(self._basis.directions) + len(self._drawers[0].particles.x)
        if SIZES[1] * numbers_in_a_draw > _MOST_NUMBERS:
            return math.inf
        worth = _worth(self._job, self._label)
        worth *= _LONGER if self._job.settings(self._label).method == "importance" else 1
        return BLOCK * (SIZES[1] // (BLOCK * share_left * worth))

    def _give_up(self, reason: str) -> None:
        if self._analysis.must_pool:
            raise Error(f"the method pool does not apply, because {reason}. Use the method auto")
        self._starts[0] = math.inf

    def _begin(self, pilot: Data) -> bool:
        """Whether the particles of both halves reach the posterior of the reference."""
        counts = np.asarray(compiled(_counts, brief=True)(self._model, pilot))
        usable = np.isfinite(counts).all(1)
        if not usable.any():
            return False
        like = jax.tree.map(partial(_where, usable.argmax()), pilot)
        # A user's likelihood is tried in float32 only for its own sampler.
        is_own = self._job.settings(self._label).sweeps
        dtype = "float64" if is_own else self._job.precision[self._label]
        rounded = partial(np.asarray, dtype=dtype)
        reference = jax.tree.map(rounded, _Reference(self._model, like, counts[usable].mean(0)))
        self._drawers = [_Drawer(partial(self._words, side), reference) for side in range(2)]
        if not all(drawer.reached_the_posterior for drawer in self._drawers):
            return False

        expected = reference.expected.astype(float)
        basis, lengths = compiled(drawing.basis_of)(expected, self._drawers[0].particles)
        farthest = np.linalg.norm(counts[usable] - expected, axis=1).max()
        # In round numbers, so that the designs of a grid share their programs.
        rank = 8 * math.ceil(max((np.asarray(lengths) * farthest > _BASIS_ERROR).sum(), 1) / 8)
        self._basis: Basis = basis._replace(directions=np.asarray(basis.directions)[:rank])
        return True

    def _words(self, *purpose: object) -> np.ndarray:
        return self._job.words("pool", self._analysis.seed, *purpose)

    def _halves(self, draws: int) -> list[Half]:
        return [drawer.half(self._model, self._basis, draws // 2) for drawer in self._drawers]

    def _answers(
        self, halves: list[Half], data: Data, numbers: np.ndarray, places: np.ndarray
    ) -> Answers:
        """A fixed number of data sets at a time, so that none depends on the others."""
        width = WIDTHS[form_on(self._device)]
        shared = self._words("data sets"), self._model, self._job.settings(self._label)
        bins, log_totals = _stacked([(half.bins, half.log_total) for half in halves])
        found = []
        for piece in np.pad(places, (0, -len(places) % width), "edge").reshape(-1, width):
            own = jax.tree.map(partial(_where, piece), (data, numbers.astype(np.int32)))
            weights = [
                compiled(weights_of)(*shared, *own, self._basis, half, np.int32(side))
                for side, half in enumerate(halves)
            ]
            found.append(compiled(answers_of)(*shared, *own, _stacked(weights), bins, log_totals))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(places)], *found)


def _where(which: Numbers, leaf: np.ndarray) -> np.ndarray:
    return leaf[which]


def _stacked(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _on_device(leaf: np.ndarray) -> Array:
    with jax.enable_x64(True):
        return jax.device_put(leaf, current_device())


def _counts(model: Model, data: Data) -> Array:
    return jax.vmap(partial(drawing.counts_of, model))(data)


def weights_of(
    words: Array,
    model: Model,
    settings: Settings,
    data: Data,
    numbers: Array,
    basis: Basis,
    half: Half,
    side: Array,
) -> Weights:
    keys = jax.vmap(partial(key_of, words))(numbers)
    return answers.weights_of(keys, model, settings, basis, half, data, side)


def answers_of(
    words: Array,
    model: Model,
    settings: Settings,
    data: Data,
    numbers: Array,
    halves: Weights,
    bins: weighing.Bins,
    log_totals: Array,
) -> Answers:
    keys = jax.vmap(partial(key_of, words))(numbers)

    def at_a_level(settings: Settings) -> Answers:
        return answers.answers(keys, model, settings, halves, bins, log_totals, data)

    found = at_each_level(at_a_level, settings)
    if not np.ndim(settings.level):
        return found
    summaries = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), found.summaries)
    return Answers(summaries, found.applies.all(0), found.suffices.all(0))


_FINDING = threading.Lock()


@functools.lru_cache(_DESIGNS_KEPT)
def _of_design(run: str, design: str, device: jax.Device) -> dict[str, Pools]:
    return {}


def pools_of(job: Job, label: str, pilot: Callable[[], Data], device: jax.Device) -> Pools:
    """Those of the last few designs are kept, so that the next chunk finds them."""
    with _FINDING:
        known = _of_design(job.run, job.name, device)
        if label not in known:
            known[label] = Pools(job, label, pilot, device)
        return known[label]


forget_pools = _of_design.cache_clear
