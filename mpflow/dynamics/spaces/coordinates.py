"""A few coordinates, each with a symbol of its own, in expressions that are written out."""

from collections.abc import Iterator, Sequence

import numpy as np

from mpflow.dynamics.spaces.base import LocalView
from mpflow.dynamics.spaces.flat import Coordinate, Direction, FlatSpace
from mpflow.dynamics.step import State
from mpflow.symbolic import Array, Expr, Symbol, evaluate, number


class Coordinates(FlatSpace):
    """A few coordinates, which count as one site. Each variable of a state is an array [replica]."""

    def total(self, expression: Expr) -> Expr:
        return expression

    def evaluate(self, expression: Expr, state: State) -> Array:
        return evaluate(expression, state)

    def step_cost(self, lane_cost: float, force_evaluations: int) -> float:
        return lane_cost

    def local_views(self, expression: Expr, typical: State) -> Iterator[LocalView]:
        yield LocalView(expression, typical, {symbol: symbol for symbol in typical})

    def always_kept(self, variables: Sequence[Symbol]) -> Sequence[Symbol]:
        return ()

    def state_of(self, points: Array) -> dict[Symbol, Array]:
        return dict(zip(self.positions, points, strict=True))

    def representatives(self) -> list[Coordinate]:
        return [Coordinate(q, row) for row, q in enumerate(self.positions)]

    def component(self, values: Array, coordinate: Coordinate) -> Array:
        return values

    def direction_of(self, vector: Array) -> Direction:
        return {q: float(part) for q, part in zip(self.positions, vector, strict=True) if part}

    def unit_vector(self, index: int) -> list[Expr]:
        return [number(part) for part in np.eye(self.dimension)[index]]

    def entry(self, vector: list[Expr], index: int) -> Expr:
        return vector[index]
