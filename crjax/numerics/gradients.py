"""Gradients for values that come from a search or an adaptive rule, and so have none."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array


def with_gradient_of(function: Callable[..., Array], value: Array, *arguments: Any) -> Array:
    """`value`, with the derivatives of `function(*arguments)`, which runs only for them."""

    @jax.custom_jvp
    def attached(value: Array, arguments: Any) -> Array:
        return value

    @attached.defjvp
    def with_tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        (value, arguments), (_, changes) = primals, tangents
        return value, jax.jvp(function, arguments, changes)[1]

    return attached(jax.lax.stop_gradient(value), arguments)
