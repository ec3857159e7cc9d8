"""The lengths of a problem, so that nothing else needs a default with a unit."""

import math
from collections.abc import Callable

import numpy as np

from mpflow.symbolic import Array

Energy = Callable[[Array], Array]  # in kT, of points [coordinate, member]

DISTANCES = np.geomspace(1e-40, 1e40, 4000)  # over all units that anyone uses, in steps of 5%

_ORDINARY = (1e-2, 1e2)  # sizes that the searches for a start handle as they are
_CONFINING = 20  # kT: an energy that rises less lets a coordinate go
_GENERIC = 0.7318  # so that a diagonal meets no special plane, such as q1 = q2


def unit_of(size: float) -> float:
    """A power of ten near the size. It is 1 for an ordinary size, or for none."""
    return 10.0 ** round(math.log10(size)) if 0 < size < math.inf and not _ORDINARY[0] <= size <= _ORDINARY[1] else 1.0


def walled(energies: Array) -> Array:
    """The energies, with infinity wherever a potential has no value."""
    return np.where(np.isnan(energies), np.inf, energies)


def along(energy: Energy, point: Array, direction: Array, distances: Array) -> Array:
    """The energy at these distances from a point, along one direction."""
    return walled(energy(point[:, None] + direction[:, None] * distances))


def thermal_length(energy: Energy, point: Array, direction: Array) -> float:
    """How far from a point the energy first changes by kT, or by half of all that it changes. NaN if it is flat."""
    both = np.array([along(energy, point, sign * direction, DISTANCES) for sign in (1, -1)])
    with np.errstate(invalid="ignore"):
        change = np.nan_to_num(abs(both - both[:, :1]), nan=0).max(axis=0)
    return float(DISTANCES[np.argmax(change >= min(1, change.max() / 2))]) if change.max() > 1e-9 else math.nan


def _lowest(energy: Energy, point: Array, direction: Array) -> Array:
    """The lowest point on a line, if the energy confines along it."""
    distances = np.concatenate([-DISTANCES[::-1], DISTANCES])
    energies = along(energy, point, direction, distances)
    confines = np.isfinite(energies.min()) and energies[[0, -1]].min() > energies.min() + _CONFINING
    return point + direction * distances[np.argmin(energies)] if confines else point


def extents(energy: Energy, dimension: int, start: Array | None) -> Array:
    """For each coordinate, the size of its typical values: the distance of the well from 0, plus its width."""
    axes = np.eye(dimension)
    point = start
    if point is None:
        point = _lowest(energy, np.zeros(dimension), _GENERIC + np.arange(dimension) / 7)
        for axis in axes:
            point = _lowest(energy, point, axis)
    return np.asarray(abs(point) + np.nan_to_num([thermal_length(energy, point, axis) for axis in axes]))
