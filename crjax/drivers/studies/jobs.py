"""One design with its analyses, and the sizes of the pieces in which it runs."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from crjax.drivers.common.analysis import IN_A_STUDY, Analysis, work_of
from crjax.drivers.common.arguments import on_host
from crjax.drivers.common.devices import form_on
from crjax.drivers.studies.blocks import BLOCK
from crjax.drivers.studies.study import describe, digest
from crjax.inference.designs.simulation import Replicate, Simulator
from crjax.inference.models.model import Model
from crjax.inference.summary import Settings
from crjax.numerics.form import in_form
from crjax.updates.bits import as_key

_MOST_BLOCKS = 128
_MOST_ON_A_GPU = 1024
_CPU_BUFFER = 2**24
_CHUNK_WORK = 2**19


def animals_for(model: Model, design: Simulator) -> int:
    makes_use = model.requires.histories == "if any" and design.gives_histories
    makes_use |= model.uses_covariates and design.gives_covariates
    makes_use |= not design.has_counts
    return design.animals() if model.requires.histories == "needed" or makes_use else 0


@functools.partial(jax.jit, static_argnums=2)
def _replicate(design: Simulator, key: jax.Array, animals: int) -> Replicate:
    """It is jitted so that JAX remembers its shapes."""
    return design.replicate(key, animals)


@dataclasses.dataclass(frozen=True)
class Job:
    """One design with every analysis: all that a worker needs to know."""

    name: str
    design: Simulator
    analyses: dict[str, Analysis]
    seed: int
    precision: dict[str, str]
    device: str

    def __post_init__(self) -> None:
        models = [analysis.model for analysis in self.analyses.values()]
        if any(model.capabilities.suits(model.methods[0]) for model in models):
            data = self._shapes().data
            with jax.enable_x64(True):
                chosen = {name: one.for_data(data) for name, one in self.analyses.items()}
            vars(self)["analyses"] = chosen

    def _shapes(self) -> Replicate:
        with jax.enable_x64(True), in_form("serial"):
            key = jax.eval_shape(as_key, np.zeros(2, np.uint32))
            return _replicate.eval_shape(on_host(self.design), key, self.most_animals)

    @functools.cached_property
    def _wanted(self) -> tuple[str, ...]:
        if self.design.has_only_sizes:
            return ()
        return tuple(name for name in self._shapes().truth if name != "N")

    def settings(self, label: str) -> Settings:
        """Of an analysis, which need estimate only what has a true value."""
        return self.analyses[label].settings(IN_A_STUDY).replace(wanted=self._wanted)

    def words(self, *purpose: object) -> np.ndarray:
        """A key that depends only on the seed, on what the design is, and on the purpose."""
        return np.frombuffer(digest(self.seed, describe(self.design), *purpose)[:8], "<u4")

    def animals(self, analysis: Analysis) -> int:
        """The rows of whole histories that the analysis needs; 0 if counts will do."""
        return animals_for(analysis.model, self.design)

    @property
    def most_animals(self) -> int:
        return max(map(self.animals, self.analyses.values()))

    def blocks_at_once(self, animals: int, device: jax.Device) -> int:
        """On a CPU, a small buffer. A GPU starts high, and takes fewer if they do not fit."""
        if form_on(device) == "parallel":
            return _MOST_ON_A_GPU
        longest = max(map(np.size, jax.tree.leaves(self.design)), default=8)
        occasions = int(np.sum(getattr(self.design, "occasions", None) or longest))
        rows = animals if self.design.gives_covariates else min(animals, 2**occasions)
        cells = occasions * (rows + 4)
        return int(np.clip(_CPU_BUFFER // (8 * BLOCK * cells), 1, _MOST_BLOCKS))

    def chunk_size(self, device: jax.Device) -> int:
        """Replicates in a chunk: a fraction of a second's work on a CPU, a full batch elsewhere."""
        if form_on(device) == "parallel":
            return BLOCK * _MOST_ON_A_GPU
        work = 0.0
        for analysis in self.analyses.values():
            settings = analysis.settings(IN_A_STUDY)
            work += work_of(analysis.model, settings) * (settings.sweeps / 4 or 4)
        return BLOCK * int(np.clip(_CHUNK_WORK // (BLOCK * work), 1, 2 * _MOST_BLOCKS))


class Task(NamedTuple):
    design: str
    start: int
    stop: int

    @classmethod
    def all(cls, chunk_sizes: dict[str, int], replicates: int) -> Iterator["Task"]:
        """Every chunk. The designs take turns, so that a fault in any of them shows at once."""
        for turn in range(math.ceil(replicates / min(chunk_sizes.values()))):
            for design, size in chunk_sizes.items():
                if turn * size < replicates:
                    yield cls(design, turn * size, min((turn + 1) * size, replicates))
