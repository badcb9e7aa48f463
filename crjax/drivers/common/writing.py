"""Files that are never seen half written."""

import os
import uuid
from functools import partial
from pathlib import Path

from crjax.types.status import Error

UNFINISHED = ".crjax-unfinished-"


def write_atomically(path: Path, content: bytes, durable: bool = False, mode: int = 0o666) -> None:
    """The file is whole or as it was."""
    if path.exists() and not path.is_file():
        path.write_bytes(content)
        return
    path = path.resolve()
    unfinished = path.with_name(UNFINISHED + uuid.uuid4().hex)
    try:
        with open(unfinished, "wb", opener=partial(os.open, mode=mode)) as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        unfinished.replace(path)
    except OSError as problem:
        raise Error(f"cannot write {path}: {problem.strerror}") from None
    finally:
        unfinished.unlink(missing_ok=True)
