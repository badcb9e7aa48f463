"""The pools of one design and analysis: when each pays, and which data sets it serves.

Pools come in two sizes, of which the larger contains the smaller. A replicate tries them in turn,
as far as its number has made them worth drawing. Pilot data sets show what each size leaves to the
next. So nothing depends on how the study is split, or on how many replicates it has.
"""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np
from jax import Array

from crjax.drivers.common.arguments import on_host
from crjax.drivers.common.compiling import compiled
from crjax.drivers.common.devices import current_device, form_on
from crjax.drivers.studies.blocks import BLOCK, key_of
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
    analysis = job.analyses[label]
    if analysis.must_pool:
        return 0
    worth = drawing.linear_route(analysis.model).worth(job.data_shapes(label))
    return BLOCK * max((SIZES[0] + _COMPILING) // int(BLOCK * worth), 1)


def last_resort(job: Job, label: str) -> Job:
    """For the data sets that the pools leave. Their posteriors are the awkward ones, on which a
    small importance sample puts the upper end too low.
    """
    settings = job.settings(label)
    if settings.method != "importance":
        return job
    longer = dataclasses.replace(job.analyses[label], draws=_LONGER * settings.draws)
    return dataclasses.replace(job, analyses={**job.analyses, label: longer})


class Pools:
    """Threads share them, and the first to need one draws it."""

    def __init__(self, job: Job, label: str, pilot: Callable[[], Data], device: jax.Device) -> None:
        self._job, self._label, self._device = job, label, device
        self._analysis = job.analyses[label]
        self._model = on_host(self._analysis.model)
        self._simulate_pilot = pilot
        self._pilot_left = np.arange(PILOT)
        self._lock = threading.Lock()
        self._pools: list[tuple[Half, Half]] = []
        self._starts: list[float] = [first_pooled(job, label)]
        """For each size, the first replicate that tries it. One more is known than is drawn."""

    @property
    def first(self) -> float:
        """The first replicate that tries a pool; infinite once pools are known not to apply."""
        return self._starts[0]

    def serve(self, data: Data, numbers: np.ndarray) -> Iterator[Served]:
        """For the data sets, one to a row, that some pool serves."""
        places = np.arange(len(numbers))
        for size in range(len(SIZES)):
            if len(places) and self._is_drawn_for(size, numbers[places].max()):
                places = places[numbers[places] >= self._starts[size]]
                found = self._answers(size, data, numbers, places)
                served = found.applies & found.suffices
                yield places[served], jax.tree.map(partial(_where, served), found.summaries)
                places = places[found.applies & ~served]
            else:
                return

    def _is_drawn_for(self, size: int, number: int) -> bool:
        with self._lock:
            if size == len(self._pools) and number >= self._starts[size]:
                self._draw_next()
            return size < len(self._pools) and number >= self._starts[size]

    def _draw_next(self) -> None:
        size = len(self._pools)
        if size == 0 and not self._begin():
            self._give_up("its draws could not reach the posterior")
            return
        first, second = (self._half(side, SIZES[size]) for side in range(2))
        self._pools.append(jax.tree.map(_on_device, (first, second)))

        found = self._answers(size, self._pilot, -1 - np.arange(PILOT), self._pilot_left)
        if size == 0 and (found.applies & found.suffices).sum() < (~found.applies).sum():
            self._give_up(
                "for most data sets the log likelihood is not linear in the counts, or the bound "
                "on N matters, or hardly any animal was seen, or there is no posterior"
            )
            return
        self._pilot_left = self._pilot_left[found.applies & ~found.suffices]
        self._starts.append(self._start_of(size + 1))

    def _start_of(self, size: int) -> float:
        """A pool is drawn once the data sets that needed it have cost as much as it does."""
        numbers_in_a_draw = len(self._basis.directions) + len(self._particles[0].x)
        if size == len(SIZES) or SIZES[size] * numbers_in_a_draw > _MOST_NUMBERS:
            return math.inf
        left = (len(self._pilot_left) + 1) / PILOT
        worth = drawing.linear_route(self._model).worth(self._like)
        worth *= _LONGER if self._job.settings(self._label).method == "importance" else 1
        return BLOCK * (SIZES[size] // (BLOCK * left * worth))

    def _give_up(self, reason: str) -> None:
        self._pools.clear()
        if self._analysis.must_pool:
            raise Error(f"the method pool does not apply, because {reason}. Use the method auto")
        self._starts[0] = math.inf

    def _begin(self) -> bool:
        """Bring the particles of both halves to the posterior of the reference."""
        self._pilot = jax.tree.map(lambda leaf: rows_of(leaf)[:PILOT], self._simulate_pilot())
        counts = np.asarray(compiled(_counts, brief=True)(self._model, self._pilot))
        usable = np.isfinite(counts).all(1)
        if not usable.any():
            return False
        self._like = jax.tree.map(lambda leaf: leaf[usable.argmax()], self._pilot)
        rounded = partial(np.asarray, dtype=self._job.precision[self._label])
        self._expected = np.float64(rounded(counts[usable].mean(0)))
        self._reference = jax.tree.map(rounded, (self._model, self._like, self._expected))
        self._rounds: list[list[Draws]] = [[], []]
        self._particles = [self._tempered(side) for side in range(2)]
        if any(
            one.power < 1 or one.log_total < particles.IMPOSSIBLE / 2 for one in self._particles
        ):
            return False

        basis, lengths = compiled(drawing.basis_of)(self._expected, self._particles[0])
        farthest = np.linalg.norm(counts[usable] - self._expected, axis=1).max()
        # In round numbers, so that the designs of a grid share their programs.
        rank = 8 * math.ceil(max((np.asarray(lengths) * farthest > _BASIS_ERROR).sum(), 1) / 8)
        self._basis: Basis = basis._replace(directions=np.asarray(basis.directions)[:rank])
        return True

    def _words(self, *purpose: object) -> np.ndarray:
        return self._job.words("pool", self._analysis.seed, *purpose)

    def _advanced(self, here: Particles, *purpose: object) -> Particles:
        return compiled(drawing.advance)(self._words(*purpose), *self._reference, here)

    def _tempered(self, side: int) -> Particles:
        here = compiled(drawing.start, brief=True)(self._words(side, "start"), *self._reference)
        for number in range(_MOST_TEMPERING):
            here = self._advanced(here, side, "tempering", number)
            if np.asarray(here.power) == 1:
                break
        return jax.device_get(here)

    def _half(self, side: int, draws: int) -> Half:
        rounds = self._rounds[side]
        for number in range(len(rounds), draws // (2 * particles.COUNT)):
            here = self._particles[side] = self._advanced(self._particles[side], side, number)
            rounds.append(
                jax.device_get(compiled(drawing.draws_of)(self._model, self._basis, here))
            )
        joined = jax.tree.map(lambda *parts: np.concatenate(parts), *rounds)
        return weighing.half_of(joined, float(self._particles[side].log_total))

    def _answers(self, size: int, data: Data, numbers: np.ndarray, places: np.ndarray) -> Answers:
        """A fixed number of data sets at a time, so that none depends on the others."""
        width, halves = WIDTHS[form_on(self._device)], self._pools[size]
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
    return answers.answers(keys, model, settings, halves, bins, log_totals, data)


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
