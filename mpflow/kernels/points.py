"""Positions as 32-bit fractions of the box. The difference of two wraps round, so it is their nearest image.

A point is four such numbers in a row, x, y, z and the species, so that one load fetches a neighbour.
"""

from collections.abc import Sequence

from mpflow.kernels.functions import nearest_integer
from mpflow.kernels.vector import I32, I64, Pointer, Vec, join

WIDTH = 8  # particles in a group, on any processor
READ_AHEAD = 3  # entries of a list, between the one that is fetched and the one that is summed
FULL_TURN = 2.0**32
_ROUND = 1.5 * 2.0**52


def fraction(turns: Vec) -> Vec:
    """A position in units of the box, as a 32-bit fraction."""
    return ((turns - nearest_integer(turns)) * FULL_TURN + _ROUND).bits_as(I64).to(I32)


def _transposed(rows: Sequence[Vec]) -> list[Vec]:
    """Transpose four vectors, taken as two 4×4 matrices side by side."""

    def in_both_halves(lanes: list[int], one: Vec, other: Vec) -> Vec:
        return one.pick([*lanes, *(lane + 4 for lane in lanes)], other)

    low, high = ([in_both_halves([k, k + 8, k + 1, k + 9], *rows[i : i + 2]) for i in (0, 2)] for k in (0, 2))
    return [in_both_halves([k, k + 1, k + 8, k + 9], *pair) for pair in (low, high) for k in (0, 2)]


def load_points(places: Sequence[Pointer]) -> list[Vec]:
    """The four numbers of the point at each lane's place. This is faster than hardware gathers."""
    return _transposed([join([places[lane].load(4), places[lane + 4].load(4)]) for lane in range(4)])


def store_points(first: Pointer, numbers: Sequence[Vec]) -> None:
    """Store the points of one group in a row."""
    for lane, both in enumerate(_transposed([*numbers, *[numbers[0]] * (4 - len(numbers))])):
        (first + 4 * lane).store(both.pick(range(4)))
        (first + 4 * (lane + 4)).store(both.pick(range(4, 8)))


def group_of(points: Pointer, group: Vec) -> list[Vec]:
    """Load the points of one group, as four vectors."""
    return load_points([points + (group * WIDTH + lane) * 4 for lane in range(WIDTH)])


def length_squared(vector: Sequence[Vec]) -> Vec:
    total = vector[0] * vector[0]
    for part in vector[1:]:
        total = total + part * part
    return total
