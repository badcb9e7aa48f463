"""The outermost `jit`: its device, its precision, and how hard the compiler works."""

import contextlib
import ctypes
import functools
import logging
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
from jax.stages import Compiled, Lowered

from crjax.drivers.common import cache
from crjax.drivers.common.activity import doing
from crjax.drivers.common.devices import OutOfMemory, current_device, form_on, free_bytes
from crjax.inference.models.model import Model
from crjax.numerics.form import Form, in_form
from crjax.numerics.tracing import COMPACT

_MOST_PROGRAMS = 1024
USABLE_SHARE = 0.8
"""The share of a device's free memory that a program may plan on; the rest may lie in pieces."""
_CPU_OPTIONS: dict[bool, dict[str, Any]] = {
    False: {"xla_cpu_prefer_vector_width": 512},
    True: {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
}
# Drivers fill the cores themselves, and FFTs that all wait for XLA's thread pool can deadlock it.
_OWN_THREAD: dict[str, Any] = {"xla_cpu_multi_thread_eigen": False}
_SMALL_SUMS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
_LOOKING_UP = threading.Lock()


def known_options(options: dict[str, Any]) -> dict[str, Any]:
    """Those of these compiler options that this XLA accepts. They are hints, and come and go."""
    if _accepts(tuple(options.items())):
        return options
    return {name: value for name, value in options.items() if _accepts(((name, value),))}


def brief_saves_much() -> bool:
    """It saves two thirds of the compiling, but only a third where XLA lacks its older emitters."""
    return known_options(_CPU_OPTIONS[True]) == _CPU_OPTIONS[True]


@functools.cache
def _accepts(options: tuple[tuple[str, Any], ...]) -> bool:
    try:
        with jax.default_device(current_device()):
            jax.jit(lambda: None).lower().compile(dict(options))
    except (RuntimeError, ValueError, TypeError):
        return False
    return True


class Signature(NamedTuple):
    """All that decides a compiled program."""

    function: Callable[..., Any]
    static: tuple[tuple[str, Any], ...]
    brief: bool
    form: Form
    structure: Any
    shapes: tuple[jax.ShapeDtypeStruct, ...]
    device: jax.Device


def compiled(function: Callable[..., Any], brief: bool = False) -> Callable[..., Any]:
    """`function` in float64 on the current device, whatever the caller's settings.

    Keyword arguments are static. `brief` is for work that runs once: it compiles sooner,
    and runs far slower.
    """

    def call(*arguments: Any, **static: Any) -> Any:
        device = current_device()
        form = form_on(device)
        leaves, structure = jax.tree.flatten(arguments)
        subject = next((x.name for x in _parts(arguments) if isinstance(x, Model)), "")
        with jax.enable_x64(True):
            shapes = tuple(map(_shape_of, leaves))
            signature = Signature(
                function, tuple(static.items()), brief, form, structure, shapes, device
            )
            with doing(f"compiling {subject}".strip()):
                program = _program(signature).get()
            with doing(f"running {subject}".strip()):
                return _run(program, list(map(_unseen_by_jax, leaves)), device)

    return call


def _parts(arguments: tuple[Any, ...]) -> list[Any]:
    return jax.tree.leaves(arguments, is_leaf=lambda part: isinstance(part, Model))


def _shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    known = jax.typeof(_unseen_by_jax(leaf))
    return jax.ShapeDtypeStruct(known.shape, known.dtype, weak_type=known.weak_type)


def _unseen_by_jax(leaf: object) -> object:
    """jax 0.12 remembers a NumPy array that it has once read as float32, and then passes that."""
    return leaf.view() if isinstance(leaf, np.ndarray) else leaf


class _Once:
    """Threads that arrive together share one compilation."""

    def __init__(self, signature: Signature) -> None:
        self._signature, self._lock = signature, threading.Lock()
        self._program: Compiled | None = None

    def get(self) -> Compiled:
        with self._lock:
            self._program = self._program or _stored_or_built(self._signature)
            return self._program


_remembered = functools.lru_cache(_MOST_PROGRAMS)(_Once)


def forget_programs() -> None:
    _remembered.cache_clear()


def kind_of(tree: Any) -> object:
    """Trees of one kind share their programs."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *map(np.shape, leaves)


def _program(signature: Signature) -> _Once:
    with _LOOKING_UP:
        return _remembered(signature)


def _stored_or_built(signature: Signature) -> Compiled:
    *described, device = signature
    return cache.fetched(described, device, lambda: build(signature))


def lowered(signature: Signature, sharding: jax.sharding.Sharding) -> Lowered:
    function, static, brief, form, structure, shapes, _ = signature

    @functools.wraps(function)
    def of_leaves(*leaves: Any) -> Any:
        with COMPACT(brief), in_form(form):
            return function(*jax.tree.unflatten(structure, leaves), **dict(static))

    del of_leaves.__wrapped__
    placed = (shape.update(sharding=sharding) for shape in shapes)
    return jax.jit(of_leaves, out_shardings=sharding).lower(*placed)


def build(signature: Signature) -> Compiled:
    device, options = signature.device, None
    if device.platform == "cpu":
        options = cpu_options(signature.structure, signature.brief)
        if missing := _OWN_THREAD.keys() - options.keys():
            _warn_of_deadlock(*missing)
    with _minding_memory(device):
        sharding = jax.sharding.make_single_device_sharding(device)
        program = lowered(signature, sharding).compile(options)
    _release_free_memory()
    return program


def _release_free_memory() -> None:
    """glibc keeps what the compiler's threads have freed, where no other thread can use it."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def cpu_options(structure: Any, brief: bool = False) -> dict[str, Any]:
    """For a function whose arguments have this tree structure."""
    own = _SMALL_SUMS if _has_small_sums(structure) else {}
    return known_options(_CPU_OPTIONS[brief] | _OWN_THREAD | own)


def _has_small_sums(structure: Any) -> bool:
    kind, _ = structure.node_data() or (object, None)
    return getattr(kind, "_has_small_sums", False) or any(
        map(_has_small_sums, structure.children())
    )


@functools.cache
def _warn_of_deadlock(option: str) -> None:
    logging.getLogger("crjax").warning(
        "jaxlib %s refuses the option %s, which prevents a deadlock when several fits run at once. "
        "If a run hangs, install another version of jax, or run it on one core",
        jaxlib.__version__,
        option,
    )


def working_bytes(program: Compiled) -> int:
    """What it needs beside its arguments, by the compiler's account."""
    sizes = program.memory_analysis()
    return sizes.temp_size_in_bytes + sizes.output_size_in_bytes if sizes else 0


def _run(program: Compiled, leaves: list[Any], device: jax.Device) -> Any:
    free = USABLE_SHARE * free_bytes(device)
    if free < math.inf and working_bytes(program) > free:
        raise OutOfMemory.by(working_bytes(program) / max(free, 1), device)
    with _minding_memory(device):
        return jax.block_until_ready(program(*leaves))


@contextlib.contextmanager
def _minding_memory(device: jax.Device) -> Iterator[None]:
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as problem:
        if "RESOURCE_EXHAUSTED" not in str(problem):
            raise
        raise OutOfMemory.by(2, device) from None
