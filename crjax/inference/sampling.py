"""The one sampling loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.models.base import Model
from crjax.numerics.loops import scan
from crjax.types.data import Data
from crjax.types.status import Error, first_failure
from crjax.updates.bits import numbered_keys


class Chain(NamedTuple):
    """One chain.

    Attributes:
        draws: what the model records, each of shape (draws, ...); NaN unless `status` is OK.
        status: a scalar `Status`.
        acceptance: the mean acceptance probability of the ridge move after warm-up.
        state: the last state, from which `sample` can go on.
    """

    draws: dict[str, Array]
    status: Array
    acceptance: Array
    state: Any


def sample(
    key: Array,
    model: Model,
    data: Data,
    draws: int = 1000,
    warmup: int = 500,
    thin: int = 1,
    state: Any = None,
) -> Chain:
    """Run one chain on one data set; `vmap` it for more.

    It keeps every `thin`-th sweep after `warmup` sweeps, until it has `draws`. These three are
    static. It starts from `state` if given, and otherwise from `model.init`.
    """
    if draws < 1 or warmup < 0 or thin < 1 or warmup + draws * thin >= 2**31:
        raise Error("need draws >= 1, warmup >= 0, thin >= 1, and fewer than 2^31 sweeps")
    key_for = numbered_keys(key)
    if state is None:
        state = model.init(key_for(jnp.int32(-1)), data)
    record = model.record(state, data)

    # One loop serves warm-up and sampling, so the sweep is compiled once. Warm-up and skipped
    # sweeps write to the slot that the next kept draw overwrites.
    def sweep(carry: Any, index: Array) -> tuple[Any, None]:
        state, status, acceptance, kept = carry
        state, info = model.step(key_for(index), state, data)
        if warmup and model.adapt(state) is not state:
            state = jax.lax.cond(index < warmup, model.adapt, lambda state: state, state)
        slot = jnp.maximum(index - warmup, 0) // thin
        kept = jax.tree.map(
            lambda column, value: jax.lax.dynamic_update_index_in_dim(column, value, slot, 0),
            kept,
            model.record(state, data),
        )
        acceptance += jnp.where(
            index < warmup, 0, jnp.asarray(info.acceptance).astype(acceptance.dtype)
        )
        return (state, first_failure(status, info.status), acceptance, kept), None

    empty = jax.tree.map(lambda value: jnp.zeros((draws, *value.shape), value.dtype), record)
    start = (state, model.status(data), jnp.zeros((), record["N"].dtype), empty)
    sweeps = jnp.arange(warmup + draws * thin, dtype=jnp.int32)
    (state, status, acceptance, kept), _ = scan(sweep, start, sweeps)
    kept = jax.tree.map(lambda column: jnp.where(status == 0, column, jnp.nan), kept)
    return Chain(kept, status, acceptance / (draws * thin), state)
