"""A line on the terminal that says what a long command is doing."""

import contextlib
import shutil
import sys
import threading
import time
from collections.abc import Iterator

import click

from crjax.drivers.common import activity

SECONDS_IN_SILENCE = 1.0
_TICK = 0.2


class _Line:
    def __init__(self) -> None:
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._keep_up, daemon=True)
        self._thread.start()

    def _keep_up(self) -> None:
        start, width = time.monotonic(), 0
        self._ended.wait(SECONDS_IN_SILENCE)
        while not self._ended.is_set():
            text = f"crjax: {time.monotonic() - start:.0f} s, {activity.current() or 'working'}"
            text = text[: shutil.get_terminal_size().columns - 1]
            width = max(width, len(text))
            click.echo(f"\r{text:{width}}", nl=False, err=True)
            self._ended.wait(_TICK)
        if width:
            click.echo(f"\r{'':{width}}\r", nl=False, err=True)

    def end(self) -> None:
        self._ended.set()
        self._thread.join()


_lines: list[_Line] = []


@contextlib.contextmanager
def shown() -> Iterator[None]:
    if sys.stderr.isatty():
        _lines.append(_Line())
    try:
        yield
    finally:
        end()


def end() -> None:
    """Wipe the line, before anything else is written."""
    while _lines:
        _lines.pop().end()


def echo(text: str, err: bool = False) -> None:
    end()
    click.echo(text, err=err)
