"""What shortens the wait for a first result, which is mostly tracing and compiling."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

COMPACT = ContextVar("compact", default=False)
"""While it is set, tracing takes XLA's own logarithms: slower to run, far quicker to compile."""


def traced_once(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """`jit` for a long formula, so that JAX traces and batches it once for each shape.

    Otherwise `vmap` goes through its operations again several times for each loop around it.
    """

    @functools.partial(jax.jit, static_argnums=0)
    def jitted(_compact: bool, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        return function(*args, **kwargs)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        return jitted(COMPACT.get(), *args, **kwargs)

    return call
