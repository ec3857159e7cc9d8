"""Opens a user's text file, whether or not it is compressed, and in whichever encoding it was saved."""

import bz2
import gzip
import io
import lzma
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from mpflow.study.text import encodings_of

Line = tuple[int, str]  # its number in the file, and its text

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_HEAD_BYTES = 8192
_LONGEST_LINE = 100_000  # characters, so that a file with no line ends cannot fill the memory
# Unicode's own normal form would also turn 10² into 102.
_FULL_WIDTH = {code + 0xFEE0: chr(code) for code in range(ord("!"), ord("~") + 1)}
PLAIN_CHARACTERS = _FULL_WIDTH | {0xA0: " ", 0x2212: "-", 0xFEFF: "", 0x1A: ""}


@contextmanager
def bytes_of(path: Path) -> Iterator[Any]:
    """Open a file for reading. One that gzip, bzip2 or xz has compressed is known by its first bytes."""
    try:
        with path.open("rb") as file:
            start = file.read(8)
        opener = next((opener for mark, opener in _COMPRESSIONS.items() if start.startswith(mark)), open)
        with opener(path, "rb") as file:
            yield file
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile):
        raise ValueError(f"{path} is compressed, and is damaged or ends early; copy it again") from None
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror or error}; a path is relative to the study") from None


@contextmanager
def lines_of(path: Path) -> Iterator[Iterator[Line]]:
    """Read a file line by line, so that a long trajectory takes no more memory than one of its frames."""
    with bytes_of(path) as file:
        head = file.read(_HEAD_BYTES)
        file.seek(0)
        newline = "\n" if b"\r\r\n" in head else None  # a file that has been converted for Windows twice
        text = io.TextIOWrapper(file, _encoding_of(head), errors="replace", newline=newline)
        written = iter(partial(text.readline, _LONGEST_LINE), "")
        yield enumerate(map(_plain, written), 1)


def _plain(line: str) -> str:
    return line.rstrip("\r\n\x1a") if line.isascii() else line.translate(PLAIN_CHARACTERS).rstrip("\r\n")


def _encoding_of(head: bytes) -> str:
    *preferred, last = encodings_of(head)
    for encoding in preferred:
        try:
            head.rpartition(b"\n")[0].decode(encoding)
        except UnicodeError:
            continue
        return encoding
    return last
