"""Those who compute a study's chunks, and how they are kept busy."""

import itertools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, Protocol, TypeVar

from crjax.drivers.common.devices import local_workers

Value = TypeVar("Value")
_CHUNKS_PER_THREAD = 3


class Workers(Protocol):
    """Threads here, or a cluster. Whatever needs a device is submitted to them."""

    def submit(self, function: Callable[..., Value], *arguments: Any) -> Future[Value]: ...

    def threads(self) -> int:
        """How many calls can run at once just now."""


class LocalThreads:
    """A thread for each core or device of this machine."""

    def __init__(self, device: str) -> None:
        self._device = device
        self._pool: ThreadPoolExecutor | None = None

    def submit(self, function: Callable[..., Value], *arguments: Any) -> Future[Value]:
        # Counting the devices starts them, which a study that is only shown has no need of.
        self._pool = self._pool or ThreadPoolExecutor(self.threads())
        return self._pool.submit(function, *arguments)

    def threads(self) -> int:
        return local_workers(self._device)

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)


def as_finished(workers: Workers, futures: Iterator[Future[Value]]) -> Iterator[Value]:
    """The results, as they end. Taking a future submits it, so only a few are taken at a time."""
    flying: set[Future[Value]] = set()
    room, counted_at = 0, -float("inf")
    try:
        while True:
            # A cluster's workers come and go, but asking it takes time.
            if time.monotonic() > counted_at + 1:
                room = _CHUNKS_PER_THREAD * max(workers.threads(), 1)
                counted_at = time.monotonic()
            flying.update(itertools.islice(futures, max(room - len(flying), 0)))
            if not flying:
                return
            done, flying = wait(flying, timeout=1, return_when=FIRST_COMPLETED)
            for future in done:
                yield future.result()
    finally:
        for future in flying:
            future.cancel()


def result_of(workers: Workers, function: Callable[..., Value], *arguments: Any) -> Value:
    """One call on a worker, watched as the chunks are."""
    (result,) = as_finished(workers, iter([workers.submit(function, *arguments)]))
    return result
