"""What every change to a step provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from mpflow.dynamics.forcing import Forcing
from mpflow.dynamics.processes.base import Process
from mpflow.dynamics.step import Draws, Step
from mpflow.symbolic import Array, Expr, Symbol

StepOf = Callable[[Process], Step]  # the step of a process under the same scheme and forcings, with earlier transforms


class Transform(ABC):
    """A change to a step, such as walls or propulsion, that needs to know neither the space nor the process."""

    @abstractmethod
    def step(self, step_of: StepOf, process: Process, forcings: Sequence[Forcing]) -> Step:
        """The changed step of a process."""

    def weight(self, increment: Expr) -> Expr:
        """The increment of a weight under the changed step."""
        return increment

    def start(self, state: dict[Symbol, Array], draws: Draws) -> dict[Symbol, Array]:
        """The starting state, with any variables that the change adds."""
        return state
