"""Keeps the longest drift of any step of a Brownian fluid, by which its divergence shows.

Two particles that overlap throw each other across the box. They land anywhere, and leave no other trace.
"""

from collections.abc import Sequence
from dataclasses import replace

from mpflow.dynamics.forcing import Forcing
from mpflow.dynamics.processes.base import Process
from mpflow.dynamics.step import H, Step
from mpflow.dynamics.transforms.base import StepOf, Transform
from mpflow.symbolic import Where, dot, internal

LONGEST_DRIFT = internal("longest drift")  # squared


class LongestDrift(Transform):
    """Keeps the square of that drift for each particle."""

    def step(self, step_of: StepOf, process: Process, forcings: Sequence[Forcing]) -> Step:
        step, moves = step_of(process), [H * part for part in process.equations(forcings).drift]
        longest = {LONGEST_DRIFT: Where(dot(moves, moves) - LONGEST_DRIFT, dot(moves, moves), LONGEST_DRIFT)}
        stages = (
            replace(one, updates={**one.updates, **longest}) if one.role == "move" else one for one in step.stages
        )
        return replace(step, stages=tuple(stages))
