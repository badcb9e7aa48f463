"""Models and designs that users wrote, of which crjax can know nothing in advance."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.drivers.common.arguments import on_host
from crjax.drivers.common.compiling import compiled
from crjax.drivers.common.data import host_counts
from crjax.inference.models.model import Model
from crjax.types.data import Counts, Data, Histories
from crjax.types.status import Error
from crjax.updates.bits import numbered_keys, seeded_key

_SWEEPS = 50


def is_ours(thing: Any) -> bool:
    """Of a class or a function."""
    return str(getattr(thing, "__module__", "")).partition(".")[0] == "crjax"


def has_own_code(part: Any) -> bool:
    """Whether a model or a design holds a user's class or function, at any depth."""
    if isinstance(part, list | tuple):
        return any(map(has_own_code, part))
    if dataclasses.is_dataclass(part) and not isinstance(part, type):
        return not is_ours(type(part)) or has_own_code(list(vars(part).values()))
    return callable(part) and not is_ours(part)


def states(model: Model, name: str) -> bool:
    """Whether a user's class defines this attribute."""
    return any(name in vars(kind) for kind in type(model).__mro__ if not is_ours(kind))


def refuse_ignored_losses(model: Model, data: Data) -> None:
    """A sampler that uses the recaptures, but never the losses, takes lost animals for missed ones.

    What it uses shows in whether its chain changes when those numbers are NaN. A model that
    states `accepts_losses` is taken at its word.
    """
    if not states(model, "step") or states(model, "accepts_losses") or not has_losses(data):
        return
    assert isinstance(data, Counts | Histories)

    def sweeps(*unknown: str) -> Any:
        gaps = {
            name: np.nan * x for name, x in vars(data).items() if name in unknown and np.ndim(x)
        }
        return compiled(_sweeps, brief=True)(on_host(model), data.replace(**gaps))

    def uses(*fields: str) -> bool:
        return not jax.tree.all(jax.tree.map(np.array_equal, sweeps(), sweeps(*fields)))

    if uses("recaptured", "patterns") and not uses("released", "at_large", "lost"):
        raise Error(
            f"some animals were lost on capture, and {model.name} takes no account of that, so N "
            "would be wrong. Let its step use data.counts().at_large, or use Mt, which does"
        )


def has_losses(data: Data) -> bool:
    if not isinstance(data, Counts | Histories) or (counts := host_counts(data)).at_large is None:
        return False
    return bool(np.any(counts.at_large < np.cumsum(counts.new) - counts.new))


def _sweeps(model: Model, data: Data) -> dict[str, Array]:
    key_for = numbered_keys(seeded_key(jnp.int64(0)))

    def sweep(state: Any, index: Array) -> tuple[Any, dict[str, Array]]:
        state, _ = model.step(key_for(index), state, data)
        return state, model.record(state, data)

    start = model.init(key_for(jnp.int32(-1)), data)
    _, records = jax.lax.scan(sweep, start, jnp.arange(_SWEEPS, dtype=jnp.int32))
    return records
