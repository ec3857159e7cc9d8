"""The logger `mpflow`, which prints one-line notes and warnings on standard error."""

import logging
import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

_FIRST_SILENCE, _LONGEST_SILENCE = 4.0, 15.0  # seconds
_CLEAR_LINE = "\r\033[K"  # a progress bar may stand there


class _Lines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        text = record.getMessage()
        return text if record.levelno < logging.WARNING else f"{record.levelname.lower()}: {text}"


class _StandardError(logging.Handler):
    """Looks the stream up for each line, since notebooks and tests replace it."""

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError, ValueError):
            sys.stderr.write(_CLEAR_LINE * sys.stderr.isatty() + self.format(record) + "\n")
            sys.stderr.flush()
        shown()


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk must not hide the message behind a traceback."""


log = logging.getLogger("mpflow")
log.setLevel(logging.INFO)
log.propagate = False
log.addHandler(_handler := _StandardError())
_handler.setFormatter(_Lines())


@contextmanager
def logging_to(path: Path) -> Iterator[None]:
    """Send this thread's lines to a file too."""
    handler, thread = _LogFile(path, encoding="utf-8"), threading.get_ident()
    handler.setFormatter(_Lines())
    handler.addFilter(lambda record: record.thread == thread)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        with suppress(OSError):
            handler.close()


@dataclass
class _Activity:
    doing: str = "setting up"
    last_shown: float = -math.inf


_activity = _Activity()


def stage(doing: str) -> None:
    """Says what is going on, for a sign of life to name."""
    _activity.doing = doing


def shown() -> None:
    """Takes note that the user has just seen something."""
    _activity.last_shown = time.monotonic()


@contextmanager
def signs_of_life() -> Iterator[None]:
    """Logs a line whenever nothing else has shown for a while, so that no stage looks like a stall."""
    started, ended = time.monotonic(), threading.Event()

    def watch() -> None:
        while not ended.wait(0.25):
            last = _activity.last_shown
            if time.monotonic() > (last + _LONGEST_SILENCE if last > started else started + _FIRST_SILENCE):
                log.info(f"{_activity.doing} ({duration(time.monotonic() - started)} so far)")

    stage("setting up")
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        ended.set()


def duration(seconds: float) -> str:
    """A time as text, in the largest unit of which there are at least two."""
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"
