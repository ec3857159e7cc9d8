"""Files that are either whole or absent, even after a power cut."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpflow.errors import MpflowError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns a failure to write into our own error."""
    try:
        yield
    except OSError as error:
        remedy = "the batches stored so far are kept, and the same command goes on from them"
        raise MpflowError(f"cannot write to {path}: {error.strerror or error}; {remedy}") from None


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A place to write aside; it takes the place of `path` only when it is whole.

    A rename is atomic, but it can reach the disk before the contents do, so a file is synced first.
    A folder is not: those that are written this way are derived, and every run writes them again.
    """
    aside = path.with_name(f".new-{path.name}")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            _remove(aside)
            yield aside
            if aside.is_dir():
                _remove(path)
            else:
                _sync(aside)
            aside.replace(path)
            with suppress(OSError):  # some file systems cannot sync a folder
                _sync(path.parent)
        finally:
            _remove(aside)


def write_bytes(path: Path, contents: bytes) -> None:
    with replacing(path) as aside:
        aside.write_bytes(contents)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())
