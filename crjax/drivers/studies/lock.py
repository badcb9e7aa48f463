"""Runs that share a study's folder take turns to write in it."""

import contextlib
import errno
import logging
import os
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from crjax.types.status import Error

if TYPE_CHECKING:
    from filelock import BaseFileLock

LOCK = ".crjax-lock"
"""The name of the lock file, and the start of the names of its companions."""
SECONDS_IN_SILENCE, SECONDS_IN_ALL = 2, 60
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


@contextlib.contextmanager
def taking_turns(folder: Path) -> Iterator[None]:
    """Hold the folder's lock. A turn lasts milliseconds, so a long wait is reported, then ended."""
    lock = _acquired(folder)
    holder = _holder_file(folder)
    try:
        holder.write_text(_this_process(), "utf-8")
        yield
    finally:
        with contextlib.suppress(OSError):
            holder.unlink()
        lock.release()


def _acquired(folder: Path) -> "BaseFileLock":
    """The system's lock, which a crash releases; or else a file whose existence is the lock."""
    from filelock import FileLock, SoftFileLock

    # Left to fall back by itself, filelock would take a leftover lock file for a held lock.
    native = FileLock(folder / LOCK, fallback_to_soft=False)
    try:
        return _wait_for(native, "End that process if it is stuck")
    except NotImplementedError:
        pass
    except OSError as problem:
        if problem.errno not in _NO_LOCKS:
            raise
    marker = folder / f"{LOCK}-soft"
    return _wait_for(SoftFileLock(marker), f"If that process has ended, delete {marker}")


def _wait_for(lock: "BaseFileLock", remedy: str) -> "BaseFileLock":
    from filelock import Timeout

    folder = Path(lock.lock_file).parent
    with contextlib.suppress(Timeout):
        lock.acquire(SECONDS_IN_SILENCE)
        return lock
    logging.getLogger("crjax").warning(
        "Waiting for %s, which holds the lock %s", _holder(folder), lock.lock_file
    )
    with contextlib.suppress(Timeout):
        lock.acquire(SECONDS_IN_ALL - SECONDS_IN_SILENCE)
        return lock
    raise Error(
        f"gave up after {SECONDS_IN_ALL} seconds of waiting for {_holder(folder)}, which holds the "
        f"lock {lock.lock_file}. {remedy}. The same command then resumes"
    )


def _holder_file(folder: Path) -> Path:
    return folder / f"{LOCK}-holder"


def _this_process() -> str:
    process = f"process {os.getpid()} on {socket.gethostname()}"
    job = os.environ.get("SLURM_JOB_ID")
    return f"{process} (SLURM job {job})" if job else process


def _holder(folder: Path) -> str:
    try:
        name = _holder_file(folder).read_text("utf-8")
    except (OSError, ValueError):
        name = ""
    return name if name and name.isprintable() else "another process"
