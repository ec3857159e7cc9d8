"""A chain whose expressions read only the two nearest sites, so that a kernel can put one site in each lane."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import sympy as sp

from mpflow.dynamics.spaces.base import LocalView, Space
from mpflow.dynamics.step import H, State
from mpflow.symbolic import Array, Expr, Symbol, Where, evaluate, internal, symbols_in

END = internal("side")  # 1 at the first site, −1 at the last, and 0 between
_HAS_A_BOND = {-1: internal("has_left"), 1: internal("has_right")}
_PREFIXES = {-1: "#left ", 1: "#right "}
_SWEEP_NANOSECONDS = 60


def shift_of(symbol: Symbol) -> tuple[Symbol, int]:
    """The variable that a symbol reads, and at which site: −1 for the left neighbour, 1 for the right, or else 0."""
    for side, prefix in _PREFIXES.items():
        if symbol.name.startswith(prefix):
            return sp.Symbol(symbol.name.removeprefix(prefix)), side
    return symbol, 0


@dataclass(frozen=True, eq=False, kw_only=True)
class Line(Space):
    """Sites in a row, with each variable an array [site].

    With `has_fixed_ends`, a bond ties each end site to a wall.
    """

    has_fixed_ends: bool

    def neighbour(self, variable: Symbol, side: int) -> Expr:
        """The variable at the next site on one side, which is 1 or −1. Beyond an end it is 0."""
        return sp.Symbol(_PREFIXES[side] + variable.name)

    def where_bonded(self, side: int, value: Expr) -> Expr:
        """A value at each site that has a bond on this side, and 0 at the others."""
        return Where(_HAS_A_BOND[side], value, 0)

    def where_inside(self, side: int, value: Expr) -> Expr:
        """A value at each site that has another site on this side, and 0 at the end."""
        return Where(-side * END, 0, value)

    def total(self, expression: Expr) -> Expr:
        """The expression itself, since the kernel sums whatever it reads over the sites."""
        return expression

    def evaluate(self, expression: Expr, state: State) -> Array:
        values = dict(state)
        for symbol in symbols_in([expression]):
            variable, side = shift_of(symbol)
            if side:
                values[symbol] = np.pad(state[variable], 1)[1 + side :][: len(state[variable])]
        return evaluate(expression, values)

    def step_cost(self, lane_cost: float, force_evaluations: int) -> float:
        return _SWEEP_NANOSECONDS + self.count * lane_cost

    def along(self, expression: Expr, velocities: Mapping[Symbol, Expr]) -> Expr:
        every = dict(velocities)
        for symbol in symbols_in([expression]):
            variable, side = shift_of(symbol)
            if side and variable in velocities:
                rate = velocities[variable]
                every[symbol] = rate.xreplace({own: self.neighbour(own, side) for own in symbols_in([rate])})
        return super().along(expression, every)

    def change_through_others(self, expression: Expr, velocities: Mapping[Symbol, Expr]) -> Expr:
        return H * (self.along(expression, velocities) - super().along(expression, velocities))

    def feels_others(self, expression: Expr, variable: Symbol) -> bool:
        return any(expression.has(self.neighbour(variable, side)) for side in _PREFIXES)

    def local_views(self, expression: Expr, typical: State) -> Iterator[LocalView]:
        """The expression at the first, a middle and the last site."""
        fixed = self.fixed_fields(3)
        for site in range(3):
            plain = expression.xreplace({symbol: int(values[site]) for symbol, values in fixed.items()})
            variables = {symbol: shift_of(symbol)[0] for symbol in symbols_in([sp.sympify(plain)])}
            states = {symbol: self.evaluate(symbol, typical) for symbol in variables if variables[symbol] in typical}
            yield LocalView(sp.sympify(plain), states, variables)

    def fixed_fields(self, count: int | None = None) -> dict[Symbol, Array]:
        """The variables that mark the ends, in this chain or in one of `count` sites."""
        end, has_left, has_right = np.zeros(count or self.count), *np.ones((2, count or self.count))
        end[0], end[-1] = 1, -1
        has_left[0] = has_right[-1] = self.has_fixed_ends
        return {END: end, _HAS_A_BOND[-1]: has_left, _HAS_A_BOND[1]: has_right}
