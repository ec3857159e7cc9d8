"""Self-propulsion along a heading that diffuses (docs/fluids.md).

The heading is drawn one step ahead, and a step feels the mean of its two ends. So the push is constant within a step,
and both the scheme and its weight keep their order.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from mpflow.dynamics import streams
from mpflow.dynamics.forcing import Forcing
from mpflow.dynamics.processes.base import Process
from mpflow.dynamics.step import Draws, H, Stage, Step, Vector, strength
from mpflow.dynamics.transforms.base import StepOf, Transform
from mpflow.errors import StudyError
from mpflow.symbolic import Array, Expr, Symbol, dot, evaluate, internal

_TINY = 1e-60


class Propulsion(Transform):
    """Pushes each particle along its heading, with the force that gives a free one the study's `speed`."""

    def __init__(self, process: Process) -> None:
        self._process, given, axes = process, process.given, range(process.space.dimension)
        self._given_speed, self._given_persistence = given.system["speed"], given.system["persistence"]
        self.speed = float(evaluate(given.fix(self._given_speed), {}))
        self.persistence = float(evaluate(given.fix(self._given_persistence), {}))
        if not self.persistence > 0:
            raise StudyError("must be positive", ("system", "fluid", "active", "persistence"))
        self.largest_push = abs(self.speed) * max(process.frictions)
        self.heading, self._ahead, self._normals = (
            [internal(f"{name}{axis}") for axis in axes] for name in ("heading", "heading ahead", "turn")
        )
        self._noises = {normal: streams.of_the_heading(axis) for axis, normal in enumerate(self._normals)}
        pushes = self._along_the_heading([given.fix(self._given_speed)] * len(process.frictions))
        self._pushed = {force: force + push for force, push in zip(process.kept_forces, pushes, strict=True)}

    def _along_the_heading(self, speeds: Sequence[Expr]) -> Vector:
        frictions = self._process.frictions
        size = self._process.space.by_species([gamma * speed for gamma, speed in zip(frictions, speeds, strict=True)])
        return [size * part for part in self.heading]

    def force_slope(self, parameter: Symbol) -> Vector:
        """The derivative of the push in a parameter, which may change the speed and the friction."""
        speed, fix = self._given_speed, self._process.given.fix
        changes = self._process.relative_change_of_friction(parameter)
        return self._along_the_heading([fix(speed.diff(parameter) + (change or 0) * speed) for change in changes])

    def persistence_slope(self, parameter: Symbol | None) -> float:
        """The derivative of the persistence in a parameter."""
        slope = sp.S.Zero if parameter is None else self._given_persistence.diff(parameter)
        return float(evaluate(self._process.given.fix(slope), {}))

    def step(self, step_of: StepOf, process: Process, forcings: Sequence[Forcing]) -> Step:
        step = step_of(process).with_substitutes(self._pushed)
        changes = (strength(index) * (self.persistence_slope(one.parameter) or 0) for index, one in enumerate(forcings))
        turn = self._turn(process.given.fix(self._given_persistence) + sp.Add(*changes))
        return replace(step, stages=(*step.stages, turn), noises={**step.noises, **self._noises})

    def weight(self, increment: Expr) -> Expr:
        return increment.xreplace(self._pushed)

    def _turn(self, persistence: Expr) -> Stage:
        """A turn along a great circle, by an angle whose mean cosine is exp(−h/persistence): exactly so in a plane."""
        ahead, share = self._ahead, H / persistence
        spread = sp.sqrt(2 * share if len(ahead) == 2 else share / (1 + share / 6))
        along = dot(self._normals, ahead)
        across = [spread * (normal - along * e) for normal, e in zip(self._normals, ahead, strict=True)]
        angle = sp.sqrt(dot(across, across) + _TINY)
        straight = sp.cos(angle) * (1.5 - dot(ahead, ahead) / 2)  # the second factor undoes rounding in its length
        turned = [straight * e + sp.sin(angle) / angle * w for e, w in zip(ahead, across, strict=True)]
        means = {mean: (e + new) / 2 for mean, e, new in zip(self.heading, ahead, turned, strict=True)}
        return Stage(means | dict(zip(ahead, turned, strict=True)))

    def start(self, state: dict[Symbol, Array], draws: Draws) -> dict[Symbol, Array]:
        vectors = np.array([draws.normal(stream) for stream in self._noises.values()])
        units = vectors / np.linalg.norm(vectors, axis=0)
        return state | dict(zip([*self.heading, *self._ahead], [*units, *units], strict=True))
