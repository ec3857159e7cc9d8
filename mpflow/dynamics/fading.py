"""What happens at a wall of an SDE, where its noise may fade out as that of a square root does."""

from collections.abc import Callable, Mapping

import numpy as np

from mpflow.dynamics.equations import Sde
from mpflow.dynamics.walls import Wall, each_wall
from mpflow.errors import StudyError
from mpflow.study.system import Walls
from mpflow.symbolic import Array, Expr, Symbol, dot

FINITE_WEIGHT = 2.0  # the α below which the square of a weight 1/√x has no variance, or at 1 no mean
NO_WEIGHT = "cannot work here: the noise fades out at a wall that replicas reach, so its variance is infinite; use nemd"
_NEAR = (1e-9, 1e-6)  # of the distance of the typical states
_OUT_OF_REACH = 10.0  # the α from which no replica comes close

# An expression at the typical states, with one coordinate put at a place.
Probe = Callable[[Expr, Symbol, float], Array]


def fading_walls(
    sde: Sde, walls: Mapping[Symbol, Walls], typical: Mapping[Symbol, Array], at: Probe
) -> dict[Wall, float]:
    """Those that replicas come close to and where the noise vanishes, each with the α in a density of x^(α − 1)."""
    found = {}
    for wall in each_wall(walls):
        y, row = wall.coordinate, sde.diffusion[sde.state.index(wall.coordinate)]
        key, distance = ("system", "bounds"), float(np.median(abs(typical[y] - wall.place))) or 1.0
        if dot(row, row) == 0:
            raise StudyError(f"{y} has no noise of its own, so it cannot be reflected; use a `potential`", key)
        near, further = (float(np.median(at(dot(row, row), y, wall.place + wall.inward * x * distance))) for x in _NEAR)
        if near > further / 2:
            continue
        drift = float(np.median(at(sde.drift[sde.state.index(y)], y, wall.place + wall.inward * _NEAR[0] * distance)))
        exponent = 2 * wall.inward * drift * _NEAR[0] * distance / near if near else np.inf
        if exponent < 1e-6:
            problem = f"the noise of {y} vanishes at {wall.place:g}, and the drift does not lead away from there"
            raise StudyError(f"{problem}, so replicas would stick to the wall; add a source to the drift", key)
        if exponent < _OUT_OF_REACH and near > 1e-4 * further:  # a noise that fades as x does never lets it be reached
            found[wall] = exponent
    return found
