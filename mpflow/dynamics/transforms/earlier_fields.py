"""Remembers the last value of each sum over partners in a forcing, whose change a weight of order 2 needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mpflow.dynamics.forcing import Forcing
from mpflow.dynamics.processes.base import Process
from mpflow.dynamics.spaces.particles import earlier
from mpflow.dynamics.step import Stage, Step
from mpflow.dynamics.transforms.base import StepOf, Transform
from mpflow.symbolic import Symbol


@dataclass(frozen=True)
class EarlierFields(Transform):
    """Copies each of the `fields` before a step changes it."""

    fields: Sequence[Symbol]

    def step(self, step_of: StepOf, process: Process, forcings: Sequence[Forcing]) -> Step:
        step = step_of(process)
        return replace(step, stages=(Stage({earlier(field): field for field in self.fields}), *step.stages))
