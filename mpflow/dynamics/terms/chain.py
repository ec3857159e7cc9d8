"""The terms of a chain: the bonds between neighbouring sites, and a potential at each site."""

from dataclasses import dataclass, replace
from functools import cached_property

import sympy as sp

from mpflow.dynamics.spaces.lattice import OpenLattice
from mpflow.dynamics.spaces.line import Line
from mpflow.dynamics.step import Vector
from mpflow.dynamics.terms.base import Term
from mpflow.symbolic import Expr, Symbol

STRETCH, DISPLACEMENT = sp.symbols("r q")  # the variables of the two formulas
LEFT, RIGHT = -1, 1


@dataclass(frozen=True, eq=False)
class ChainBonds(Term):
    """The energy `formula` of each bond, in how much longer it is than when no site is displaced."""

    space: Line | OpenLattice
    formula: Expr

    def _of_the_bond(self, function: Expr, side: int) -> Expr:
        (q,) = self.space.positions
        return sp.sympify(function.xreplace({STRETCH: side * (self.space.neighbour(q, side) - q)}))

    def tension(self, side: int) -> Expr:
        """The tension of the bond on one side of a site, if it has one there."""
        return self._of_the_bond(self.formula.diff(STRETCH), side)

    @cached_property
    def energy(self) -> Expr:
        """The energy of all bonds. Each site counts its right bond, and the first site its bond to the wall too."""
        space, left = self.space, self._of_the_bond(self.formula, LEFT)
        to_the_wall = space.where_bonded(LEFT, left) - space.where_inside(LEFT, left)
        return space.total(space.where_bonded(RIGHT, self._of_the_bond(self.formula, RIGHT)) + to_the_wall)

    @cached_property
    def force(self) -> Vector:
        right, left = (self.space.where_bonded(side, self.tension(side)) for side in (RIGHT, LEFT))
        return [right - left]

    def derivative(self, parameter: Symbol) -> "ChainBonds":
        return replace(self, formula=self.formula.diff(parameter))


@dataclass(frozen=True, eq=False)
class OnSite(Term):
    """The energy `formula` of each site, in its displacement."""

    formula: Expr

    def _at_the_site(self, function: Expr) -> Expr:
        return sp.sympify(function.xreplace({DISPLACEMENT: self.space.positions[0]}))

    @property
    def energy(self) -> Expr:
        return self.space.total(self._at_the_site(self.formula))

    @property
    def force(self) -> Vector:
        return [-self._at_the_site(self.formula.diff(DISPLACEMENT))]

    def derivative(self, parameter: Symbol) -> "OnSite":
        return replace(self, formula=self.formula.diff(parameter))
