"""A study's folder takes one run at a time."""

import errno
import fcntl
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpflow.errors import MpflowError
from mpflow.messages import log, stage
from mpflow.storage.batches import check_format

_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_RENEWED_EVERY, _LAPSES_AFTER = 2.0, 30.0  # seconds


def _announce(folder: Path) -> None:
    log.info(f"another run is using {folder}; waiting for it to end")
    stage(f"waiting for {folder}")


@contextmanager
def _flocked(path: Path) -> Iterator[None]:
    """Hold the operating system's lock on a file, which ends with the process, however that ends."""
    with path.open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            _announce(path.parent)
            fcntl.flock(file, fcntl.LOCK_EX)
        yield


def _has_ended(holder: str) -> bool:
    """Whether the holder of a lease has ended. That is known only of a process on this machine."""
    host, process, *_ = [*holder.split(), "", ""]
    try:
        os.kill(int(process), 0)
    except (OSError, ValueError, OverflowError) as error:
        return isinstance(error, ProcessLookupError) and host == socket.gethostname()
    return False


@contextmanager
def _leased(path: Path) -> Iterator[None]:
    """Hold a lease: a file that is rewritten all the time.

    It lapses by the waiter's own clock, since nodes disagree on the time.
    """
    seen, since, released = None, 0.0, threading.Event()
    while True:
        with suppress(FileExistsError):
            path.touch(exist_ok=False)
            break
        with suppress(FileNotFoundError):
            if (holder := path.read_text(errors="replace")) != seen:
                if seen is None and not _has_ended(holder):
                    _announce(path.parent)
                seen, since = holder, time.monotonic()
            if _has_ended(holder) or time.monotonic() > since + _LAPSES_AFTER:
                path.unlink()
        time.sleep(_RENEWED_EVERY / 10)

    def renew() -> None:
        pause = 0.0
        while not released.wait(pause):
            with suppress(OSError):
                path.write_text(f"{socket.gethostname()} {os.getpid()} {time.monotonic()}")
            pause = _RENEWED_EVERY

    (renewing := threading.Thread(target=renew, daemon=True)).start()
    try:
        yield
    finally:
        released.set()
        renewing.join()
        path.unlink(missing_ok=True)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder: by `flock`, or by a lease where the file system has none."""
    check_format(folder / "batches")
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            try:
                stack.enter_context(_flocked(folder / ".lock"))
            except OSError as error:
                if error.errno not in _NO_FLOCK:
                    raise
                stack.enter_context(_leased(folder / ".lease"))
        except OSError as error:
            raise MpflowError(f"cannot use {folder} as a folder for results: {error.strerror}") from None
        yield
