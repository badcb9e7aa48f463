"""The likelihoods as parts of a NumPyro model, and the samplers as NumPyro kernels."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Uniform
from numpyro.infer.mcmc import MCMCKernel

from crjax.inference.chains.starts import started_at
from crjax.inference.checks.captures import log_seen
from crjax.inference.models.capabilities import State
from crjax.inference.models.model import Model
from crjax.inference.sizes.summed import as_captures, log_likelihood_summed, size_given
from crjax.numerics.special import log_rising
from crjax.types.data import Data
from crjax.types.priors import PowerLaw, SizePrior
from crjax.types.pytree import Numbers, cast, choose
from crjax.types.status import Error, Status, first_failure, flag
from crjax.updates.bits import stream


def captures(
    name: str,
    data: Data,
    p: Numbers,
    recapture: Numbers = None,
    weights: Numbers = None,
    N: SizePrior = PowerLaw(1),
) -> None:
    """Observe capture data in a NumPyro model, with N summed out so that NUTS can run.

    The arguments are those of `crjax.log_likelihood_summed`. It records the scalar site
    "log_missed", with `name` and an underscore before it, from which `draw_size` draws N.
    """
    numpyro.factor(name, log_likelihood_summed(data, p, recapture, weights, N))
    numpyro.deterministic(f"{name}_log_missed", as_captures(data, p, recapture, weights).log_missed)


def draw_size(key: Array, data: Data, log_missed: Numbers, N: SizePrior = PowerLaw(1)) -> Array:
    """An exact draw of N for each log chance of never being caught; it has the same shape."""
    log_missed = jnp.asarray(log_missed)
    seen = cast(data, log_missed.dtype).counts().seen
    levels = stream(key).spread((log_missed.size,)).uniform(log_missed.dtype)
    sizes = jax.vmap(lambda missed, level: size_given(N, seen, missed).quantile(level))(
        log_missed.ravel(), levels
    )
    return sizes.reshape(log_missed.shape)


def captures_given_size(
    name: str, data: Data, p: Numbers, recapture: Numbers = None, weights: Numbers = None
) -> Array:
    """Observe capture data with N as the scalar site `name`, for `HMCGibbs` to update; returns N.

    Shapes are as for `captures`. The prior on N is the one given to `size_update`.
    """
    found = as_captures(data, p, recapture, weights)
    seen = cast(data, found.first.dtype).counts().seen
    # NumPyro draws a start from the site's distribution, so it must be a proper one.
    unseen = numpyro.sample(name, Uniform(seen, 2 * seen, validate_args=False).mask(False)) - seen
    numpyro.factor(
        f"{name}_captures",
        log_rising(unseen + 1, seen)
        + unseen * found.log_missed
        + log_seen(found, cast(data, seen.dtype)),
    )
    numpyro.deterministic(f"{name}_log_missed", found.log_missed)
    return seen + unseen


def size_update(
    name: str, model: Callable[[], object], data: Data, N: SizePrior = PowerLaw(1)
) -> Callable[..., dict[str, Array]]:
    """The `gibbs_fn` of `HMCGibbs` for the site of `captures_given_size`; a scalar exact draw.

    `model` is the NumPyro model, with any arguments bound.
    """

    def update(
        rng_key: Array, gibbs_sites: dict[str, Array], hmc_sites: dict[str, Array]
    ) -> dict[str, Array]:
        # NumPyro hands over the sampled sites only, so the model is run again for the rest.
        fixed = handlers.substitute(handlers.seed(model, 0), {**hmc_sites, **gibbs_sites})
        log_missed = handlers.trace(fixed).get_trace()[f"{name}_log_missed"]["value"]
        return {name: draw_size(rng_key, data, log_missed, N)}

    return update


class KernelState(NamedTuple):
    """`i`, `z` and `rng_key` are as in NumPyro's own kernels."""

    i: Array
    z: dict[str, Array]
    status: Array
    inner: State
    """The state of the model's sampler."""
    rng_key: Array
    num_warmup: Array

    @property
    def key(self) -> Array:
        """Another name for `rng_key`."""
        return self.rng_key


class Kernel(MCMCKernel):
    """A crjax model's sampler, for `numpyro.infer.MCMC`. Draws are shaped as those of `sample`.

    They are NaN once a chain has failed; the extra field "status" says why. `init_params` is a dict
    named and shaped as a draw. It may leave quantities out, and for a mixture or a model of your
    own it holds only "N".
    """

    sample_field, default_fields = "z", ("z", "status")
    model = None
    """ArviZ looks here for a NumPyro model to trace, and there is none."""

    def __init__(self, model: Model, data: Data) -> None:
        self._model, self._data = model, data

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Mapping[str, Numbers] | None = None,
        model_args: tuple[object, ...] = (),
        model_kwargs: Mapping[str, object] | None = None,
    ) -> KernelState:
        if init_params is not None and not isinstance(init_params, Mapping):
            raise Error('init_params must be a dict named as a draw, such as {"N": 200}')
        values = {name: jnp.asarray(value) for name, value in (init_params or {}).items()}
        start = functools.partial(self._start, num_warmup=num_warmup)
        key = _typed(rng_key)
        state, possible = jax.jit(jax.vmap(start) if key.ndim else start)(key, values)
        # Under `pmap` or `vmap` the answer is not known yet, and only the status can tell it.
        with contextlib.suppress(jax.errors.TracerBoolConversionError):
            if not possible.all():
                raise Error(
                    "init_params are impossible: a size must be a whole number from the number "
                    "seen to its bound, and a probability must lie between 0 and 1"
                )
        return state

    def _start(
        self, key: Array, values: dict[str, Array], num_warmup: int
    ) -> tuple[KernelState, Array]:
        """The first state, and whether the `values` are possible."""
        model, data = self._model, self._data
        init_key, start_key, key = jax.random.split(key, 3)
        inner, possible = model.init(init_key, data), jnp.asarray(True)
        if values:
            values = _as_draw(values, model.record(inner, data), model)
            inner, possible = started_at(start_key, model, inner, values, data)
        status = first_failure(model.status(data), flag(~possible, Status.INVALID_DATA))
        draw = model.record(inner, data)
        return KernelState(jnp.int32(0), draw, status, inner, key, jnp.int32(num_warmup)), possible

    def sample(
        self,
        state: KernelState,
        model_args: tuple[object, ...],
        model_kwargs: Mapping[str, object] | None,
    ) -> KernelState:
        # `MCMC.run` puts the user's key into a warmed-up state, and a loop must keep its type.
        key = _typed(state.rng_key)
        sweep = jax.vmap(self._sweep) if key.ndim else self._sweep
        following = sweep(state._replace(rng_key=key))
        if key is state.rng_key:
            return following
        return following._replace(rng_key=jax.random.key_data(following.rng_key))

    def _sweep(self, state: KernelState) -> KernelState:
        model, data = self._model, self._data
        own_key, next_key = jax.random.split(state.rng_key)
        inner, info = model.step(own_key, state.inner, data)
        inner = choose(state.i < state.num_warmup, model.adapt(inner), inner)
        status = first_failure(state.status, info.status)
        draw = jax.tree.map(lambda x: jnp.where(status == 0, x, jnp.nan), model.record(inner, data))
        return KernelState(state.i + 1, draw, status, inner, next_key, state.num_warmup)


def _typed(key: Array) -> Array:
    """A key from `jax.random.PRNGKey` as one from `jax.random.key`."""
    return jax.random.wrap_key_data(key) if key.dtype == jnp.uint32 else key


def _as_draw(values: dict[str, Array], draw: dict[str, Array], model: Model) -> dict[str, Array]:
    """The starting values with the shapes and types of this draw."""
    for name, value in values.items():
        if name not in draw:
            raise Error(f"init_params has {name!r}, but {model.name} has only {', '.join(draw)}")
        if value.shape not in ((), draw[name].shape):
            raise Error(f"init_params[{name!r}] needs the shape {draw[name].shape} in each chain")
    return {
        name: jnp.broadcast_to(value.astype(draw[name].dtype), draw[name].shape)
        for name, value in values.items()
    }
