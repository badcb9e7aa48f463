"""What the threads are doing just now, for whoever shows it to a waiting user."""

import contextlib
from collections.abc import Iterator

_DOING: dict[object, str] = {}


@contextlib.contextmanager
def doing(what: str) -> Iterator[None]:
    _DOING[token := object()] = what
    try:
        yield
    finally:
        del _DOING[token]


def progress(done: int, total: int, what: str) -> contextlib.AbstractContextManager[None]:
    """As in "[###       ] 3 of 10 fits"."""
    return doing(f"[{'#' * (10 * done // total):10}] {done} of {total} {what}")


def current() -> str:
    return ", ".join(dict.fromkeys(_DOING.copy().values()))
