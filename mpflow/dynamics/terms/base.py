"""What every contribution to the force provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from mpflow.dynamics.spaces.base import Space
from mpflow.dynamics.step import Vector
from mpflow.errors import Key
from mpflow.symbolic import Expr, Symbol


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """One contribution to a system's force. Terms add up, and know nothing of the equation of motion.

    Its expressions may hold the symbols of the parameters whose sensitivity is asked.

    Attributes:
        space: The layout that it is written for.
        key: Its place in the study, for errors.
    """

    space: Space
    key: Key

    @property
    @abstractmethod
    def energy(self) -> Expr | None:
        """The term's energy, or None if its force is no gradient. In a fluid this is one particle's share."""

    @property
    @abstractmethod
    def force(self) -> Vector:
        """The term's force on one site or particle."""

    @abstractmethod
    def derivative(self, parameter: Symbol) -> "Term":
        """The term's derivative in a parameter, which is again a term."""
