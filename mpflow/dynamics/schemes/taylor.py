"""Euler's scheme and the simplified weak Taylor scheme of order 2, for dy = b dt + σ dW and its weight dz = u·dW."""

from itertools import combinations

import sympy as sp

from mpflow.dynamics.equations import Sde, Vector
from mpflow.dynamics.schemes.base import Scheme
from mpflow.dynamics.step import H, Stage, Step
from mpflow.study.limits import DIMENSION
from mpflow.symbolic import Expr, Where, dot, internal


class Expansion:
    """Increments over one step of anything driven by the same noise as y."""

    def __init__(self, sde: Sde) -> None:
        self.state, self.drift, self.diffusion = sde.state, sde.drift, sde.diffusion
        self.columns = list(zip(*sde.diffusion, strict=True))
        self.normals = [internal(f"G{j}") for j in range(len(self.columns))]
        # The sign of each stands in for a Lévy area, which only non-commuting noise needs.
        self.coins = {(j, k): internal(f"V{j}_{k}") for j, k in combinations(range(len(self.columns)), 2)}
        self.noises = {g: j for j, g in enumerate(self.normals)}
        self.noises |= {coin: DIMENSION * (j + 1) + k for (j, k), coin in self.coins.items()}

    def _along(self, vector: Vector, function: Expr) -> Expr:
        return sp.Add(*(v * function.diff(y) for v, y in zip(vector, self.state, strict=True) if v != 0))

    def _generator(self, function: Expr) -> Expr:
        total = self._along(self.drift, function)
        for y, row in zip(self.state, self.diffusion, strict=True):
            if (slope := function.diff(y)) != 0:
                total += self._along([dot(row, other) for other in self.diffusion], slope) / 2
        return total

    def increment(self, order: int, drift: Expr, row: Vector) -> Expr:
        """Of x with dx = drift dt + row·dW."""
        root = sp.sqrt(H)
        if order == 1:
            return H * drift + root * dot(row, self.normals)
        mixed = (
            b + H / 2 * (self._generator(b) + self._along(column, drift))
            for b, column in zip(row, self.columns, strict=True)
        )
        slopes = [[self._along(column, b) for b in row] for column in self.columns]
        double = sp.Add(*(slopes[j][j] * (g**2 - 1) for j, g in enumerate(self.normals)))
        for (j, k), coin in self.coins.items():
            double += (slopes[j][k] + slopes[k][j]) * self.normals[j] * self.normals[k]
            double += (slopes[j][k] - slopes[k][j]) * Where(coin, 1, -1)
        return H * (drift + H / 2 * self._generator(drift) + double / 2) + root * dot(mixed, self.normals)


class Taylor(Scheme):
    """The expansion up to its order, applied to the pair (y, z). Order 2 takes two derivatives of b and σ."""

    integrates = Sde

    def step(self, equations: Sde) -> Step:
        expansion = Expansion(equations)
        rows = zip(equations.state, equations.drift, equations.diffusion, strict=True)
        return Step((Stage({y: y + expansion.increment(self.order, b, row) for y, b, row in rows}),), expansion.noises)

    def weight(self, equations: Sde, order: int, forcing: Vector) -> Expr:
        return Expansion(equations).increment(order, sp.S.Zero, forcing)


TAYLOR_SCHEMES = (Taylor("euler", order=1), Taylor("taylor2", order=2))
