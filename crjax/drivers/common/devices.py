"""Which device computes, and how much memory it has."""

import contextlib
import math
import os
import threading
from collections import Counter
from collections.abc import Iterator
from contextvars import ContextVar

import jax

from crjax.drivers.common.arguments import one_of
from crjax.numerics.form import FORM, Form, form_for
from crjax.types.status import Error

DEVICES = ("auto", "cpu", "gpu")
WORTH_A_GPU = 1024
"""Fewer chains or data sets than this leave a GPU idle, and a CPU compiles sooner."""

_CURRENT: ContextVar[jax.Device | None] = ContextVar("device", default=None)
_BUSY: Counter[jax.Device] = Counter()
_CHOOSING = threading.Lock()


class OutOfMemory(Error):
    factor: float
    """About how many times the device's free memory the program needs."""

    @classmethod
    def by(cls, factor: float, device: jax.Device) -> "OutOfMemory":
        remedy = "Ask for fewer draws" + (
            "" if device.platform == "cpu" else ", or use --device cpu"
        )
        problem = cls(f"the {device.platform.upper()} has too little free memory. {remedy}")
        problem.factor = factor
        return problem

    def fewer(self, count: int) -> int:
        """That many, halved until they should fit. If it is only one, nothing will."""
        if count == 1:
            raise Error(str(self))
        return max(count >> max(math.ceil(math.log2(self.factor)), 1), 1)


def _local(backend: str) -> list[jax.Device]:
    try:
        return jax.local_devices(backend=backend)
    except RuntimeError:
        return []


def devices_for(choice: str, lanes: float = math.inf) -> list[jax.Device]:
    """Those of the kind chosen. For "auto", the work has so many lanes."""
    choice = one_of(choice, DEVICES, "device")
    if choice == "auto":
        return (lanes < WORTH_A_GPU and _local("cpu")) or jax.local_devices()
    if found := _local(choice):
        return found
    remedy = (
        "Install crjax[cuda] on a machine that has one" if choice == "gpu" else "See JAX_PLATFORMS"
    )
    raise Error(f"JAX finds no {choice.upper()} here. {remedy}, or use --device auto")


@contextlib.contextmanager
def on_a_free_device(choice: str, lanes: float = math.inf) -> Iterator[jax.Device]:
    """What this thread compiles and runs goes to the device that is least busy."""
    devices = devices_for(choice, lanes)
    with _CHOOSING:
        device = min(devices, key=_BUSY.__getitem__)
        _BUSY[device] += 1
    token = _CURRENT.set(device)
    try:
        yield device
    finally:
        _CURRENT.reset(token)
        with _CHOOSING:
            _BUSY[device] -= 1


def current_device() -> jax.Device:
    """Small jobs that chose none run on the CPU."""
    return _CURRENT.get() or devices_for("auto", lanes=1)[0]


def form_on(device: jax.Device) -> Form:
    """That of its platform, unless one was set, as to run a GPU's form on a CPU."""
    return FORM.value or form_for(device.platform)


def free_bytes(device: jax.Device) -> float:
    """Infinite if the device does not say, as a CPU does not."""
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", math.inf) - stats.get("bytes_in_use", 0)


def local_workers(choice: str, lanes: float = math.inf) -> int:
    """A thread for each core on a CPU, and otherwise for each device."""
    devices = devices_for(choice, lanes)
    if devices[0].platform != "cpu":
        return len(devices)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(cores or 1, len(devices))
