"""The likelihoods as parts of a NumPyro model, and the samplers as NumPyro kernels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Uniform
from numpyro.infer.mcmc import MCMCKernel

from crjax.inference.criteria import log_seen
from crjax.inference.summed import as_captures, log_likelihood_summed, size_given
from crjax.models.base import Model
from crjax.numerics.special import log_rising
from crjax.types.data import Data
from crjax.types.priors import PowerLaw, SizePrior
from crjax.types.pytree import Numbers, cast, choose
from crjax.types.status import first_failure
from crjax.updates.bits import numbered_keys, stream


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
    (levels,) = stream(key).spread((log_missed.size,)).uniforms(1, log_missed.dtype)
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
    name: str, model: Callable[[], Any], data: Data, N: SizePrior = PowerLaw(1)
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
    i: Array
    z: dict[str, Array]
    status: Array
    inner: Any
    key: Array


class Kernel(MCMCKernel):
    """A crjax model's sampler, for `numpyro.infer.MCMC`. Draws are shaped as those of `sample`.

    They are NaN once a chain has failed; the extra field "status" says why.
    """

    sample_field, default_fields = "z", ("z", "status")

    def __init__(self, model: Model, data: Data) -> None:
        self._model, self._data, self._warmup = model, data, 0

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> KernelState:
        self._warmup = num_warmup
        key = (
            rng_key
            if jnp.issubdtype(rng_key.dtype, jax.dtypes.prng_key)
            else jax.random.wrap_key_data(rng_key)
        )
        return jax.jit(jax.vmap(self._start) if key.ndim else self._start)(key)

    def _start(self, key: Array) -> KernelState:
        inner = self._model.init(numbered_keys(key)(jnp.int32(-1)), self._data)
        return KernelState(
            jnp.int32(0),
            self._model.record(inner, self._data),
            self._model.status(self._data),
            inner,
            key,
        )

    def _sweep(self, state: KernelState) -> KernelState:
        inner, info = self._model.step(numbered_keys(state.key)(state.i), state.inner, self._data)
        inner = choose(state.i < self._warmup, self._model.adapt(inner), inner)
        status = first_failure(state.status, info.status)
        draw = jax.tree.map(
            lambda x: jnp.where(status == 0, x, jnp.nan), self._model.record(inner, self._data)
        )
        return KernelState(state.i + 1, draw, status, inner, state.key)

    def sample(self, state: KernelState, model_args: Any, model_kwargs: Any) -> KernelState:
        return jax.vmap(self._sweep)(state) if state.key.ndim else self._sweep(state)
