"""Reflecting walls, as changes to a scheme's step (docs/method.md)."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import sympy as sp

from mpflow.dynamics.equations import Sde
from mpflow.dynamics.forcing import Forcing
from mpflow.dynamics.processes.base import Process
from mpflow.dynamics.spaces.walls import Wall, clamped, each_wall
from mpflow.dynamics.step import H, Stage, Step
from mpflow.dynamics.transforms.base import StepOf, Transform
from mpflow.symbolic import Expr, Symbol, Where, dot, number

_TINY = 1e-300


class SpecularReflection(Transform):
    """Reflects a motion with inertia exactly: what has passed a wall is mirrored, and its momentum is turned round."""

    def step(self, step_of: StepOf, process: Process, forcings: Sequence[Forcing]) -> Step:
        step, walls = step_of(process), process.space.walls
        momentum, bounces = dict(zip(process.space.positions, process.momenta, strict=True)), []
        for wall in each_wall(walls):
            q, p = wall.coordinate, momentum[wall.coordinate]
            back = 2 * number(wall.place) - q
            bounces.append(Stage({q: Where(-wall.distance, back, q), p: Where(-wall.distance, -p, p)}))
        stages: list[Stage] = []
        for stage in step.stages:
            stages += [stage, *bounces] if stage.updates.keys() & walls.keys() else [stage]
        return replace(step, stages=tuple(stages))


@dataclass(frozen=True)
class ConormalReflection(Transform):
    """Mirrors a step beyond a wall along σσᵀn, which lets no probability through where noises are correlated.

    The noise vanishes at the `degenerate` walls. A mirror's bias would be of a broken order there, so the distance
    from such a wall is drawn from the log-normal that has the mean and the variance of Euler's step.
    """

    degenerate: Collection[Wall]

    def step(self, step_of: StepOf, process: Process, forcings: Sequence[Forcing]) -> Step:
        step, sde, space = step_of(process), process.equations(forcings), process.space
        rows, inside = dict(zip(sde.state, sde.diffusion, strict=True)), clamped(space.walls)
        stages, normals = list(step.stages), list(step.noises)[: len(sde.diffusion[0])]
        for wall in each_wall(space.walls):
            y, variance = wall.coordinate, dot(rows[wall.coordinate], rows[wall.coordinate])
            ratios = {y: sp.S.One}
            if wall in self.degenerate:
                new = _log_normal_step(sde, wall, normals)
                for other in self.degenerate:
                    if other.coordinate == y and other.inward > wall.inward:  # each wall serves its own half
                        new = Where(other.distance - wall.distance, new, stages[0].updates[y])
                stages[0] = replace(stages[0], updates={**stages[0].updates, y: new})
            else:
                ratios |= {z: space.moved(dot(row, rows[y]) / variance, inside) for z, row in rows.items() if z != y}
            back = {z: z - 2 * wall.inward * wall.distance * ratio for z, ratio in ratios.items() if ratio != 0}
            stages.append(Stage({z: Where(-wall.distance, new, z) for z, new in back.items()}))
        return replace(step, stages=(*stages, Stage(inside)))


def _log_normal_step(sde: Sde, wall: Wall, normals: Sequence[Symbol]) -> Expr:
    axis = sde.state.index(wall.coordinate)
    row = sde.diffusion[axis]
    mean = wall.distance + wall.inward * H * sde.drift[axis]
    mean = Where(mean, mean, -mean) + _TINY
    spread = sp.log(1 + H * dot(row, row) / (mean**2 + _TINY))
    kick = wall.inward * sp.sqrt(spread / (dot(row, row) + _TINY)) * dot(row, normals)
    return number(wall.place) + wall.inward * mean * sp.exp(kick - spread / 2)
