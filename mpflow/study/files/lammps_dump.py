"""The text dumps of LAMMPS, in the styles `atom` and `custom`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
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
from mpflow.symbolic import Array

_ENDINGS = ("", "u", "s", "su")  # of the positions' names: u is unwrapped, and s is a fraction of the box
_LABELS = {"typelabel": "type labels", "type": "types", "element": "elements"}


@dataclass
class _Items:
    """The text of one frame."""

    count: int = 0
    boundaries: list[str] = field(default_factory=list)
    bounds: list[Line] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    rows: list[Line] = field(default_factory=list)


def is_lammps_dump(head: list[str]) -> bool:
    """Whether a file with these first lines starts with an item."""
    return any(line.startswith("ITEM:") for line in head[:3])


def read_lammps_dump(path: Path, lines: Iterator[Line], index: int) -> Frame:
    """Read one frame. An axis that the dump leaves out, as z in a plane, lies in the middle of the box."""
    items, which = chosen_frame(path, _frames(path, lines), index)
    corner, box = _box(path, items)
    columns, unread = Columns(path, items.rows), {name: place for place, name in enumerate(items.names)}
    if columns.count != len(items.names):
        raise ValueError(f"{path}:{items.rows[0][0]}: has {columns.count} columns for {len(items.names)} names")

    def taken(name: str) -> Array | None:
        return columns.numbers(unread.pop(name))[:, 0] if name in unread else None

    ids = taken("id")
    order = np.arange(items.count) if ids is None else order_by_id(path, ids)
    positions = np.tile(corner + box / 2, (items.count, 1))
    for axis, letter in enumerate("xyz"):
        ending = next((ending for ending in _ENDINGS if letter + ending in unread), "")
        if (values := taken(letter + ending)) is None:
            if letter == "z":
                continue
            raise ValueError(f"{path} has no column of positions in {letter}; dump {letter}, {letter}s or {letter}u")
        positions[:, axis] = corner[axis] + values * box[axis] if "s" in ending else values
    labels = {called: columns.words(unread.pop(key))[order] for key, called in _LABELS.items() if key in unread}
    masses, charges = (None if values is None else values[order] for values in (taken("mass"), taken("q")))
    unused = [f"the column(s) {', '.join(unread)}"] if unread else []
    if open_axes := [axis for axis, kind in zip("xyz", items.boundaries[-3:], strict=False) if kind != "pp"]:
        unused.append(f"that it is not periodic in {', '.join(open_axes)}")
    labels = labels or {"types": np.full(items.count, "1")}
    kind = f"LAMMPS dump, {which}"
    return Frame(kind, positions[order], labels, box, corner, masses, charges, unused=tuple(unused))


def _box(path: Path, items: _Items) -> tuple[Array, Array]:
    """The lowest corner and the sides."""
    rows = [numbers_in(path, line, (2, 3, 4), "the bounds of the box") for line in items.bounds]
    if len({len(row) for row in rows}) != 1:
        raise ValueError(f"{path}: expected three lines of BOX BOUNDS, of one length, before the atoms")
    bounds = np.array(rows)
    if bounds.shape[1] == 4:  # each row is an edge, and then one coordinate of the origin
        return bounds[:, 3], sides_of(path, bounds[:, :3])
    cell = np.diag(bounds[:, 1] - bounds[:, 0])
    if bounds.shape[1] == 3:
        cell[np.tril_indices(3, -1)] = bounds[:, 2]
    return bounds[:, 0], sides_of(path, cell)


def _frames(path: Path, lines: Iterator[Line]) -> Iterator[_Items]:
    items, frame, is_begun = _Items(), 0, False
    for number, text in lines:
        words = text.split()
        if words[:1] != ["ITEM:"]:
            if words and not is_begun:
                raise ValueError(f"{path}:{number}: there are more rows here than NUMBER OF ATOMS says")
            continue
        is_begun = True
        if words[1:4] == ["NUMBER", "OF", "ATOMS"]:
            items.count = particle_count(path, next_lines(path, lines, 1, "lines of the count", frame)[0])
        elif words[1:3] == ["BOX", "BOUNDS"]:
            items.boundaries, items.bounds = words[3:], next_lines(path, lines, 3, "lines of the box", frame)
        elif words[1:2] == ["ATOMS"]:
            if not items.count:
                raise ValueError(f"{path}:{number}: this frame has no NUMBER OF ATOMS above 0")
            items.names, items.rows = words[2:], next_lines(path, lines, items.count, "atoms", frame)
            yield items
            items, frame, is_begun = _Items(), frame + 1, False
    if is_begun:
        next_lines(path, lines, max(items.count, 1), "atoms", frame)
