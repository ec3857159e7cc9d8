"""The layouts whose coordinates can be listed one by one, so that an energy is a function of a plain point."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpflow.dynamics.spaces.base import Space
from mpflow.dynamics.step import State
from mpflow.symbolic import Array, Expr, Symbol

Direction = dict[Symbol, Array | float]  # how far each variable moves; on a lattice that is an array [site, 1]


@dataclass(frozen=True)
class Coordinate:
    """One coordinate: a variable, with its row in a point [coordinate, member]."""

    symbol: Symbol
    row: int


class FlatSpace(Space):
    """A few coordinates, or a lattice. Each lane of the kernel is a replica."""

    @property
    def size(self) -> int:
        """The number of coordinates of the whole system."""
        return self.count * self.dimension

    @abstractmethod
    def state_of(self, points: Array) -> dict[Symbol, Array]:
        """The positions, from points [coordinate, member]."""

    @abstractmethod
    def representatives(self) -> list[Coordinate]:
        """The coordinates that a check looks at one by one: all of a few, and a few of many."""

    @abstractmethod
    def component(self, values: Array, coordinate: Coordinate) -> Array:
        """What belongs to one coordinate, from the values of a variable or of an expression."""

    @abstractmethod
    def direction_of(self, vector: Array) -> Direction:
        """A vector [coordinate] as the move of each variable."""

    @abstractmethod
    def unit_vector(self, index: int) -> list[Expr]:
        """The force that pushes the coordinate with this row, and no other."""

    @abstractmethod
    def entry(self, vector: list[Expr], index: int) -> Expr:
        """The component of a vector field that belongs to the coordinate with this row."""

    def points_of(self, state: State) -> Array:
        """The points [coordinate, member] of the positions in a state."""
        return np.vstack([state[q] for q in self.positions])

    def vector_of(self, direction: Direction) -> Array:
        """A direction as a vector [coordinate]."""
        return np.concatenate([np.ravel(direction.get(q, 0.0) + np.zeros((self.count, 1))) for q in self.positions])

    def as_function(self, energy: Expr) -> Callable[[Array], Array]:
        """A function of the positions alone, as one from points [coordinate, member] to values [member]."""
        return lambda points: self.evaluate(energy, self.state_of(np.atleast_2d(points))).reshape(-1)
