"""What every scheme provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from mpflow.dynamics.step import H, Step, Vector
from mpflow.symbolic import Expr, Symbol


@dataclass(frozen=True)
class Scheme(ABC):
    """An integrator, with the martingale weights that go with it. It writes sympy expressions, and runs nothing.

    Attributes:
        name: What a study calls it.
        order: Its weak order: the bias of a steady-state mean is proportional to h to this power.
        integrates: The form of equations that it takes, `LangevinEquations` or `Sde`.
            It is offered to every process that has that form.
        looks_ahead: Whether it reads the equations at a predicted point, which may lie beyond a wall.
        differentiates: Whether its step holds derivatives of the drift, which would run over every other site.
    """

    name: str
    order: int
    integrates: ClassVar[type]
    looks_ahead: ClassVar[bool] = False

    @property
    def differentiates(self) -> bool:
        return False

    @abstractmethod
    def step(self, equations: Any) -> Step:
        """One step from yⁿ to yⁿ⁺¹, in the timestep `H` and standard normals.

        Args:
            equations: The system's equations of motion, in the form `integrates`.
        """

    @abstractmethod
    def weight(self, equations: Any, order: int, forcing: Vector) -> Expr:
        """The increment Δz of the weight, in yⁿ and the same normals as `step`. To first order it is √h u·G.

        Args:
            equations: As for `step`.
            order: 1 or 2, and never above the scheme's own.
            forcing: For `LangevinEquations` the force F, with d entries. For an `Sde` the vector u that solves σu = F,
                with an entry for each noise.
        """

    def constants(self, equations: Any, timestep: float) -> dict[Symbol, float]:
        """The value of each symbol of `step` that depends on the timestep, so that one kernel serves all timesteps."""
        return {H: timestep}
