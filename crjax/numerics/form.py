"""The two forms of a program, and the one place that chooses between them.

A CPU wants loops over the small axes, with the batch vectorised inside. A GPU launches a kernel for
each pass of a loop, so it wants whole arrays and fixed trip counts.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, Literal, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
Form = Literal["serial", "parallel"]

FORM = jax.make_user_context(None)
"""The form that is being traced; None until the platform is known. JAX keys its caches by it."""


def form_for(platform: str) -> Form:
    return "serial" if platform == "cpu" else "parallel"


@contextlib.contextmanager
def in_form(form: Form | None) -> Iterator[None]:
    """Trace in this form. Matrix products keep every bit, where a GPU would drop to ten."""
    with FORM(form), jax.default_matmul_precision("highest"):
        yield


def by_form(serial: Callable[[], Value], parallel: Callable[[], Value]) -> Value:
    """The first on a CPU and the second elsewhere, by the platform that is compiled for."""

    def traced(form: Form) -> Value:
        with in_form(form):
            return serial() if form == "serial" else parallel()

    if FORM.value is not None:
        return traced(FORM.value)
    return lax.platform_dependent(cpu=lambda: traced("serial"), default=lambda: traced("parallel"))


def for_its_platform(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Choose the form once for all of `function`, and not at every loop within it."""

    @functools.wraps(function)
    def shaped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        call = functools.partial(function, *args, **kwargs)
        return by_form(call, call)

    return shaped


def dot(left: Any, right: Any) -> Array:
    """`left @ right` at full precision, for code that users can call outside `in_form`."""
    return jnp.matmul(left, right, precision="highest")
