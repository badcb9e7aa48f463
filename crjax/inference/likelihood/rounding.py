"""Whether the sampler of a stated likelihood is accurate in float32.

That depends on how the likelihood is written, so it is tried: at points around the mode, float32
must give the log posterior of float64, but for a constant.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from crjax.inference.likelihood.mode import log_density, mode_of
from crjax.inference.likelihood.stated import target_of
from crjax.inference.likelihood.target import nudges
from crjax.inference.sizes import size
from crjax.numerics.form import by_form
from crjax.types.data import Data
from crjax.types.pytree import cast
from crjax.types.status import Error, Status

_MOST_SEEN = 3000
_TOLERANCE = 0.005
"""Of the SD of the errors in the log posterior."""
_POINTS, _SDS_OUT = 32, 2


def suits_float32(model: Any, data: Data) -> Array:
    """Never on a CPU, where compiling the trial takes longer than float32 saves."""
    return by_form(lambda: jnp.asarray(False), lambda: _is_accurate(model, data))


def _is_accurate(model: Any, data: Data) -> Array:
    double = target_of(model, data).within_priors()
    scores = jnp.asarray(nudges(_POINTS, double.coordinates.count), double.seen.dtype)
    mode = mode_of(double, scores[0])
    points = jax.vmap(mode.at)(_SDS_OUT * scores).astype(jnp.float32)
    try:
        single = target_of(*cast((model, data), jnp.float32)).within_priors()
        rounded = jax.vmap(lambda x: log_density(single, x))(points)
    except (Error, TypeError, ValueError):
        return jnp.asarray(False)
    if any(part.dtype != jnp.float32 for part in rounded):
        return jnp.asarray(False)

    log_seen, log_missed = jax.vmap(lambda x: log_density(double, x))(cast(points, scores.dtype))
    of_seen, of_missed = cast(rounded, scores.dtype)
    errors = of_seen - log_seen
    if double.has_size:
        unseen = size.conditional(double.size_prior, double.seen, log_missed).mean
        errors += unseen * (of_missed - log_missed)
    stays_low = (mode.tail.exponent > 8) | (mode.tail.bound <= 1e6)
    is_usable = (mode.status == Status.OK) & stays_low & (double.seen <= _MOST_SEEN)
    return is_usable & (errors.std() < _TOLERANCE)
