"""Euler's scheme and the simplified weak Taylor scheme of order 2, for dy = b dt + σ dW and its weight dz = u·dW."""

from functools import cache
from itertools import combinations

import sympy as sp

from mpflow.dynamics import streams
from mpflow.dynamics.equations import Sde
from mpflow.dynamics.schemes.base import Scheme
from mpflow.dynamics.step import H, Stage, Step, Vector
from mpflow.symbolic import Expr, Symbol, Where, dot, internal, symbols_in

ZERO = sp.S.Zero


class Expansion:
    """Increments over one step of anything driven by the same noise as y. Entries that are 0 cost nothing."""

    def __init__(self, sde: Sde) -> None:
        self.state, self.drift = sde.state, dict(zip(sde.state, sde.drift, strict=True))
        self.rows = dict(zip(sde.state, sde.diffusion, strict=True))
        self.slopes = cache(sde.slopes)
        self.normals = [internal(f"G{j}") for j in range(len(sde.diffusion[0]))]
        # The sign of each stands in for a Lévy area, which only non-commuting noise needs.
        self.coins = {(j, k): internal(f"V{j}_{k}") for j, k in combinations(range(len(self.normals)), 2)}
        self.noises = {g: streams.of_a_noise(j) for j, g in enumerate(self.normals)}
        self.noises |= {coin: streams.of_a_levy_area(j, k) for (j, k), coin in self.coins.items()}

    def along_noise(self, noise: int, function: Expr) -> Expr:
        """The derivative of a function along one column of the diffusion."""
        slopes = self.slopes(function)
        return dot((self.rows[y][noise] for y in slopes), slopes.values())

    def _generator(self, function: Expr) -> Expr:
        slopes = self.slopes(function)
        total = dot((self.drift[y] for y in slopes), slopes.values())
        for y, slope in slopes.items():
            shared = {z: part for z in symbols_in([slope]) & self.rows.keys() if (part := self._covariance(y, z)) != 0}
            total += dot(shared.values(), (slope.diff(z) for z in shared)) / 2
        return total

    def _covariance(self, y: Symbol, z: Symbol) -> Expr:
        return dot(self.rows[y], self.rows[z])

    def _noise_slopes(self, row: Vector) -> dict[tuple[int, int], Expr]:
        """The derivative of entry k of a row along noise j, by (j, k), where that is not 0."""
        pairs = ((j, k) for k, entry in enumerate(row) if self.slopes(entry) for j in range(len(row)))
        return {(j, k): slope for j, k in pairs if (slope := self.along_noise(j, row[k])) != 0}

    def areas(self, row: Vector) -> Expr:
        """Twice the part of the double integrals, over h, that the normals do not fix."""
        slopes, total = self._noise_slopes(row), ZERO
        for j, k in sorted({(min(pair), max(pair)) for pair in slopes if pair[0] != pair[1]}):
            total += (slopes.get((j, k), 0) - slopes.get((k, j), 0)) * Where(self.coins[j, k], 1, -1)
        return total

    def increment(self, order: int, drift: Expr, row: Vector) -> Expr:
        """The change over one step of an x with dx = drift dt + row·dW."""
        root, normals = sp.sqrt(H), self.normals
        if order == 1:
            return H * drift + root * dot(row, normals)
        bends = (self._generator(b) + self.along_noise(j, drift) for j, b in enumerate(row))
        mixed = (b + H / 2 * bend if bend != 0 else b for b, bend in zip(row, bends, strict=True))
        slopes = self._noise_slopes(row)
        double = sp.Add(*(slopes[j, k] * (normals[j] ** 2 - 1) for j, k in slopes if j == k))
        for j, k in sorted({(min(pair), max(pair)) for pair in slopes if pair[0] != pair[1]}):
            double += (slopes.get((j, k), 0) + slopes.get((k, j), 0)) * normals[j] * normals[k]
        double += self.areas(row)
        return H * (drift + H / 2 * self._generator(drift) + double / 2) + root * dot(mixed, normals)


class Taylor(Scheme):
    """The expansion up to its order, applied to the pair (y, z). Order 2 takes two derivatives of b and σ."""

    integrates = Sde

    @property
    def differentiates(self) -> bool:
        return self.order > 1

    def step(self, equations: Sde) -> Step:
        expansion, refresh = Expansion(equations), Stage(equations.forces, "force")
        rows = zip(equations.state, equations.drift, equations.diffusion, strict=True)
        move = Stage({y: y + expansion.increment(self.order, b, row) for y, b, row in rows})
        return Step((move, refresh) if equations.forces else (move,), expansion.noises, refresh)

    def weight(self, equations: Sde, order: int, forcing: Vector) -> Expr:
        return Expansion(equations).increment(order, sp.S.Zero, forcing)
