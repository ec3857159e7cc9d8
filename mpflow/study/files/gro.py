"""GROMACS's .gro files. Their lengths are in nanometres, and are kept as the numbers that they are."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mpflow.study.files.frames import Columns, Frame, chosen_frame, next_lines, numbers_in, particle_count, sides_of
from mpflow.study.files.opening import Line

# A row has four fields of five characters, which may touch, and then the positions.
_RESIDUE, _ATOM, _POSITIONS = slice(5, 10), slice(10, 15), 20


def is_gro(head: list[str]) -> bool:
    """Whether a file with these first lines has a title, a count and a row of this format."""
    return len(head) > 2 and head[1].strip().isdecimal() and bool(re.match(r"\s*\d+.*\d\.\d", head[2]))


def read_gro(path: Path, lines: Iterator[Line], index: int) -> Frame:
    """Read one frame."""
    (rows, box_line), which = chosen_frame(path, _frames(path, lines), index)
    edges = np.zeros(9)
    if len(box_line[1].split()) not in (3, 9):  # wide sides touch, and each has five decimals
        box_line = box_line[0], re.sub(r"(\.\d{5})", r"\1 ", box_line[1])
    given = numbers_in(path, box_line, (3, 9), "the box after the last atom")
    edges[: len(given)] = given
    box = sides_of(path, edges[[0, 3, 4, 5, 1, 6, 7, 8, 2]].reshape(3, 3))

    # The numbers may touch too. Their width is the distance between two decimal points.
    points = [found.start() for found in re.finditer(r"\.", rows[0][1][_POSITIONS:])]
    if len(points) < 3 or not rows[0][1][_ATOM].strip():
        raise ValueError(f"{path}:{rows[0][0]}: expected a name in columns 11 to 15, and positions from column 21 on")
    width = points[1] - points[0]
    starts = [_POSITIONS + axis * width for axis in range(3)]
    spaced = [
        (number, " ".join(text[start : start + width].strip() or "?" for start in starts)) for number, text in rows
    ]
    if (columns := Columns(path, spaced)).count != 3:
        raise ValueError(f"{path}:{rows[0][0]}: the positions must stand in fields of one width, from column 21 on")
    labels = {
        "atom names": np.array([text[_ATOM].strip() for _, text in rows]),
        "residue names": np.array([text[_RESIDUE].strip() for _, text in rows]),
    }
    unused = ("velocities",) if len(points) > 3 else ()
    return Frame(f"GROMACS, {which}", columns.numbers(0, 1, 2), labels, box if box.any() else None, unused=unused)


def _frames(path: Path, lines: Iterator[Line]) -> Iterator[tuple[list[Line], Line]]:
    for frame, (_, title) in enumerate(lines):
        count_line = next(lines, (0, ""))
        if not title.strip() and not count_line[1].strip():
            continue  # blank lines at the end
        if not (count := particle_count(path, count_line)):
            raise ValueError(f"{path}:{count_line[0]}: has no particles")
        rows = next_lines(path, lines, count, "atoms", frame)
        yield rows, next_lines(path, lines, 1, "lines of the box", frame)[0]
