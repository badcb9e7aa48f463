"""The one sampling loop."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.inference.models.model import Model, State
from crjax.inference.summary import Settings
from crjax.numerics.form import by_form, for_its_platform
from crjax.numerics.loops import scan, with_row
from crjax.types.data import Data
from crjax.types.pytree import choose, float_dtype
from crjax.types.status import Error, first_failure, unless_failed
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
    state: State


@for_its_platform
def sample(
    key: Array,
    model: Model,
    data: Data,
    draws: int = 1000,
    warmup: int = 500,
    thin: int = 1,
    state: State = None,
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
    def sweep(chain: Chain, index: Array) -> tuple[Chain, None]:
        kept, status, acceptance, state = chain
        state, info = model.step(key_for(index), state, data)
        if warmup and model.adapt(state) is not state:
            state = _adapted(model, state, index < warmup)
        slot = jnp.maximum(index - warmup, 0) // thin
        kept = jax.tree.map(partial(with_row, index=slot), kept, model.record(state, data))
        chance = jnp.asarray(info.acceptance).astype(acceptance.dtype)
        acceptance += jnp.where(index < warmup, 0, chance)
        return Chain(kept, first_failure(status, info.status), acceptance, state), None

    empty = jax.tree.map(lambda value: jnp.zeros((draws, *value.shape), value.dtype), record)
    start = Chain(
        empty, model.status(data), jnp.zeros((), float_dtype(record.get("N", record))), state
    )
    chain, _ = scan(sweep, start, jnp.arange(warmup + draws * thin, dtype=jnp.int32))
    return chain._replace(
        draws=jax.tree.map(
            lambda column: unless_failed(chain.status, column.astype(float_dtype(column))),
            chain.draws,
        ),
        acceptance=chain.acceptance / (draws * thin),
    )


def _adapted(model: Model, state: State, warming: Array) -> State:
    return by_form(
        lambda: jax.lax.cond(warming, model.adapt, lambda state: state, state),
        lambda: choose(warming, model.adapt(state), state),
    )


def sample_chains(key: Array, model: Model, data: Data, settings: Settings) -> Chain:
    """Several chains, with draws of shape (chains, draws, ...) and one status for all."""

    def chain(number: Array) -> Chain:
        own = numbered_keys(key)(number)
        return sample(own, model, data, settings.draws, settings.warmup, settings.thin)

    if settings.chains == 1:
        chains = jax.tree.map(lambda leaf: leaf[None], chain(jnp.int32(0)))
    else:
        chains = jax.vmap(chain)(jnp.arange(settings.chains, dtype=jnp.int32))
    return chains._replace(status=chains.status.max())


def first_state(chains: Chain) -> State:
    """The last state of the first of several chains."""
    return jax.tree.map(lambda leaf: leaf[0], chains.state)
