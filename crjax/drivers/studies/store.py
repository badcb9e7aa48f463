"""A study's folder: a manifest, and a file for each finished chunk.
docs/studies.md gives the format.

Every file appears by an atomic rename and carries a checksum, so a crash can only lose work.
"""

import contextlib
import hashlib
import io
import json
import os
import platform
import uuid
from collections.abc import Iterator
from fractions import Fraction
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from crjax.drivers.studies.chunks import Chunk, Task
from crjax.drivers.studies.rows import StudyResult
from crjax.drivers.studies.tally import NUMBERS, Tally, table
from crjax.types.status import Error

FORMAT = 1
_MANIFEST, _LOCK, _UNFINISHED = "manifest.json", ".crjax-lock", ".crjax-unfinished-"


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in ("crjax", "jax", "jaxlib", "numpy"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def write_atomically(path: Path, content: bytes, durable: bool = False) -> None:
    """The file is whole or as it was."""
    if path.exists() and not path.is_file():
        path.write_bytes(content)
        return
    path = path.resolve()
    unfinished = path.with_name(_UNFINISHED + uuid.uuid4().hex)
    try:
        with unfinished.open("wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        unfinished.replace(path)
    except OSError as problem:
        raise Error(f"cannot write {path}: {problem.strerror}") from None
    finally:
        unfinished.unlink(missing_ok=True)


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _difference(stored: Any, wanted: Any, place: str = "") -> str | None:
    if not (isinstance(stored, dict) and isinstance(wanted, dict)):
        return (
            None
            if stored == wanted
            else f"{place} was {_brief(stored)} and is now {_brief(wanted)}"
        )
    found = (
        _difference(stored.get(k), wanted.get(k), f"{place}.{k}".lstrip("."))
        for k in stored | wanted
    )
    return next(filter(None, found), None)


def _brief(value: Any) -> str:
    return "not given" if value is None else json.dumps(value)[:80]


class Store:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self.manifest: dict[str, Any] = {}

    def _lock(self) -> Any:
        from filelock import FileLock

        return FileLock(self.folder / _LOCK)

    def read_manifest(self) -> dict[str, Any]:
        try:
            manifest = json.loads((self.folder / _MANIFEST).read_text("utf-8"))
            version = manifest["crjax_format"]
            if version <= FORMAT and not {"study", "chunk_sizes", "streams"} <= set(manifest):
                raise KeyError
        except (OSError, ValueError, KeyError, TypeError):
            raise Error(
                f"{self.folder} holds no readable crjax study; it was left untouched"
            ) from None
        if version > FORMAT:
            raise Error(
                f"{self.folder} was written by a later crjax (format {version}); upgrade to read it"
            )
        return manifest

    def existing(self, wanted: dict[str, Any]) -> dict[str, Any] | None:
        """The folder's manifest, if it has one; it must agree with `wanted`. Nothing is written."""
        if self.folder.exists() and not self.folder.is_dir():
            raise Error(f"{self.folder} is a file, not a folder")
        if not any(
            not entry.name.startswith((_LOCK, _UNFINISHED, ".DS_Store"))
            for entry in self.folder.glob("*")
        ):
            return None
        stored = self.read_manifest()
        # More replicates extend a study; nothing else may change.
        replicates = max(stored["study"]["replicates"], wanted["study"]["replicates"])
        comparable: Any = {key: stored.get(key) for key in wanted} | {
            "study": stored["study"] | {"replicates": replicates}
        }
        if difference := _difference(comparable, wanted):
            raise Error(
                f"{self.folder} holds another study, and was left untouched: "
                f"{difference.removeprefix('study.')}. Use a new folder"
            )
        return stored

    def open(self, identity: dict[str, Any], chunk_sizes: dict[str, int]) -> None:
        new = {
            "crjax_format": FORMAT,
            "versions": versions(),
            "chunk_sizes": chunk_sizes,
            **identity,
        }
        self.existing(identity)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with self._lock():
                stored = self.existing(identity)
                self.manifest = stored or new
                if not stored or stored["study"]["replicates"] < identity["study"]["replicates"]:
                    self.manifest["study"] = self.manifest["study"] | {
                        "replicates": identity["study"]["replicates"]
                    }
                    write_atomically(
                        self.folder / _MANIFEST,
                        json.dumps(self.manifest, indent=1).encode(),
                        durable=True,
                    )
        except OSError as problem:
            raise Error(f"cannot write in {self.folder}: {problem.strerror}") from None

    def _paths(self, design: str, start: int) -> tuple[Path, Path]:
        # Files are named by number, since a design's name may be any text.
        name = f"{list(self.manifest['chunk_sizes']).index(design) + 1}-{start:010}"
        return (
            self.folder / "chunks" / f"{name}.json",
            self.folder / "replicates" / f"{name}.parquet",
        )

    def write(self, chunk: Chunk, keep: bool) -> None:
        path, parquet = self._paths(chunk.design, chunk.start)
        kept = _parquet(chunk) if keep else None
        preview = chunk.preview()
        record = {
            "design": chunk.design,
            "start": chunk.start,
            "stop": chunk.stop,
            "totals": [
                [*key, {term: str(x) for term, x in terms.items()}]
                for key, terms in chunk.totals.items()
            ],
            "preview": [
                [*key, {name: list(map(str, columns[name])) for name in ("status", *NUMBERS)}]
                for key, columns in preview.items()
            ],
            "parquet": kept and _checksum(kept),
        }
        content = json.dumps(
            {"sha256": _checksum(json.dumps(record).encode()), "chunk": record}
        ).encode()
        with self._lock():
            # Another run may have got here first, or have gone further with more replicates.
            rival = self.read(chunk.design, chunk.start, keep=False)
            if rival and (rival.stop > chunk.stop or (rival.stop == chunk.stop and not keep)):
                return
            for target, payload in [(parquet, kept), (path, content)]:
                if payload:
                    target.parent.mkdir(exist_ok=True)
                    write_atomically(target, payload)

    def read(self, design: str, start: int, keep: bool) -> Chunk | None:
        """None if it is absent or damaged, or lacks the results of its replicates that are
        wanted.
        """
        path, parquet = self._paths(design, start)
        try:
            stored = json.loads(path.read_bytes())
            record = stored["chunk"]
            if stored["sha256"] != _checksum(json.dumps(record).encode()) or (
                record["design"],
                record["start"],
            ) != (design, start):
                return None
            if keep and record["parquet"] != _checksum(parquet.read_bytes()):
                return None
        except (OSError, ValueError, KeyError, TypeError):
            return None
        number = lambda text: np.nan if text == "nan" else Fraction(text)
        totals = {
            (a, e): {term: number(x) for term, x in terms.items()}
            for a, e, terms in record["totals"]
        }
        results = {
            (a, e): {name: np.array(x, float) for name, x in columns.items()}
            for a, e, columns in record["preview"]
        }
        return Chunk(design, start, record["stop"], totals, results)

    def tasks(self) -> Iterator[Task]:
        return Task.all(self.manifest["chunk_sizes"], self.manifest["study"]["replicates"])


def _parquet(chunk: Chunk) -> bytes:
    import pyarrow
    from pyarrow import parquet

    content = io.BytesIO()
    parquet.write_table(pyarrow.table(table([chunk])), content)
    return content.getvalue()


def load_study(folder: str | os.PathLike[str]) -> StudyResult:
    """The rows of a stored study, whole or partial, without running anything."""
    store, tally = Store(folder), Tally()
    store.manifest = store.read_manifest()
    for task in store.tasks():
        if chunk := store.read(task.design, task.start, keep=False):
            tally.add(chunk)
    return tally.result(store.manifest["study"])
