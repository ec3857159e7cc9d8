"""Langevin dynamics in a user's potential: dq = M⁻¹p dt, dp = (−∇V + ηF − γM⁻¹p) dt + √(2γ/β) dW."""

import math

import numpy as np
import sympy as sp

from mpflow.dynamics.equations import LangevinEquations, Mechanics
from mpflow.dynamics.step import Draws
from mpflow.dynamics.systems.base import Dynamics
from mpflow.dynamics.systems.potential import BETA, PotentialSystem
from mpflow.errors import Key
from mpflow.study import Study
from mpflow.symbolic import Array, Expr, Symbol

_RADIANS_PER_STEP = 0.4  # of the fastest oscillation; and γh/m, at which a mobility is then 1.3% off


class InertialSystem(Dynamics):
    """Any system with positions, momenta and a bath. A subclass calls `use_mechanics`, and sets `forces`."""

    form = LangevinEquations
    default_scheme = "BACAB"

    forces: dict[Symbol, Expr]

    def use_mechanics(self, dimension: int) -> None:
        system = self.study.system
        self.mechanics = Mechanics(system.beta, system.gamma, system.mass, dimension)
        self.friction_rate, self.bounds = self.mechanics.friction_rate, self.mechanics.bounds

    def equations(self, driven: bool) -> LangevinEquations:
        return LangevinEquations(self.mechanics, self.forces, self.forcings if driven else ())

    def conjugate(self, forcing: int) -> Expr:
        return self.mechanics.conjugate(self.forcings[forcing])

    def resolving(self, frequency: float) -> float:
        """A timestep that resolves this angular frequency, and the friction."""
        return _RADIANS_PER_STEP / max(frequency, self.friction_rate)


class Langevin(PotentialSystem, InertialSystem):
    name, letters = "langevin", "qp"
    keys = PotentialSystem.keys | {"mass"}

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.use_mechanics(self.dimension)
        self.forces = {force: -slope for force, slope in zip(self.mechanics.force, self.gradient, strict=True)}
        self.define_potential_responses()
        self.refuse_green_kubo_across_jumps(self.mechanics.p)

    def scatter(self, draws: Draws) -> dict[Symbol, Array]:
        return self.gibbs.sample(draws) | self.mechanics.momenta(draws)

    def parameter_forcing(self, parameter: Symbol, key: Key) -> tuple[Expr, ...]:
        # More friction at the same noise is a lower temperature.
        drag = self.gamma / self.beta if parameter == BETA else 0
        return tuple(
            f - drag * v for f, v in zip(self.potential_forcing(parameter, key), self.mechanics.velocity, strict=True)
        )

    def mobility_observable(self, axis: int) -> tuple[Expr, Expr]:
        return self.mechanics.velocity[axis], sp.S.Zero

    def safe_timestep(self) -> float:
        frequency = math.sqrt(max(np.linalg.eigvals(self.mechanics.inverse_mass @ self.stiffness()).real.max(), 0))
        return self.resolving(frequency)

    def gibbs_mechanics(self) -> tuple[Mechanics, Expr, tuple[float | None, ...]] | None:
        return (self.mechanics, self.potential, tuple(self.periods.values())) if self.has_gibbs_measure else None
