"""What can be wrong with a likelihood that traces without complaint."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from crjax.inference.likelihood.maximum import Surface
from crjax.inference.likelihood.parameters import Params
from crjax.inference.likelihood.target import Target

_START = (
    "at the start, where each parameter is near its prior's mean, or near 0 on its link's scale"
)


def at_the_start(name: str, target: Target) -> dict[str, Array]:
    """Each fault in a sentence, and whether the model has it. The first is the cause."""
    surface = Surface.of(target)
    (y,) = surface.starts(1)
    params = target.coordinates.natural(surface.x(y))
    found = _of_method(f"{name}.log_likelihood", target.log_likelihood, params)
    if target.log_missed:
        found |= _of_method(f"{name}.log_missed", target.log_missed, params)
        found[f"{name}.log_missed is not below 0 {_START}. It must be the log of a chance"] = (
            target.log_missed(params) >= 0
        )
    return found


def _of_method(place: str, method: Callable[[Params], Array], params: Params) -> dict[str, Array]:
    value, slopes = jax.value_and_grad(method)(params)
    found = {}
    for name, slope in slopes.items():
        is_lost = ~jnp.isfinite(slope).all()
        found[
            f"{place} is not finite {_START}, and {name} has a part in that. Look for the log of 0 "
            "or of a negative number, and check its link"
        ] = is_lost & ~jnp.isfinite(value)
        found[
            f"{place} has a gradient in {name} that is NaN or infinite {_START}. Look for a root "
            "or a log of 0, also in the branch of a jnp.where that is not taken"
        ] = is_lost & jnp.isfinite(value)
    found[
        f"{place} is not finite {_START} ({', '.join(params)}). Look for the log of 0 or of a "
        "negative number, and check the links"
    ] = ~jnp.isfinite(value)
    return found
