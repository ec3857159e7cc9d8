"""Control variates on a lattice: sums of short monomials, each over all sites or at one site.

A monomial is a product of factors, each of one variable at some distance from the site. So the work for a step grows
with the size of the lattice no faster than the step's own does.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import sympy as sp

from mpflow.dynamics.equations import Operator
from mpflow.dynamics.spaces.base import Space
from mpflow.dynamics.spaces.lattice import Lattice
from mpflow.symbolic import Expr, number
from mpflow.symbolic.indices import SITE, element


@dataclass(frozen=True, order=True)
class Factor:
    """One variable at a `distance` from the site.

    It is (variable − centre)^degree if `wavenumber` is 0. Otherwise it is the cosine of degree × wavenumber × variable,
    or for a negative degree the sine.
    """

    variable: str
    distance: int
    degree: int
    centre: float = 0.0
    wavenumber: float = 0.0

    def expression(self) -> Expr:
        value = element(sp.Symbol(self.variable), SITE + self.distance)
        if not self.wavenumber:
            return (value - number(self.centre)) ** self.degree
        return (sp.cos if self.degree > 0 else sp.sin)(number(abs(self.degree) * self.wavenumber) * value)


@dataclass(frozen=True, order=True)
class Monomial:
    """A product of factors at one `site`, which counts from 1, or summed over all sites if that is 0."""

    factors: tuple[Factor, ...]
    site: int = 0

    def expression(self, space: Lattice) -> Expr:
        product = sp.Mul(*(factor.expression() for factor in self.factors))
        return space.sites.at(product, sp.Integer(self.site)) if self.site else space.total(product)


def applied_on_a_lattice(space: Lattice, *parts: tuple[Operator, Expr]) -> Expr:
    """The sum of operators on functions of the whole lattice. Each operator is one site's part."""
    terms = []
    for operator, function in parts:
        for factor, symbols in operator:
            terms.append(factor * reduce(space.sites.slope, symbols, function))
    return space.total(sp.Add(*terms))


@dataclass(frozen=True)
class SiteControls:
    """The coefficients of the `monomials` in Φ for each observable, and in Ψ for each response."""

    monomials: Sequence[Monomial]
    first: Sequence[Sequence[float]]
    second: Sequence[Sequence[float]]

    def applied(self, space: Space, *parts: tuple[Operator, Sequence[float]]) -> Expr:
        """The sum of operators on the functions that have these coefficients."""
        assert isinstance(space, Lattice)

        def function(coefficients: Sequence[float]) -> Expr:
            each = zip(coefficients, self.monomials, strict=True)
            return sp.Add(*(coefficient * one.expression(space) for coefficient, one in each if coefficient))

        return applied_on_a_lattice(space, *((operator, function(coefficients)) for operator, coefficients in parts))

    def to_plain(self) -> dict[str, Any]:
        monomials = [[one.site, [list(vars(factor).values()) for factor in one.factors]] for one in self.monomials]
        first, second = ([list(map(float, row)) for row in rows] for rows in (self.first, self.second))
        functions = sum(bool(coefficient) for row in (*first, *second) for coefficient in row)
        return {"monomials": monomials, "first": first, "second": second, "functions": functions}

    @classmethod
    def from_plain(cls, data: dict[str, Any]) -> "SiteControls":
        monomials = [Monomial(tuple(Factor(*row) for row in factors), site) for site, factors in data["monomials"]]
        return cls(monomials, data["first"], data["second"])
