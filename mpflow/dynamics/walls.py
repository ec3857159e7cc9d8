"""Reflecting walls, as changes to a scheme's step (docs/method.md)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from mpflow.dynamics.equations import Mechanics, Sde
from mpflow.dynamics.step import H, Stage, Step
from mpflow.errors import StudyError
from mpflow.registry import SCHEMES
from mpflow.study import Study
from mpflow.study.system import Walls
from mpflow.symbolic import Array, Expr, Symbol, Where, dot, number

_SHUT = 1e30  # kT beyond a wall
_TINY = 1e-300


@dataclass(frozen=True)
class Wall:
    """`inward` is 1 for a lower wall, and −1 for an upper one."""

    coordinate: Symbol
    place: float
    inward: int

    @property
    def distance(self) -> Expr:
        """Positive inside."""
        return self.inward * (self.coordinate - number(self.place))


def each_wall(walls: Mapping[Symbol, Walls]) -> Iterator[Wall]:
    for coordinate, ends in walls.items():
        yield from (Wall(coordinate, end, sign) for end, sign in zip(ends, (1, -1), strict=True) if end is not None)


def require_a_start_inside(study: Study, positions: Sequence[Symbol], walls: Mapping[Symbol, Walls]) -> None:
    given = getattr(study.initial, letter := study.system.letters[0])
    for index in range(max(len(given), len(positions)) * bool(given)):
        q, value = positions[index % len(positions)], given[index % len(given)]
        if any(wall.inward * (value - wall.place) < 0 for wall in each_wall(walls) if wall.coordinate == q):
            raise StudyError(f"{value:g} lies outside system.bounds; start between the walls", ("initial", letter))


def clamped(walls: Mapping[Symbol, Walls]) -> dict[Symbol, Expr]:
    """The nearest point inside."""
    found: dict[Symbol, Expr] = {}
    for wall in each_wall(walls):
        found[wall.coordinate] = Where(wall.distance, found.get(wall.coordinate, wall.coordinate), number(wall.place))
    return found


def shut_where(positive: Expr) -> Expr:
    return Where(positive, _SHUT, 0)


def shut(walls: Mapping[Symbol, Walls]) -> Expr:
    """An energy that is 0 inside."""
    return sp.Add(*(shut_where(-wall.distance) for wall in each_wall(walls)))


def folded(values: Array, ends: Walls) -> Array:
    low, high = -np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1]
    return np.asarray(np.clip(2 * np.clip(values, low, high) - values, low, high))


def a_point_inside(ends: Walls, wanted: float, length: float = 1.0) -> float:
    low, high = ends
    if (low is None or wanted > low) and (high is None or wanted < high):
        return wanted
    if low is not None and high is not None:
        return (low + high) / 2
    return low + (abs(low) or length) if low is not None else (high or 0) - (abs(high or 0) or length)


def bouncing(step: Step, walls: Mapping[Symbol, Walls], mechanics: Mechanics) -> Step:
    """Each free flight is exact: what has passed a wall is mirrored, and its momentum turned round."""
    momentum, bounces = dict(zip(mechanics.q, mechanics.p, strict=True)), []
    for wall in each_wall(walls):
        q, p = wall.coordinate, momentum[wall.coordinate]
        back = 2 * number(wall.place) - q
        bounces.append(Stage({q: Where(-wall.distance, back, q), p: Where(-wall.distance, -p, p)}))
    stages = ((stage, *bounces) if stage.updates.keys() & walls.keys() else (stage,) for stage in step.stages)
    return replace(step, stages=sum(stages, ())) if walls else step


def reflecting(step: Step, walls: Mapping[Symbol, Walls], sde: Sde, fading: Mapping[Wall, float]) -> Step:
    """A step beyond a wall is mirrored along σσᵀn, which lets no probability through where noises are correlated.

    The noise vanishes at the walls in `fading`. A mirror's bias would be of a broken order there, so the distance
    from the wall is drawn from the log-normal that has the mean and the variance of Euler's step.
    """
    rows, inside = dict(zip(sde.state, sde.diffusion, strict=True)), clamped(walls)
    stages, normals = list(step.stages), [g for g, stream in step.noises.items() if stream < len(sde.diffusion[0])]
    for wall in each_wall(walls):
        y = wall.coordinate
        variance = dot(rows[y], rows[y])
        if wall in fading:
            mean = wall.distance + wall.inward * H * sde.drift[sde.state.index(y)]
            mean = Where(mean, mean, -mean) + _TINY
            spread = sp.log(1 + H * variance / (mean**2 + _TINY))
            kick = wall.inward * sp.sqrt(spread / (variance + _TINY)) * dot(rows[y], normals)
            new = number(wall.place) + wall.inward * mean * sp.exp(kick - spread / 2)
            others = [other for other in fading if other.coordinate == y and other.inward > wall.inward]
            for other in others:  # each wall serves its own half
                new = Where(other.distance - wall.distance, new, stages[0].updates[y])
            stages[0] = replace(stages[0], updates={**stages[0].updates, y: new})
        ratios = {z: 1 if z == y else sde.moved(dot(row, rows[y]) / variance, inside) for z, row in rows.items()}
        back = {z: z - 2 * wall.inward * wall.distance * ratio for z, ratio in ratios.items() if ratio != 0}
        back = {y: back[y]} if wall in fading else back
        stages.append(Stage({z: Where(-wall.distance, new, z) for z, new in back.items()}))
    return replace(step, stages=(*stages, Stage(inside))) if walls else step


def schemes_between_walls(names: list[str], has_walls: bool, is_fading: bool) -> list[str]:
    """Where a noise fades out, its derivatives are infinite."""
    fit = (name for name in names if not (has_walls and SCHEMES[name].looks_ahead))
    return [name for name in fit if not is_fading or SCHEMES[name].order == 1]
