"""What systems with a drift and a diffusion share: dy = (b + ηF) dt + σ dW."""

import math
from functools import cached_property
from itertools import product

import numpy as np
import sympy as sp

from mpflow.dynamics.equations import Matrix, Operator, Sde, Vector
from mpflow.dynamics.smoothness import is_rough, jumps
from mpflow.dynamics.step import strength
from mpflow.dynamics.systems.base import Ability
from mpflow.dynamics.systems.few_coordinates import FewCoordinates
from mpflow.dynamics.tangents import tangent
from mpflow.symbolic import Array, Expr, Symbol, dot, evaluate, symbols_in

RELAXATION_PER_STEP = 0.15  # the fastest rate times a safe timestep, at which Euler's variance is 8% off


class SdeSystem(FewCoordinates):
    """A subclass sets `drift` and `diffusion`, in `positions`."""

    form = Sde
    default_scheme = "taylor2"

    drift: Vector
    diffusion: Matrix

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

    def _in_noises(self, push: Vector) -> Vector:
        """The u with σu = push, by least squares: σᵀσ has no zero pivot where σ has full rank."""
        sigma, column = sp.Matrix(self.diffusion), sp.Matrix(push)
        if sigma.is_square and (sigma.is_lower or sigma.is_upper):
            return list((sigma.lower_triangular_solve if sigma.is_lower else sigma.upper_triangular_solve)(column))
        return list((sigma.T * sigma).LUsolve(sigma.T * column, iszerofunc=lambda entry: entry == 0))

    @cached_property
    def _controls(self) -> list[Vector]:
        return [self._in_noises(self.push(index)[0]) for index in range(len(self.forcings))]

    def steering(self, forcing: int, rate: float) -> Vector:
        noise = self.values(self.diffusion)
        if not rate or np.median(np.linalg.matrix_rank(noise)) < noise.shape[2]:
            return [sp.S.Zero] * noise.shape[2]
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
        parts = [*self.drift, *(entry for row in self.diffusion for entry in row)]
        if any(jumps(part, self.typical) for part in parts):
            self.highest_weight = 1
            self.remarks += ("the drift or the diffusion jumps, so weights and the limit are of order 1",)
        forces = (part for forcing in self.forcings for part in forcing)
        self.is_rough = any(is_rough(part, self.typical) for part in (*parts, *forces))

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
        return np.moveaxis(np.array([[evaluate(entry, states) for entry in row] for row in rows]), -1, 0)
