"""A study's folder takes one run at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from mpflow.errors import MpflowError
from mpflow.messages import log
from mpflow.storage.batches import check_format


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The operating system holds the lock, so it ends with the process, however that ends."""
    check_format(folder / "batches")
    lock = FileLock(folder / ".lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            log.info(f"another run is using {folder}; waiting for it to end")
            lock.acquire()
    except OSError as error:
        raise MpflowError(f"cannot use {folder} as a folder for results: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()
