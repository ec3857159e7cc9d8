"""What systems with a drift and a diffusion share: dy = (b + ηF) dt + σ dW."""

import math
from collections.abc import Mapping
from functools import cached_property
from itertools import product
from types import MappingProxyType

import numpy as np
import sympy as sp

from mpflow.dynamics.equations import Matrix, Operator, Sde, Vector
from mpflow.dynamics.smoothness import is_rough, jumps
from mpflow.dynamics.step import Step, strength
from mpflow.dynamics.systems.base import Ability
from mpflow.dynamics.systems.few_coordinates import FewCoordinates
from mpflow.dynamics.tangents import tangent
from mpflow.dynamics.walls import Wall, reflecting, schemes_between_walls
from mpflow.symbolic import Array, Expr, Symbol, dot, evaluate_each, symbols_in

RELAXATION_PER_STEP = 0.15  # the fastest rate times a safe timestep, at which Euler's variance is 8% off
_DENSE = 600  # entries of the Jacobian, from which derivatives cost far more than a second look at the drift
_SOME_STATES = 32


class SdeSystem(FewCoordinates):
    """A subclass sets `drift` and `diffusion`, in `positions`."""

    form = Sde
    default_scheme = "taylor2"

    drift: Vector
    diffusion: Matrix

    fading: Mapping[Wall, float] = MappingProxyType({})

    def push(self, forcing: int) -> tuple[Vector, Matrix | None]:
        """What a unit of this forcing adds to the drift, and to the diffusion."""
        return self.forcings[forcing], None

    def equations(self, driven: bool) -> Sde:
        if not driven:
            return Sde(self.positions, self.drift, self.diffusion)
        drift, diffusion = sp.Matrix(self.drift), sp.Matrix(self.diffusion)
        for index in range(len(self.forcings)):
            more_drift, more_diffusion = self.push(index)
            drift += strength(index) * sp.Matrix(more_drift)
            if more_diffusion:
                diffusion += strength(index) * sp.Matrix(more_diffusion)
        return Sde(self.positions, list(drift), diffusion.tolist())

    def step_of(self, scheme: str, equations: Sde) -> Step:
        return reflecting(super().step_of(scheme, equations), self.walls, equations, self.fading)

    @property
    def schemes(self) -> list[str]:
        return schemes_between_walls(super().schemes, bool(self.walls), bool(self.fading))

    @cached_property
    def _independent_rows(self) -> list[int]:
        """Of the diffusion, each in its own unit. A conservation law leaves fewer than there are coordinates."""
        sigma = np.nan_to_num(self.values(self.diffusion)[:_SOME_STATES])
        sigma, rows = sigma / (abs(sigma).max(axis=(0, 2), keepdims=True) + 1e-300), list[int]()
        for row in range(self.dimension):
            if np.median(np.linalg.matrix_rank(sigma[:, [*rows, row]])) > len(rows):
                rows.append(row)
        return rows

    def _in_noises(self, push: Vector) -> Vector:
        """The least u with σu = push; by least squares if there is none. No pivot of σᵀσ or σσᵀ is 0 at full rank."""
        noises, rows = len(self.diffusion[0]), self._independent_rows
        if all(entry == 0 for row, line in enumerate(self.diffusion) for entry in (*line[:row], *line[row + 1 :])):
            return [push[k] / self.diffusion[k][k] if k in rows else sp.S.Zero for k in range(noises)]
        if len(rows) < noises:
            sigma, column = sp.Matrix([self.diffusion[row] for row in rows]), sp.Matrix([push[row] for row in rows])
            return list(sigma.T * (sigma * sigma.T).LUsolve(column, iszerofunc=lambda entry: entry == 0))
        sigma, column = sp.Matrix(self.diffusion), sp.Matrix(push)
        if sigma.is_square and (sigma.is_lower or sigma.is_upper):
            return list((sigma.lower_triangular_solve if sigma.is_lower else sigma.upper_triangular_solve)(column))
        return list((sigma.T * sigma).LUsolve(sigma.T * column, iszerofunc=lambda entry: entry == 0))

    @cached_property
    def _controls(self) -> list[Vector]:
        return [self._in_noises(self.push(index)[0]) for index in range(len(self.forcings))]

    def steering(self, forcing: int, rate: float) -> Vector:
        if not rate or not self._independent_rows:
            return [sp.S.Zero] * len(self.diffusion[0])
        return self._in_noises([rate * tangent(y, forcing) for y in self.positions])

    def _operator(self, drift: Vector, left: Matrix, right: Matrix) -> Operator:
        """drift·∇ + (left rightᵀ):∇∇."""
        terms: list[tuple[Expr, tuple[Symbol, ...]]] = [(b, (y,)) for y, b in zip(self.positions, drift, strict=True)]
        for (y, row), (z, other) in product(*(zip(self.positions, rows, strict=False) for rows in (left, right))):
            terms.append((dot(row, other), (y, z)))
        return [term for term in terms if term[0] != 0]

    def generator(self) -> Operator:
        return self._operator(self.drift, self.diffusion, [[entry / 2 for entry in row] for row in self.diffusion])

    def perturbation(self, forcing: int) -> Operator:
        drift, diffusion = self.push(forcing)
        return self._operator(drift, self.diffusion, diffusion or ())

    def weighted_forcing(self, forcing: int) -> Vector:
        return self._controls[forcing]

    def allow_for_kinks_and_jumps(self) -> None:
        """Order 2 takes two derivatives. Where the second holds a delta function, order 1 is what is left."""
        parts = [*self.drift, *{entry: None for row in self.diffusion for entry in row}]
        if any(jumps(part, self.typical) for part in parts):
            self.highest_weight = 1
            self.remarks += ("the drift or the diffusion jumps, so weights and the limit are of order 1",)
        forces = (part for forcing in self.forcings for part in forcing)
        self.is_rough = bool(self.walls) or any(is_rough(part, self.typical) for part in (*parts, *forces))
        if self.dimension > 1 and sum(map(len, self.couplings().values())) > _DENSE and not self.walls:
            self.default_scheme = "heun"

    def couplings(self) -> dict[Symbol, set[Symbol]]:
        return {y: symbols_in([b, *row]) for y, b, row in zip(self.positions, self.drift, self.diffusion, strict=True)}

    def defining_expressions(self) -> list[Expr]:
        return [*self.drift, *(entry for row in self.diffusion for entry in row)]

    def linear_strength(self, forcing: int, time: float) -> float:
        if not self.lack(Ability.WEIGHT):
            return 1 / (math.sqrt(time) * (self.root_mean_square(self._controls[forcing]) or 1.0))
        # Nothing compares it with the noise, so it is compared with the spread that it would move or widen.
        force, noise = self.push(forcing)
        shares = [
            (time * self.root_mean_square([part]) + math.sqrt(time) * self.root_mean_square(row)) / spread
            for y, part, row in zip(self.positions, force, noise or [[sp.S.Zero]] * self.dimension, strict=True)
            if (spread := float(self.typical[y].std()))
        ]
        return 1 / (max(shares, default=0) or 1.0)

    def values(self, rows: Matrix, points: Array | None = None) -> Array:
        """A matrix of expressions at points [coordinate, state], or at the typical states, as [state, row, column]."""
        states = self.typical if points is None else dict(zip(self.positions, points, strict=True))
        entries = {(i, j): entry for i, row in enumerate(rows) for j, entry in enumerate(row) if entry != 0}
        found = np.zeros((len(rows), len(rows[0]), len(states[self.positions[0]])))
        for place, values in zip(entries, evaluate_each(entries.values(), states), strict=True):
            found[place] = values
        return np.moveaxis(found, -1, 0)
