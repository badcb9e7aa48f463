"""A Dask cluster as the workers of a study."""

import contextlib
import functools
import io
import logging
import pickle
import pkgutil
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from importlib import metadata
from typing import TYPE_CHECKING, Any, TypeVar

from crjax.drivers.common.analysis import Analysis
from crjax.drivers.common.registry import FROM_A_FILE
from crjax.inference.designs.simulation import Simulator
from crjax.types.status import Error

if TYPE_CHECKING:
    from distributed import Client

Value = TypeVar("Value")

_VERSIONS: dict[str, tuple[Callable[[str], object], str]] = {
    "crjax": (metadata.version, "crjax"),
    "jax": (pkgutil.resolve_name, "jax:__version__"),
    "jaxlib": (pkgutil.resolve_name, "jaxlib:__version__"),
    "random streams": (pkgutil.resolve_name, "crjax.drivers.studies.chunks:STREAMS"),
}
"""What decides a result, and how to ask for it. Any worker has these two functions."""
_LOGS = (
    *(f"distributed.{name}" for name in ("client", "core", "batched")),
    "tornado.application",
    "asyncio",
    "concurrent.futures",
)
_UNPACKING = threading.Lock()


class ClusterLost(Exception):
    """The scheduler went away, or a chunk ended every worker that took it."""


class Cluster:
    def __init__(self, client: "Client") -> None:
        self._client = client
        self._executor = client.get_executor(pure=False)
        self._versions = _versions_here()
        self._parcels: dict[int, bytes] = {}
        self._idle = False

    def submit(self, function: Callable[..., Value], *arguments: Any) -> Future[Value]:
        return self._executor.submit(_on_worker, self._versions, self._packed(function, arguments))

    def threads(self) -> int:
        if self._client.status != "running":
            raise ConnectionError
        threads = sum(self._client.nthreads().values())
        if not threads and not self._idle:
            logging.getLogger("crjax").warning("Waiting for the Dask cluster to have a worker")
        self._idle = not threads
        return threads

    def check_versions(self) -> None:
        """Of the workers that are there now, even those whose crjax cannot check itself."""
        for name, (ask, about) in _VERSIONS.items():
            for worker, found in self._client.run(ask, about, on_error="return").items():
                _require(worker, name, found, self._versions[name])

    def went_away(self, problem: Exception) -> bool:
        """Whether that is the cause of a problem. A worker's wrong version is raised."""
        from distributed.comm import CommClosedError

        if isinstance(problem, CancelledError | CommClosedError):
            return True
        if self._client.status != "running":
            return True
        try:
            # A worker that joined late with an older crjax fails to find `_on_worker`.
            self.check_versions()
        except (OSError, RuntimeError, CancelledError):
            # A scheduler that is closing stops answering before its client knows.
            return True
        return False

    def _packed(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> bytes:
        """Each design and analysis travels as a parcel, which a worker opens only once.

        A user's function that was unpickled anew for each chunk would be compiled anew too.
        """
        import cloudpickle

        # A worker cannot import a model's file.
        for name in [name for name in sys.modules if name.startswith(FROM_A_FILE)]:
            cloudpickle.register_pickle_by_value(sys.modules[name])
        parcels = self._parcels

        class Packer(cloudpickle.Pickler):
            def persistent_id(self, thing: object) -> bytes | None:
                if not isinstance(thing, Analysis | Simulator):
                    return None
                if id(thing) not in parcels:
                    parcels[id(thing)] = cloudpickle.dumps(thing)
                return parcels[id(thing)]

        packed = io.BytesIO()
        try:
            Packer(packed).dump((function, arguments))
        except (pickle.PicklingError, TypeError) as problem:
            raise Error(f"the study cannot be sent to Dask workers: {problem}") from None
        return packed.getvalue()


@contextlib.contextmanager
def connected(scheduler: "Client | str | None") -> Iterator[Cluster | None]:
    """The cluster at this address or of this client, once its workers have the right versions."""
    if scheduler is None:
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise Error("a scheduler needs Dask: pip install 'crjax[dask]'") from None

    with contextlib.ExitStack() as stack:
        client = scheduler
        if isinstance(client, str):
            # Dask and its event loop log tracebacks when a client is closed while it reconnects.
            for name in _LOGS:
                log = logging.getLogger(name)
                log.addFilter(_has_no_traceback)
                stack.callback(log.removeFilter, _has_no_traceback)
            try:
                client = stack.enter_context(distributed.Client(client, set_as_default=False))
            except (OSError, ValueError) as problem:
                raise Error(f"cannot reach the Dask scheduler {scheduler}: {problem}") from None
        cluster = Cluster(client)
        try:
            cluster.check_versions()
            yield cluster
        except Error:
            raise
        except distributed.KilledWorker:
            raise ClusterLost(
                "each Dask worker that took one of the chunks died, perhaps for lack of memory"
            ) from None
        except Exception as problem:
            if not cluster.went_away(problem):
                raise
            raise ClusterLost("the Dask cluster went away before the study ended") from None


def _has_no_traceback(record: logging.LogRecord) -> bool:
    return not record.exc_info


def _versions_here() -> dict[str, object]:
    versions = {}
    for name, (ask, about) in _VERSIONS.items():
        try:
            versions[name] = ask(about)
        except metadata.PackageNotFoundError:
            versions[name] = None
    return versions


def _require(worker: str, name: str, found: object, wanted: object) -> None:
    found = None if isinstance(found, Exception) else found
    if found != wanted:
        raise Error(
            f"the Dask worker {worker} has {name} {found or '(none)'}, but this client has "
            f"{name} {wanted or '(none)'}, so results would differ. Give both the same version"
        )


_versions_of_worker = functools.cache(_versions_here)
_opened = functools.lru_cache(maxsize=4096)(pickle.loads)


class _Unpacker(pickle.Unpickler):
    def persistent_load(self, parcel: bytes) -> object:
        return _opened(parcel)


def _on_worker(versions: dict[str, object], packed: bytes) -> Any:
    """Each call checks the versions, because a worker may have joined since the start."""
    from distributed import get_worker

    for name, found in _versions_of_worker().items():
        _require(get_worker().address, name, found, versions.get(name))
    with _UNPACKING:
        function, arguments = _Unpacker(io.BytesIO(packed)).load()
    return function(*arguments)
