"""Overdamped Langevin dynamics: dq = (−∇V + ηF)/γ dt + √(2/(βγ)) dW."""

import math

import numpy as np
import sympy as sp

from mpflow.dynamics.equations import Matrix, Sde, Vector
from mpflow.dynamics.relaxation import slowest_time
from mpflow.dynamics.step import Draws
from mpflow.dynamics.systems.base import Ability
from mpflow.dynamics.systems.potential import PotentialSystem
from mpflow.dynamics.systems.sde import RELAXATION_PER_STEP, SdeSystem
from mpflow.errors import Key, StudyError
from mpflow.study import Study
from mpflow.symbolic import Array, Expr, Symbol, dot, gradient, number


class Overdamped(PotentialSystem, SdeSystem):
    name, letters = "overdamped", "q"

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.mobility = number(1 / self.gamma)
        self.drift = [-self.mobility * slope for slope in self.gradient]
        self.diffusion = (math.sqrt(2 / (self.beta * self.gamma)) * sp.eye(self.dimension)).tolist()
        self.define_potential_responses()
        self.refuse_green_kubo_across_jumps(self.positions)
        self.allow_for_kinks_and_jumps()
        if self.walls:
            self.lacks.setdefault(Ability.CONJUGATE, "would miss the force on the walls; use mp2-sliding or static")

    def push(self, forcing: int) -> tuple[Vector, Matrix | None]:
        return [self.mobility * component for component in self.forcings[forcing]], None

    def conjugate(self, forcing: int) -> Expr:
        components = self.forcings[forcing]
        divergence = sp.Add(*(f.diff(q) for f, q in zip(components, self.positions, strict=True)))
        return self.mobility * (number(self.beta) * dot(components, self.gradient) - divergence)

    def scatter(self, draws: Draws) -> dict[Symbol, Array]:
        return self.gibbs.sample(draws)

    def parameter_forcing(self, parameter: Symbol, key: Key) -> tuple[Expr, ...]:
        # The steady state depends on βV alone, so a change of β acts as a change of V's scale.
        scale = self.given.shifts[parameter].beta / self.beta or 0
        return tuple(
            f - scale * slope for f, slope in zip(self.potential_forcing(parameter, key), self.gradient, strict=True)
        )

    def mobility_observable(self, axis: int) -> tuple[Expr, Expr]:
        if self.positions[axis] in self.walls:
            why = "the push of a wall is part of the velocity, and is not measured; give `forcing` and `observables`"
            raise StudyError(f"along {self.positions[axis]} {why}", ("measure",))
        return self.drift[axis], self.mobility

    def in_a_multiple(self, multiple: float) -> Sde:
        return Sde(self.positions, [multiple * part for part in self.drift], self.diffusion)

    def kinetic_energy(self) -> Expr:
        return sp.S.Zero

    def relaxation_time(self) -> float:
        return slowest_time(-self.softness()[1][None] / self.gamma)

    def safe_timestep(self) -> float:
        pushes = [
            (2 * np.pi / period, part)
            for period, part in zip(self.periods.values(), self.driving, strict=True)
            if period
        ]
        running = max((wave * self.root_mean_square([part]) for wave, part in pushes if part != 0), default=0)
        turning = max(
            (self.root_mean_square(gradient(part, self.positions)) for part in self.driving if part != 0), default=0
        )
        stiffness = max(float(np.linalg.eigvalsh(self.stiffness())[-1]), running, turning)
        return RELAXATION_PER_STEP * self.gamma / (stiffness or 1.0)
