"""One design with its analyses, and the sizes of the pieces in which it runs."""

import dataclasses
import functools
import uuid
from collections.abc import Sequence

import jax
import numpy as np

from crjax.drivers.common.analysis import IN_A_STUDY, Analysis, work_of
from crjax.drivers.common.arguments import on_host
from crjax.drivers.common.devices import form_on
from crjax.drivers.studies import estimands, host
from crjax.drivers.studies.blocks import BLOCK
from crjax.drivers.studies.factors import DRAWN
from crjax.drivers.studies.study import Scoring, describe, digest
from crjax.inference.designs.simulation import Replicate, Simulator, for_a_grid, replicate_of
from crjax.inference.models.model import Model
from crjax.inference.models.own_function import HOST, OwnEstimator
from crjax.inference.pool.drawing import can_sum_out, linear_route
from crjax.inference.summary import Settings
from crjax.numerics.form import in_form
from crjax.types.data import Data
from crjax.types.status import Error
from crjax.updates.bits import as_key

_MOST_BLOCKS = 128
_MOST_ON_A_GPU = 1024
_CPU_BUFFER = 2**24
_CHUNK_WORK = 2**19
_POOLED_WORK = 2**9
_HOST_WORK = 2**9


def animals_for(model: Model, design: Simulator) -> int:
    makes_use = model.requires.histories == "if any" and design.gives_histories
    makes_use |= model.uses_covariates and design.gives_covariates
    makes_use |= not design.has_counts
    return design.animals() if model.requires.histories == "needed" or makes_use else 0


@functools.partial(jax.jit, static_argnums=(2, 3))
def _replicate(design: Simulator, key: jax.Array, animals: int, with_parameters: bool) -> Replicate:
    """It is jitted so that JAX remembers its shapes."""
    return replicate_of(design, key, animals, with_parameters)


@dataclasses.dataclass(frozen=True)
class Job:
    """One design with every analysis: all that a worker needs to know."""

    name: str
    design: Simulator
    analyses: dict[str, Analysis]
    seed: int
    precision: dict[str, str]
    """The floating-point type, by analysis. `with_precision` chooses those that it lacks."""
    device: str
    scoring: Scoring = dataclasses.field(default_factory=Scoring)
    run: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)
    """Tells the pools of one run from those of another, in a worker that keeps them."""

    def __post_init__(self) -> None:
        models = [analysis.model for analysis in self.analyses.values()]
        if any(model.capabilities.suits(model.methods[0]) for model in models):
            data = self._shapes(self.most_animals).data
            with jax.enable_x64(True):
                chosen = {name: one.for_data(data) for name, one in self.analyses.items()}
            vars(self)["analyses"] = chosen
        if any(isinstance(model, OwnEstimator) for model in models):
            vars(self)["analyses"] = {name: self._where_it_runs(name) for name in self.analyses}

    def _where_it_runs(self, label: str) -> Analysis:
        analysis = self.analyses[label]
        if not isinstance(analysis.model, OwnEstimator) or analysis.method.lower() != "auto":
            return analysis
        is_traceable = host.is_traceable(analysis.model, self.data_shapes(label))
        return dataclasses.replace(analysis, method="moments" if is_traceable else HOST)

    @functools.cached_property
    def simulated(self) -> Simulator:
        """The design in the form that it shares with others of a grid."""
        return for_a_grid(self.design)

    def _shapes(self, animals: int) -> Replicate:
        with jax.enable_x64(True), in_form("serial"):
            key = jax.eval_shape(as_key, np.zeros(2, np.uint32))
            return _replicate.eval_shape(on_host(self.simulated), key, animals, self.has_parameters)

    def data_shapes(self, label: str) -> Data:
        """Of one data set, as that analysis gets it."""
        return self._shapes(self.animals(self.analyses[label])).data

    @functools.cached_property
    def pooled(self) -> tuple[str, ...]:
        """The analyses that use pools."""
        return tuple(
            name for name, one in self.analyses.items() if one.may_pool and self._pools(name)
        )

    def _pools(self, label: str) -> bool:
        analysis, data = self.analyses[label], self.data_shapes(label)
        route = linear_route(analysis.model)
        with jax.enable_x64(True):
            suits = isinstance(data, Data) and route.suits(data) and can_sum_out(route.size_prior)
        if analysis.must_pool and not suits:
            raise Error(
                f"design {self.name!r}, analysis {label!r}: the method pool needs counts of "
                "histories without covariates of the animals, a prior for each parameter, and a "
                "flat or 1/N prior on N. Use the method auto"
            )
        return suits

    @property
    def has_parameters(self) -> bool:
        """Whether the true values of its replicates include the design's parameters."""
        return self.scoring.estimands is not None

    @functools.cached_property
    def true_values(self) -> dict[str, jax.Array]:
        """The shapes of all that the design knows."""
        truth = self._shapes(self.most_animals).truth
        return {name: shape for name, shape in truth.items() if not name.startswith(DRAWN)}

    @functools.cached_property
    def truths(self) -> list[str]:
        """The names of the true values that are scored."""
        return estimands.needed(self.true_values, self.scoring.estimands)

    @functools.cached_property
    def _wanted(self) -> tuple[str, ...]:
        if self.design.has_only_sizes and not self.has_parameters:
            return ()
        sizes = ("N", "strata") if self.design.has_only_sizes else ("N",)
        return tuple(name for name in self.truths if name not in sizes)

    def levels(self, label: str) -> Sequence[float] | None:
        """None if the analysis is scored at its one level, as a function that takes none is."""
        analysis = self.analyses[label]
        if isinstance(analysis.model, OwnEstimator) and not analysis.model.takes_level:
            return None
        return analysis.levels or self.scoring.levels

    def settings(self, label: str) -> Settings:
        """Of an analysis, which need estimate only what has a true value."""
        return self._settings[label]

    @functools.cached_property
    def _settings(self) -> dict[str, Settings]:
        found = {}
        for label, analysis in self.analyses.items():
            settings = analysis.settings(IN_A_STUDY)
            level = self.levels(label) or settings.level
            found[label] = settings.replace(level=level, wanted=self._wanted)
        return found

    @functools.cached_property
    def _description(self) -> object:
        return describe(self.design)

    def words(self, *purpose: object) -> np.ndarray:
        """A key that depends only on the seed, on what the design is, and on the purpose."""
        return np.frombuffer(digest(self.seed, self._description, *purpose)[:8], "<u4")

    def animals(self, analysis: Analysis) -> int:
        """The rows of whole histories that the analysis needs; 0 if counts will do."""
        return animals_for(analysis.model, self.design) and self.simulated.animals()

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
        on_host_too = any(one.method == HOST for one in self.analyses.values())
        if form_on(device) == "parallel" and not on_host_too:
            return BLOCK * _MOST_ON_A_GPU
        work = 0.0
        for label, analysis in self.analyses.items():
            settings = analysis.settings(IN_A_STUDY)
            own = work_of(analysis.model, settings) * (settings.sweeps / 4 or 4)
            own = _HOST_WORK if settings.method == HOST else own
            work += min(own, _POOLED_WORK) if label in self.pooled else own
        return BLOCK * int(np.clip(_CHUNK_WORK // (BLOCK * work), 1, 2 * _MOST_BLOCKS))
