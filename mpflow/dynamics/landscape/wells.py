"""A bound state: the well that a start lies in, where the potential as a whole has no Gibbs measure."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpflow.dynamics.landscape.lengths import DISTANCES, Energy, along, walled
from mpflow.symbolic import Array

_HOLDING = 4  # kT: a lower rim holds nothing for long enough to speak of a state
_FALLEN = 10  # kT below the bottom, which is known only roughly; nothing in the well is that low
_NEAR_THE_RIM = 0.5  # kT below a plateau, where a replica counts as free
_DESCENTS = 12
_UNREACHABLE = 40  # kT: no run meets a state that far up


@dataclass(frozen=True)
class Well:
    """The well of a bound state. A replica whose energy, in kT, is outside (`floor`, `ceiling`) has escaped."""

    bottom: Array
    floor: float
    ceiling: float
    depth: float  # of its lowest rim
    held: list[bool]  # for each of the ways out that it was given, whether a rim blocks it

    def holds(self, energies: Array) -> Array:
        return np.asarray((energies > self.floor) & (energies < self.ceiling))


def _descended(energy: Energy, point: Array) -> Array | None:
    """The local minimum, by going downhill along one axis after another. None if the way down has no end."""
    axes = np.eye(len(point))
    for direction in [*axes, *-axes] * _DESCENTS:
        energies = along(energy, point, direction, DISTANCES)
        rising = energies > np.minimum.accumulate(energies) + 1e-6
        if not rising.any() and energies[-1] < energies[0] - _FALLEN:
            return None
        lowest = np.argmin(energies[: np.argmax(rising)]) if rising[1:].any() else 0
        if not np.isfinite(energies[lowest]):
            return None
        point = point + direction * DISTANCES[lowest]
    return point


def well_around(energy: Energy, start: Array, ways_out: Sequence[Array]) -> Well | None:
    """The well that a start lies in, if its rim blocks one of the ways in which the energy levels off or falls."""
    if (bottom := _descended(energy, start)) is None:
        return None
    least, rims, plateaus = float(energy(bottom[:, None])[0]), [], [np.inf]
    for direction in ways_out:
        rise = along(energy, bottom, direction, DISTANCES) - least
        fallen = rise < -_FALLEN
        rims.append(float(rise[: np.argmax(fallen)].max(initial=0) if fallen.any() else rise.max()))
        if rims[-1] > _HOLDING and not fallen.any():
            plateaus.append(max(float(rise[-1]), _HOLDING))
    if not any(held := [rim > _HOLDING for rim in rims]):
        return None
    depth = min(rim for rim in rims if rim > _HOLDING)
    return Well(bottom, least - _FALLEN, least + min(plateaus) - _NEAR_THE_RIM, depth, held)


def within_reach(energy: Energy) -> Energy:
    """A one-dimensional energy, made infinite beyond the first barrier from 0 that nothing crosses."""

    def wall(sign: int) -> float:
        energies = walled(energy(sign * DISTANCES))
        with np.errstate(invalid="ignore"):
            blocked = ~(energies - np.minimum.accumulate(energies) < _UNREACHABLE)
        return float(sign * (DISTANCES[np.argmax(blocked)] if blocked.any() else np.inf))

    low, high = wall(-1), wall(1)
    return lambda x: np.where((x > low) & (x < high), energy(x), np.inf)
