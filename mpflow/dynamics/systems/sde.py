"""What systems with a drift and a diffusion share: dy = (b + ηF) dt + σ dW."""

from functools import cached_property

import numpy as np
import sympy as sp

from mpflow.dynamics.checks import jumps
from mpflow.dynamics.equations import Matrix, Sde, Vector
from mpflow.dynamics.step import strength
from mpflow.dynamics.systems.base import Ability
from mpflow.dynamics.systems.few_coordinates import FewCoordinates
from mpflow.symbolic import Array, evaluate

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

    @cached_property
    def _controls(self) -> list[Vector]:
        """For each forcing, u with σu = F, by least squares: σᵀσ has no zero pivot where σ has full rank."""
        sigma = sp.Matrix(self.diffusion)
        pushes = [sp.Matrix(self.push(index)[0]) for index in range(len(self.forcings))]
        if sigma.is_square and (sigma.is_lower or sigma.is_upper):
            solve = sigma.lower_triangular_solve if sigma.is_lower else sigma.upper_triangular_solve
            return [list(solve(push)) for push in pushes]
        gram = sigma.T * sigma
        return [list(gram.LUsolve(sigma.T * push, iszerofunc=lambda entry: entry == 0)) for push in pushes]

    def weighted_forcing(self, forcing: int) -> Vector:
        return self._controls[forcing]

    def refuse_order_two_across_jumps(self) -> None:
        if any(jumps(part, self.typical) for part in (*self.drift, *(b for row in self.diffusion for b in row))):
            why = "needs a continuous drift and diffusion, and these jump; use mp1-sliding or nemd"
            self.lacks[Ability.SECOND_ORDER_WEIGHT] = why

    def values(self, rows: Matrix) -> Array:
        """A matrix of expressions at the typical states, as [state, row, column]."""
        return np.moveaxis(np.array([[evaluate(entry, self.typical) for entry in row] for row in rows]), -1, 0)
