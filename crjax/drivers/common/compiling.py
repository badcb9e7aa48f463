"""The outermost `jit`: its precision, and how hard the compiler works."""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from crjax.numerics.form import FORM, form_for, in_form
from crjax.numerics.tracing import COMPACT

_CPU_OPTIONS: dict[bool, dict[str, object]] = {
    False: {"xla_cpu_prefer_vector_width": 512},
    True: {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
}
# Drivers fill the cores themselves, and FFTs that all wait for XLA's thread pool can deadlock it.
_OWN_THREAD: dict[str, object] = {"xla_cpu_multi_thread_eigen": False}
_LOOKING_UP = threading.Lock()


def known_options(options: dict[str, object]) -> dict[str, object]:
    """Those of these compiler options that this XLA accepts. They are hints, and come and go."""
    if _accepts(tuple(options.items())):
        return options
    return {name: value for name, value in options.items() if _accepts(((name, value),))}


@functools.cache
def _accepts(options: tuple[tuple[str, Any], ...]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except (RuntimeError, ValueError, TypeError):
        return False
    return True


def compiled(
    function: Callable[..., Any], static: tuple[str, ...] = (), brief: bool = False
) -> Callable[..., Any]:
    """`function` under `jit` in float64, whatever the caller's settings.

    `brief` is for work that runs once: it compiles three times faster and runs far slower.
    """
    # Threads that missed the cache together would each compile, at twice the peak memory.
    with _LOOKING_UP:
        return _compiled(function, static, brief)


@functools.cache
def _compiled(
    function: Callable[..., Any], static: tuple[str, ...], brief: bool
) -> Callable[..., Any]:
    on_cpu = jax.default_backend() == "cpu"
    options = known_options(_CPU_OPTIONS[brief] | _OWN_THREAD) if on_cpu else None

    @functools.wraps(function)
    def traced(*args: Any, **kwargs: Any) -> Any:
        with COMPACT(brief), in_form(FORM.value or form_for(jax.default_backend())):
            return function(*args, **kwargs)

    jitted = jax.jit(traced, static_argnames=static, compiler_options=options)

    def call(*args: Any, **kwargs: Any) -> Any:
        with jax.enable_x64(True):
            return jitted(*jax.tree.map(_unseen_by_jax, args), **kwargs)

    return call


def _unseen_by_jax(leaf: object) -> object:
    """jax 0.12 remembers a NumPy array that it has once read as float32, and then passes that."""
    return leaf.view() if isinstance(leaf, np.ndarray) else leaf


def local_workers() -> int:
    """A thread for each core on a CPU, and otherwise for each device."""
    if jax.default_backend() != "cpu":
        return jax.local_device_count()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(cores or 1, jax.local_device_count())
