"""What shortens the wait for a first result, which is mostly tracing and compiling."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

COMPACT = jax.make_user_context(False)
"""While it is set, tracing takes XLA's own logarithms: slower to run, far quicker to compile."""


def traced_once(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """`jit` for a long formula, so that JAX traces and batches it once for each shape.

    Otherwise `vmap` goes through its operations again several times for each loop around it.
    """
    return jax.jit(function)
