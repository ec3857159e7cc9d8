"""XYZ files, plain or extended, as ASE, OVITO, VMD and LAMMPS write them."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mpflow.study.files.frames import (
    Columns,
    Frame,
    chosen_frame,
    next_lines,
    numbers_in,
    order_by_id,
    particle_count,
    sides_of,
)
from mpflow.study.files.opening import Line

_ENTRY = re.compile(r"""(\w+)\s*=\s*(?:"([^"]*)"|'([^']*)'|(\[\[.*?\]\]|\[.*?\]|\{.*?\})|(\S+))""")
_PLAIN = "species:S:1:pos:R:3"
_LABELS = {"label": "labels", "type": "types", "species": "species"}  # the first that a file has is its chief one
_MASSES = ("masses", "mass")
_CHARGES = ("initial_charges", "charges", "charge", "q")


def is_xyz(head: list[str]) -> bool:
    """Whether a file with these first lines has a count, a comment and a row of this format."""
    return len(head) > 2 and head[0].strip().isdecimal() and len(head[2].split()) > 3


def read_xyz(path: Path, lines: Iterator[Line], index: int) -> Frame:
    """Read one frame."""
    ((place, comment), rows), which = chosen_frame(path, _frames(path, lines), index)
    entries = {key.lower(): re.sub(r"[][{},]", " ", "".join(value)) for key, *value in _ENTRY.findall(comment)}
    columns = Columns(path, rows)
    first_columns, described = _properties(path, place, entries.get("properties", _PLAIN))
    if columns.count < described:
        raise ValueError(f"{path}:{rows[0][0]}: has {columns.count} column(s), and needs {described}")
    order = np.arange(len(rows))
    if "id" in first_columns:
        order = order_by_id(path, columns.numbers(first_columns.pop("id"))[:, 0])

    def taken(names: tuple[str, ...]) -> np.ndarray | None:
        name = next((name for name in names if name in first_columns), None)
        return columns.numbers(first_columns.pop(name))[order, 0] if name else None

    x = first_columns.pop("pos")
    positions = columns.numbers(x, x + 1, x + 2)[order]
    labels = {
        called: columns.words(first_columns.pop(key))[order] for key, called in _LABELS.items() if key in first_columns
    }
    masses, charges = taken(_MASSES), taken(_CHARGES)
    unused = [f"the column {name}" for name in first_columns]
    if columns.count > described:
        unused.append(f"{columns.count - described} unnamed column(s)")
    if open_axes := [
        axis for axis, flag in zip("xyz", entries.get("pbc", "").split(), strict=False) if flag[0] in "Ff"
    ]:
        unused.append(f"that it is not periodic in {', '.join(open_axes)}")

    box, corner = None, np.zeros(3)
    if "lattice" in entries:
        box = sides_of(path, numbers_in(path, (place, entries["lattice"]), (9,), "9 numbers as Lattice").reshape(3, 3))
    if "origin" in entries:
        corner = numbers_in(path, (place, entries["origin"]), (3,), "3 numbers as Origin")
    labels = labels or {"types": np.full(len(rows), "1")}
    return Frame(f"XYZ, {which}", positions, labels, box, corner, masses, charges, unused=tuple(unused))


def _properties(path: Path, place: int, text: str) -> tuple[dict[str, int], int]:
    """The first column of each property, and the number of columns that they have in all."""
    first_columns, count = {}, 0
    for name, width in re.findall(r"([^:]+):[A-Za-z]:(\d{1,4})", text):
        first_columns[name.lower()] = count
        count += int(width)
    if "pos" not in first_columns or first_columns["pos"] + 3 > count:
        raise ValueError(f"{path}:{place}: its Properties need the positions, as pos:R:3")
    return first_columns, count


def _frames(path: Path, lines: Iterator[Line]) -> Iterator[tuple[Line, list[Line]]]:
    count_lines = (line for line in lines if line[1].strip())
    for frame, line in enumerate(count_lines):
        if not (count := particle_count(path, line)):
            raise ValueError(f"{path}:{line[0]}: has no particles")
        comment = next(lines, (0, ""))
        yield comment, next_lines(path, lines, count, "atoms", frame)
