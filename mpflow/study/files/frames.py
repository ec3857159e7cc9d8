"""What the readers of start files share: one frame as its file has it, and the rows of a frame's particles."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import TypeVar

import numpy as np

from mpflow.study import limits
from mpflow.study.files.opening import Line
from mpflow.symbolic import Array

Text = TypeVar("Text")

_RIGHT_ANGLE = 1e-9  # of the box: a smaller tilt is rounding


@dataclass(frozen=True)
class Frame:
    """The particles of one frame, in the file's own numbers.

    Attributes:
        kind: The format, and which frame this is, in words.
        positions: The array [particle, axis], always with three axes.
        labels: Each way in which the file names the particles, by what it is called, with the file's chief one first.
        box: The three sides, or None if the file has no box.
        corner: The lowest corner of the box.
        masses: Each particle's mass, where the file has them.
        charges: Each particle's charge, where the file has them.
        bonds: The array [bond, end] of the particles' indices.
        unused: Each part of the file that a fluid has no use for.
    """

    kind: str
    positions: Array
    labels: dict[str, Array]
    box: Array | None
    corner: Array = field(default_factory=lambda: np.zeros(3))
    masses: Array | None = None
    charges: Array | None = None
    bonds: Array = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    unused: tuple[str, ...] = ()


class Columns:
    """Lines that each hold the same number of words, with errors that name the line at fault."""

    def __init__(self, path: Path, lines: Sequence[Line]) -> None:
        self._path, self._lines = path, lines
        self._texts = [text for _, text in lines]
        self.count = len(self._texts[0].split())
        for number, text in lines:
            if (found := len(text.split())) != self.count:
                problem = f"has {found} column(s), and line {lines[0][0]} has {self.count}"
                raise ValueError(f"{path}:{number}: {problem}; the file is damaged, or ends early")

    def words(self, column: int) -> Array:
        """The text of one column, which is counted from 0."""
        return np.array([text.split(None, column + 1)[column] for text in self._texts])

    def numbers(self, *columns: int) -> Array:
        """The array [row, column] of these columns, which must hold finite numbers."""
        try:
            values = np.loadtxt(self._texts, usecols=columns, comments=None, ndmin=2)
        except ValueError:
            values = np.array([[as_number(text.split()[column]) for column in columns] for text in self._texts])
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            number, text = self._lines[row]
            raise ValueError(f"{self._path}:{number}: {text.split()[columns[column]][:30]!r} is not a finite number")
        return values


def as_number(word: str) -> float:
    """The value of a word, also with Fortran's exponent. It is NaN if the word is no number."""
    try:
        return float(word.lower().replace("d", "e"))
    except ValueError:
        return np.nan


def numbers_in(path: Path, line: Line, counts: Sequence[int], what: str) -> Array:
    """The numbers of a line that must hold one of these counts of them."""
    values = np.array([as_number(word) for word in line[1].split()])
    if len(values) not in counts or not np.isfinite(values).all():
        raise ValueError(f"{path}:{line[0]}: expected {what}, and found {line[1].strip()[:60]!r}")
    return values


def particle_count(path: Path, line: Line) -> int:
    """The count that a header states. Too large a one is refused here, before any particle is read."""
    number, text = line
    if not (word := text.strip()).isdecimal():
        raise ValueError(f"{path}:{number}: expected the number of particles, and found {word[:60]!r}")
    if len(word) > 18 or int(word) > limits.PARTICLES:
        raise ValueError(f"{path}:{number}: has {word[:30]} particles; the limit is {limits.PARTICLES}")
    return int(word)


def next_lines(path: Path, lines: Iterator[Line], count: int, what: str, frame: int = 0) -> list[Line]:
    """The next `count` lines. A file that has fewer is refused, with the number that is missing."""
    taken = list(islice(lines, count))
    while taken and len(taken) > 1 and not taken[-1][1].strip():
        taken.pop()
    if len(taken) < count:
        remedy = f"; `frame: {frame - 1}` reads the last whole frame" if frame else "; copy or write it again"
        raise ValueError(f"{path} ends early: {count - len(taken)} of {count} {what} are missing{remedy}")
    return taken


def chosen_frame(path: Path, frames: Iterator[Text], index: int) -> tuple[Text, str]:
    """Frame `index`, which counts from 0, or from the end if it is negative. The words say which it is."""
    kept: deque[Text] = deque(maxlen=max(-index, 1))
    count = 0
    for frame in frames:
        kept.append(frame)
        count += 1
        if count == index + 1:
            return frame, f"frame {index}"  # later frames are not read, so one that is still being written does no harm
    if not -count <= index < 0:
        raise ValueError(f"{path} has {count} frame(s), and `frame` counts from 0; there is no frame {index}")
    return kept[0], f"frame {count + index} of the frames 0 to {count - 1}" if count > 1 else "its one frame"


def sides_of(path: Path, cell: Array) -> Array:
    """The sides of a box whose edges are the rows of `cell`."""
    sides = np.diag(cell).copy()
    if abs(cell - np.diag(sides)).max() > _RIGHT_ANGLE * abs(sides).max():
        raise ValueError(f"{path} has a tilted box, and a fluid's has right angles")
    if (sides < 0).any():
        raise ValueError(f"{path} has a box with a negative side")
    return sides


def order_by_id(path: Path, ids: Array) -> Array:
    """The rows in the order of their particles' numbers, since a parallel program writes them in any order."""
    order = np.argsort(ids, kind="stable")
    if len(twice := ids[order][1:][np.diff(ids[order]) == 0]):
        raise ValueError(f"{path} has two particles with the number {twice[0]:.0f}")
    return order
