"""Compiled programs on disk, so that a later command neither traces nor compiles.

Only the command switches it on. Whatever goes wrong with it costs time, and never a result.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.stages import Compiled

from crjax.drivers.common.writing import write_atomically
from crjax.numerics.unstable import deserialised, serialised

MOST_BYTES = 256 * 2**20
_TRUSTED = ("crjax", "builtins", "collections")
_folders: list[Path] = []


@contextlib.contextmanager
def kept_in(folder: Path) -> Iterator[None]:
    _folders.append(folder)
    try:
        yield
    finally:
        _folders.remove(folder)


def fetched(described: object, device: jax.Device, build: Callable[[], Compiled]) -> Compiled:
    """The program that is stored under this description; or else a new one, which is stored."""
    if not _folders:
        return build()
    try:
        key = repr((_spelled(described), _backend(device)))
        path = _private(_folders[-1]) / hashlib.sha256(_setting() + key.encode()).hexdigest()
    except (OSError, _ForeignCode):
        return build()
    with contextlib.suppress(Exception):
        return _read(path, device)
    program = build()
    # A program that came from JAX's own cache loses its code when it is stored a second time.
    if not jax.config.values["jax_compilation_cache_dir"]:
        with contextlib.suppress(Exception):
            _write(path, program)
    return program


def _backend(device: jax.Device) -> tuple[object, ...]:
    """The platform's version tells apart the drivers and plugins that one jaxlib can load."""
    return device.platform, device.client.platform_version, device.device_kind, device.id


class _ForeignCode(Exception):
    """A user's own class or function can change unseen, so its programs are not kept."""


def _spelled(part: Any) -> object:
    if isinstance(part, jax.tree_util.PyTreeDef):
        return _spelled([part.node_data(), part.children()])
    if isinstance(part, list | tuple):
        return [_spelled(item) for item in part]
    if part is None or isinstance(part, str | int | float | jax.ShapeDtypeStruct):
        return repr(part)
    if callable(part) and str(getattr(part, "__module__", "")).partition(".")[0] in _TRUSTED:
        return part.__module__, part.__qualname__
    raise _ForeignCode


def _private(folder: Path) -> Path:
    """An entry is code, so no one else may have been able to write it."""
    if not folder.is_absolute():
        raise FileNotFoundError("the user has no home folder")
    folder.mkdir(0o700, parents=True, exist_ok=True)
    found = folder.stat()
    if hasattr(os, "getuid") and (found.st_uid != os.getuid() or found.st_mode & 0o022):
        raise PermissionError(folder)
    if found.st_mode & 0o077:
        folder.chmod(0o700)
    return folder


@functools.cache
def _source() -> bytes:
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


@functools.cache
def _processor() -> str:
    """Machines that share a home folder need not share their instructions."""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()


def _setting() -> bytes:
    """Everything but its description that a program depends on."""
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    return _source() + repr((versions, flags, platform.machine(), _processor())).encode()


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path, device: jax.Device) -> Compiled:
    whole = path.read_bytes()
    checksum, content = whole[:32], whole[32:]
    if checksum != _checksum(path, content):
        raise ValueError(f"{path} is damaged")
    with contextlib.suppress(OSError):
        path.touch()
    return deserialised(pickle.loads(zlib.decompress(content)), device)


def _write(path: Path, program: Compiled) -> None:
    """Then drop the entries that were used longest ago, down to the limit."""
    content = zlib.compress(pickle.dumps(serialised(program)), 1)
    write_atomically(path, _checksum(path, content) + content, mode=0o600)
    entries = [(entry.stat(), entry) for entry in path.parent.iterdir()]
    total = 0
    for found, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
        total += found.st_size
        if total > MOST_BYTES:
            entry.unlink(missing_ok=True)
