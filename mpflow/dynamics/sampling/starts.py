"""The start that a study gives in `initial`."""

import numpy as np

from mpflow.dynamics.spaces.base import Space
from mpflow.dynamics.spaces.walls import each_wall
from mpflow.errors import StudyError
from mpflow.study import Study
from mpflow.symbolic import Array, Symbol, coordinates


def given_point(space: Space, study: Study) -> Array | None:
    """The starting positions as a vector over all coordinates, or None if the study gives none."""
    given = getattr(study.initial, letter := space.positions[0].name[0])
    if not given:
        return None
    point = np.resize(given, space.count * space.dimension)
    for wall in each_wall(space.walls):
        own = point if space.count > 1 else point[[space.positions.index(wall.coordinate)]]
        for value in own[wall.inward * (own - wall.place) < 0][:1]:
            raise StudyError(f"{value:g} lies outside system.bounds; start between the walls", ("initial", letter))
    return point


def with_the_given_start(study: Study, space: Space, state: dict[Symbol, Array]) -> dict[Symbol, Array]:
    """The state of some replicas, with each variable that `initial` gives set to that value."""
    for letter in "qpy":
        if given := getattr(study.initial, letter):
            point = np.resize(given, (space.dimension, space.count, 1) if space.count > 1 else space.dimension)
            for symbol, values in zip(coordinates(letter, space.dimension), point, strict=True):
                state[symbol] = np.zeros_like(state[symbol]) + values
    return state
