"""A study's folder: a manifest, and a file for each finished chunk.

Every file appears by an atomic rename and carries a checksum, so a crash can only lose work.
docs/studies.md gives the format.
"""

import contextlib
import dataclasses
import hashlib
import io
import json
import logging
import os
from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from crjax.drivers.common.writing import UNFINISHED, write_atomically
from crjax.drivers.studies import formats
from crjax.drivers.studies import manifest as manifests
from crjax.drivers.studies.chunks import Chunk
from crjax.drivers.studies.fingerprints import Fingerprints
from crjax.drivers.studies.jobs import Task
from crjax.drivers.studies.lock import LOCK, taking_turns
from crjax.drivers.studies.manifest import FORMAT, Manifest
from crjax.drivers.studies.result import Columns, StudyResult
from crjax.drivers.studies.study import Description
from crjax.drivers.studies.tally import NUMBERS, Tally, table
from crjax.types.status import Error

_MANIFEST = "manifest.json"
_KEYS = {"study", "chunk_sizes", "streams", "versions", "platform", "precision", "functions"}
_MOST_READ_AT_ONCE = 1_000_000
"""More results than this are read when they are first used."""


class _Files(NamedTuple):
    chunk: Path
    parquet: Path


class Store:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self.manifest: Manifest = {}

    def refuse(self, reason: str | None) -> None:
        """Raise the reason, if there is one."""
        if reason:
            raise Error(f"{self.folder} was left untouched, because {reason}")

    @property
    def keeps_replicates(self) -> bool:
        return (self.folder / "replicates").is_dir()

    def find(self) -> bool:
        """Read the manifest, unless the folder is absent or empty. Nothing is written."""
        if self.folder.exists() and not self.folder.is_dir():
            raise Error(f"{self.folder} is a file, not a folder")
        names = (entry.name for entry in self.folder.glob("*"))
        if all(name.startswith((LOCK, UNFINISHED, ".DS_Store")) for name in names):
            return False
        self.read_manifest()
        return True

    def read_manifest(self) -> None:
        try:
            manifest = json.loads((self.folder / _MANIFEST).read_text("utf-8"))
            version = manifest["crjax_format"]
            readable = version > FORMAT or set(manifest) >= _KEYS
        except (OSError, ValueError, KeyError, TypeError):
            readable = False
        if not readable:
            raise Error(f"{self.folder} holds no readable crjax study; it was left untouched")
        if version > FORMAT:
            raise Error(
                f"{self.folder} was written by a later crjax (format {version}); upgrade to read it"
            )
        if version == 1:
            manifest["study"] = formats.from_format_1(manifest["study"])
        self.manifest = manifest

    def open(self, new: Manifest, study: Description, own_classes: bool) -> None:
        """Make ready to write chunks: begin the study, or join or extend the stored one."""
        # A refusal comes before the lock, which would leave a file behind.
        if self._joins(new, study) and self._lacks_digests(new) and own_classes:
            logging.getLogger("crjax").warning(
                "%s was stored without a digest of your own models and designs, so a change in "
                "their code cannot be detected this once. If you changed any, use a new folder",
                self.folder,
            )
        with self._writing():
            replicates = new["study"]["replicates"]
            if not self._joins(new, study):
                self.manifest = new
            elif self.manifest["study"]["replicates"] < replicates or self._lacks_digests(new):
                self.manifest["study"]["replicates"] = replicates
                self.manifest["code"] = new["code"]
            else:
                return
            content = json.dumps(self.manifest, indent=1).encode()
            write_atomically(self.folder / _MANIFEST, content, durable=True)

    def _lacks_digests(self, new: Manifest) -> bool:
        return bool(new["code"]) and "code" not in self.manifest

    def _joins(self, new: Manifest, study: Description) -> bool:
        """Whether a study is stored. It must be one that this run can add to."""
        if not self.find():
            return False
        self.refuse(manifests.other_study(self.manifest, study))
        self.refuse(manifests.other_streams(self.manifest))
        self.refuse(manifests.other_methods(self.manifest, new["revisions"]))
        self.refuse(
            manifests.other_code(self.manifest, Fingerprints(new["functions"], new["code"]))
        )
        self.refuse(manifests.other_hardware(self.manifest, new["platform"], new["precision"]))
        return True

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with taking_turns(self.folder):
                yield
        except OSError as problem:
            raise Error(f"cannot write in {self.folder}: {problem.strerror}") from None

    def _files(self, design: str, start: int) -> _Files:
        # Files are named by number, since a design's name may be any text.
        number = list(self.manifest["chunk_sizes"]).index(design) + 1
        name = f"{number}-{start:010}"
        return _Files(
            chunk=self.folder / "chunks" / f"{name}.json",
            parquet=self.folder / "replicates" / f"{name}.parquet",
        )

    def write(self, chunk: Chunk, keep: bool) -> None:
        files = self._files(chunk.design, chunk.start)
        parquet = _parquet(chunk) if keep else None
        record = _as_record(chunk, parquet)
        content = json.dumps({"sha256": _checksum_of(record), "chunk": record}).encode()
        with self._writing():
            # Another run may have got here first, or have gone further with more replicates.
            rival = self.read(chunk.design, chunk.start, keep=False)
            if rival and (rival.stop > chunk.stop or (rival.stop == chunk.stop and not keep)):
                return
            for path, payload in [(files.parquet, parquet), (files.chunk, content)]:
                if payload:
                    path.parent.mkdir(exist_ok=True)
                    write_atomically(path, payload)

    def with_replicates(self, result: StudyResult, chunks: list[Task]) -> StudyResult:
        """With the results of all these chunks, if they were kept."""
        if not self.keeps_replicates:
            return result
        load = partial(self._replicates, chunks, result.results)
        is_large = sum(row["replicates"] for row in result.rows) > _MOST_READ_AT_ONCE
        return dataclasses.replace(result, results=cast(Any, load) if is_large else load())

    def _replicates(self, chunks: list[Task], preview: Columns) -> Columns:
        from pyarrow import parquet

        parts, lacking = [], 0
        for design, start, stop in chunks:
            if self.read(design, start, keep=True):
                columns = parquet.ParquetFile(self._files(design, start).parquet).read()
                parts.append({name: columns[name].to_numpy() for name in columns.column_names})
            else:
                lacking += stop - start
        if lacking:
            logging.getLogger("crjax").warning(
                "%s lacks the results of %d replicates, which were not kept or are damaged. "
                "Running the study again restores them",
                self.folder,
                lacking,
            )
        if not parts:
            return preview
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def read(self, design: str, start: int, keep: bool) -> Chunk | None:
        """None if it is absent or damaged, or if it is to be kept and lacks its replicates."""
        files = self._files(design, start)
        try:
            stored = json.loads(files.chunk.read_bytes())
            record = stored["chunk"]
            whole = stored["sha256"] == _checksum_of(record)
            in_place = record["design"] == design and record["start"] == start
            as_kept = not keep or record["parquet"] == _checksum(files.parquet.read_bytes())
        except (OSError, ValueError, KeyError, TypeError):
            return None
        return _from_record(record) if whole and in_place and as_kept else None


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _checksum_of(record: dict[str, Any]) -> str:
    return _checksum(json.dumps(record).encode())


def _as_record(chunk: Chunk, parquet: bytes | None) -> dict[str, Any]:
    """Numbers are text, which holds fractions and NaN exactly."""
    totals = [
        [analysis, estimand, {term: str(total) for term, total in terms.items()}]
        for (analysis, estimand), terms in chunk.totals.items()
    ]
    preview = [
        [analysis, estimand, {name: list(map(str, columns[name])) for name in ("status", *NUMBERS)}]
        for (analysis, estimand), columns in chunk.preview().items()
    ]
    return {
        "design": chunk.design,
        "start": chunk.start,
        "stop": chunk.stop,
        "totals": totals,
        "preview": preview,
        "parquet": parquet and _checksum(parquet),
    }


def _from_record(record: dict[str, Any]) -> Chunk:
    def number(text: str) -> Fraction | float:
        return np.nan if text == "nan" else Fraction(text)

    totals = {
        (analysis, estimand): {term: number(total) for term, total in terms.items()}
        for analysis, estimand, terms in record["totals"]
    }
    results = {
        (analysis, estimand): {name: np.array(texts, float) for name, texts in columns.items()}
        for analysis, estimand, columns in record["preview"]
    }
    return Chunk(record["design"], record["start"], record["stop"], totals, results)


def _parquet(chunk: Chunk) -> bytes:
    import pyarrow
    from pyarrow import parquet

    content = io.BytesIO()
    parquet.write_table(pyarrow.table(table([chunk])), content)
    return content.getvalue()


def load_study(folder: str | os.PathLike[str]) -> StudyResult:
    """The rows of a stored study, whole or partial, without running anything."""
    store, tally = Store(folder), Tally()
    store.read_manifest()
    study = store.manifest["study"]
    for task in Task.all(store.manifest["chunk_sizes"], study["replicates"]):
        if chunk := store.read(task.design, task.start, keep=False):
            tally.add(chunk)
    return store.with_replicates(
        tally.result(study, store.manifest["platform"]), tally.tasks(study)
    )
