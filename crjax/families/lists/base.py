"""What the models of lists share: strata, warnings, the prior on N, and an implied design."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.families.lists import pairs, summaries
from crjax.families.lists.design import CellsDesign
from crjax.families.lists.table import names_of, parts_of, seen_in, tables_of
from crjax.inference.designs.simulation import Simulator
from crjax.inference.models import requirements
from crjax.inference.models.capabilities import Capabilities, Values
from crjax.inference.models.limits import Tail, posterior_status
from crjax.inference.models.model import Model
from crjax.inference.sizes import size
from crjax.inference.summary import Estimate, Estimates, Settings
from crjax.types.data import Data, Strata
from crjax.types.priors import Flat, PowerLaw
from crjax.updates.bits import Stream, stream

Result = TypeVar("Result")


class ListsState(NamedTuple):
    N: Array
    points: Any
    """With the strata along the first axis."""
    status: Array


def in_each_stratum(function: Callable[..., Result], key: Array, *rows: Any) -> Result:
    """`function(bits, *row)`, for arguments with the strata along their first axis."""
    bits: Stream = stream(key)
    numbers = jnp.arange(len(jax.tree.leaves(rows)[0]))
    return jax.vmap(lambda number, *row: function(bits.at(number), *row))(numbers, *rows)


class OfLists(Model):
    """Each stratum is fitted on its own, and N is their sum."""

    requires = requirements.LISTS
    accepts_losses = False

    def _is_valid(self, data: Data) -> Array:
        parts = parts_of(data, self.name)
        return jnp.stack(
            [one.is_valid() & (one.lost is None or ~jnp.any(one.lost)) for one in parts]
        ).all()

    def labels(self, name: str, shape: tuple[int, ...]) -> list[str]:
        return super().labels("N" if name == "strata" else name, shape)

    def _capabilities(self, **routes: Any) -> Capabilities:
        return Capabilities(
            warnings=self._warnings,
            for_summaries=self._rival,
            summaries=self._summaries,
            cells=self._cells,
            implied_design=self._implied_design,
            **routes,
        )

    @property
    def _drops_weak_dependence(self) -> bool:
        """Whether it chooses for itself. If so, each replicate of a study is held to all pairs."""
        return True

    def _rival(self, data: Data, settings: Settings, size: Estimate) -> dict[str, Any]:
        """For one fit: that with all pairs, just as `LogLinear("pairs")` makes it."""
        if data.occasions == 2 or not self._lacks_some_pairs(data):
            return {}
        tables = tables_of(data, self.name)
        found: dict[str, Any] = {"with_all_pairs": pairs.size(tables, settings)}
        if not self._drops_weak_dependence:
            found["dependence"] = pairs.rival(tables).casts_doubt(size, tables.sum())
        return found

    def _lacks_some_pairs(self, data: Data) -> bool:
        return True

    def _warnings(self, data: Data, estimates: Estimates) -> dict[str, Array]:
        if data.occasions == 2 or not self._drops_weak_dependence:
            return {"two_lists": jnp.asarray(data.occasions == 2)}
        rival = pairs.rival(tables_of(data, self.name))
        return {"dependence": rival.casts_doubt(estimates["N"], seen_in(data, self.name).sum())}

    def _summaries(self, data: Data, found: Mapping[str, Any]) -> dict[str, Any]:
        own = self._own_summaries(data, found)
        rival = summaries.of_pairs(found) if "with_all_pairs" in found else {}
        return own | rival | {"notes": own.get("notes", []) + rival.get("notes", [])}

    def _own_summaries(self, data: Data, found: Mapping[str, Any]) -> dict[str, Any]:
        return {}

    def _cells(self, draw: Values, data: Data) -> np.ndarray:
        raise NotImplementedError

    def _implied_design(self, point: Values, data: Data) -> Simulator:
        sizes = np.round(np.atleast_1d(point["strata" if "strata" in point else "N"]))
        seen = np.asarray(seen_in(data, self.name))
        strata = data.names if isinstance(data, Strata) else ()
        return CellsDesign.showing(
            seen, sizes, self._cells(point, data), names_of(data, self.name), strata
        )


class BayesianOfLists(OfLists):
    N: PowerLaw | Flat = PowerLaw(1)

    def sizes(self, data: Data) -> dict[str, Tail]:
        seen = seen_in(data, self.name)
        bounds, exponent = size.bound(self.N, seen), self.tail_exponent(data)
        each = {"strata": Tail(exponent + 0 * seen, bounds)} if isinstance(data, Strata) else {}
        return {"N": Tail(exponent, bounds.sum())} | each

    def bound(self, data: Data) -> Array:
        return self.sizes(data)["N"].bound

    def status(self, data: Data) -> Array:
        seen = seen_in(data, self.name)
        valid = self._is_valid(data) & self.N.is_valid() & jnp.all(size.bound(self.N, seen) >= seen)
        return posterior_status(valid, seen.sum(), self.sizes(data)["N"])

    def _warnings(self, data: Data, estimates: Estimates) -> dict[str, Array]:
        is_open = estimates["N"]["upper"] > 5 * estimates["N"]["estimate"]
        return super()._warnings(data, estimates) | {"prior_matters": is_open}

    def _sizes(self, unseen: Array, data: Data) -> dict[str, Array]:
        each = unseen + seen_in(data, self.name)
        return {"N": each.sum()} | ({"strata": each} if isinstance(data, Strata) else {})
