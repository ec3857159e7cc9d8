"""Neighbour lists, built from cells in a time linear in the number of particles.

Every particle lists all its neighbours, so each pair appears twice. That doubles the arithmetic,
but a group of lanes then writes only its own forces, and the loop needs no scatter.
"""

import math
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic, register_jitable

from mpflow.dynamics.systems.particles import PairForce
from mpflow.kernels.jit import aligned_zeros, callback
from mpflow.symbolic import Array

WIDTH = 8  # particles in a group, on any processor

# The int64 record that the builder is called with.
_COUNT, _CAPACITY, _NEEDED, _CELLS, _POINTS, _LISTS, _LENGTHS, _ORDER, _STARTS, _SORTED, _FOUND, _SIZES = range(12)


class NeighbourList:
    def __init__(self, pair: PairForce, count: int) -> None:
        self.count, self.groups = count, -(-count // WIDTH)
        skin = 0.16 * pair.cutoff
        reach = pair.cutoff + skin
        # Cells of half the reach leave less empty volume to search. A small or thin system is one cell.
        cells = min(int(2 * pair.box / reach), int(2 * count ** (1 / 3)))
        self.cells = cells if cells >= 5 else 1
        self.capacity = min(count, int(1.5 * count * 4.19 * (reach / pair.box) ** 3) + 16)
        self.constants = {"box": pair.box, "cutoff": pair.cutoff, "half skin": skin / 2}
        self.points = aligned_zeros((self.groups * WIDTH, 4))  # x, y, z and a pad: one load for each neighbour
        self.anchors = aligned_zeros((3, self.groups * WIDTH))  # where the particles were when the list was built
        self.lengths = np.zeros(self.groups, np.int64)
        self.scratch = {
            _ORDER: np.zeros(2 * count, np.int64),
            _STARTS: np.zeros(self.cells**3 + 2, np.int64),
            _SORTED: np.zeros(3 * count),
            _FOUND: np.zeros(count + 1, np.int64),
            _SIZES: np.array([pair.box, reach]),
        }
        self._allocate()

    def _allocate(self) -> None:
        self.lists = aligned_zeros((self.groups, self.capacity, WIDTH), np.int32)
        self.record = np.zeros(_SIZES + 1, np.int64)
        self.record[[_COUNT, _CAPACITY, _CELLS]] = self.count, self.capacity, self.cells
        for slot, array in ({_POINTS: self.points, _LISTS: self.lists, _LENGTHS: self.lengths} | self.scratch).items():
            self.record[slot] = array.ctypes.data

    def reset(self) -> dict[str, Any]:
        """The kernel's arguments, with a list that it will find out of date."""
        self.anchors.fill(1e150)
        arrays = {"points": self.points, "anchors": self.anchors, "lists": self.lists, "lengths": self.lengths}
        return arrays | self.constants | {"capacity": self.capacity, "record": self.record, "build": _builder().address}

    def grow_if_it_overflowed(self) -> bool:
        needed = int(self.record[_NEEDED])
        if needed <= self.capacity:
            return False
        self.capacity = min(self.count, needed + needed // 2)
        self._allocate()
        return True


@cache
def _builder() -> Any:
    return callback(_build)


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    kind = numba.types.voidptr
    return kind(address), lambda context, builder, _, values: builder.inttoptr(values[0], context.get_value_type(kind))


@register_jitable
def _sort_into_cells(points: Array, box: float, cells: int, order: Array, starts: Array, wrapped: Array) -> bool:
    """Fills `order`, `starts` and `wrapped` with the particles cell by cell. False if one has diverged."""
    count = wrapped.shape[1]
    starts[:] = 0
    for i in range(count):
        cell = 0
        for axis in range(3):
            turns = points[i, axis] / box
            if not abs(turns) < 1e9:
                return False
            cell = cell * cells + min(int((turns - math.floor(turns)) * cells), cells - 1)
        order[count + i] = cell
        starts[cell + 2] += 1
    for cell in range(2, len(starts)):
        starts[cell] += starts[cell - 1]
    for i in range(count):
        slot = starts[order[count + i] + 1]
        starts[order[count + i] + 1] += 1
        order[slot] = i
        for axis in range(3):
            turns = points[i, axis] / box
            wrapped[axis, slot] = (turns - math.floor(turns)) * box
    return True


def _build(address: int) -> None:
    record = numba.carray(_pointer(address), _SIZES + 1, np.int64)
    count, capacity, cells = record[_COUNT], record[_CAPACITY], record[_CELLS]
    groups = (count + WIDTH - 1) // WIDTH
    points = numba.carray(_pointer(record[_POINTS]), (count, 4), np.float64)
    lists = numba.carray(_pointer(record[_LISTS]), (groups, capacity, WIDTH), np.int32)
    lengths = numba.carray(_pointer(record[_LENGTHS]), groups, np.int64)
    order = numba.carray(_pointer(record[_ORDER]), 2 * count, np.int64)
    starts = numba.carray(_pointer(record[_STARTS]), cells**3 + 2, np.int64)
    wrapped = numba.carray(_pointer(record[_SORTED]), (3, count), np.float64)
    found = numba.carray(_pointer(record[_FOUND]), count + 1, np.int64)
    sizes = numba.carray(_pointer(record[_SIZES]), 2, np.float64)
    box, reach = sizes[0], sizes[1]

    lengths[:] = 0
    if not _sort_into_cells(points, box, cells, order, starts, wrapped):
        return
    for i in range(groups * WIDTH):  # a particle pads its own list; the force loop skips a distance of 0
        lists[i // WIDTH, :, i % WIDTH] = i
    span = 2 if cells > 1 else 0
    xs, ys, zs = wrapped[0], wrapped[1], wrapped[2]
    for slot in range(count):
        i = order[slot]
        cell = order[count + i]
        a, b, c = cell // cells**2, cell // cells % cells, cell % cells
        x, y, z = xs[slot], ys[slot], zs[slot]
        size = np.uint64(0)
        for da in range(a - span, a + span + 1):
            for db in range(b - span, b + span + 1):
                row = (_wrap(da, cells) * cells + _wrap(db, cells)) * cells
                low, high = _wrap(c - span, cells), _wrap(c + span, cells) + 1
                for part in range(1 if low < high else 2):  # a run of cells is contiguous unless it wraps
                    first = starts[row + (low if part == 0 else 0)]
                    last = starts[row + (high if part == 1 or low < high else cells)]
                    for other in range(np.uint64(first), np.uint64(last)):
                        dx, dy, dz = abs(xs[other] - x), abs(ys[other] - y), abs(zs[other] - z)
                        dx, dy, dz = min(dx, box - dx), min(dy, box - dy), min(dz, box - dz)
                        found[size] = order[other]  # kept only if the count then moves on: no branch to mispredict
                        size += np.uint64((dx * dx + dy * dy + dz * dz < reach * reach) & (other != slot))
        listed = np.int64(size)
        record[_NEEDED] = max(record[_NEEDED], listed)
        for k in range(min(listed, capacity)):
            lists[i // WIDTH, k, i % WIDTH] = found[k]
        lengths[i // WIDTH] = max(lengths[i // WIDTH], min(listed, capacity))


@register_jitable
def _wrap(index: int, cells: int) -> int:
    return index + cells if index < 0 else index - cells if index >= cells else index
