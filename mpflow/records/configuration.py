"""Particles in a box: what a start file holds, and what a run leaves."""

import base64
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mpflow.records.moments import Array

_KINDS = {"positions": "<f8", "types": "u1", "bonds": "<i4"}


@dataclass(frozen=True, eq=False)
class Configuration:
    """Particles in a periodic box that is centred on 0."""

    box: tuple[float, ...]
    names: tuple[str, ...]  # of the species
    types: Array  # each particle's index in `names`
    bonds: Array  # [bond, end]
    positions: Array  # [axis, particle]; it has no particles where they are yet to be placed

    def to_plain(self) -> dict[str, Any]:
        packed = {
            key: base64.b64encode(getattr(self, key).astype(kind).tobytes()).decode() for key, kind in _KINDS.items()
        }
        return {"box": list(self.box), "names": list(self.names)} | packed

    @classmethod
    def from_plain(cls, data: Any) -> Self:
        positions, types, bonds = (np.frombuffer(base64.b64decode(data[key]), kind) for key, kind in _KINDS.items())
        box, names = tuple(map(float, data["box"])), tuple(map(str, data["names"]))
        return cls(box, names, types, bonds.reshape(-1, 2), positions.reshape(len(box), len(types)))

    @property
    def sides(self) -> Array:
        """The sides of the box, as the array [axis, 1]."""
        return np.array(self.box)[:, None]

    def nearest(self, gaps: Array) -> Array:
        """The shortest image of each vector [axis, ...]. For positions, the image inside the box."""
        return np.asarray(gaps - self.sides * np.floor(gaps / self.sides + 0.5))

    def bond_lengths(self, positions: Array) -> Array:
        return np.linalg.norm(self.nearest(positions[:, self.bonds[:, 0]] - positions[:, self.bonds[:, 1]]), axis=0)
