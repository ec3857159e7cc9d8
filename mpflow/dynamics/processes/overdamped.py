"""Overdamped Langevin dynamics, or Brownian dynamics: dq = (force + ηF)/γ dt + √(2/(βγ)) dW."""

import math
from functools import cached_property

import sympy as sp

from mpflow.dynamics.forcing import Forcing
from mpflow.dynamics.processes.base import Surroundings
from mpflow.dynamics.processes.diffusion import Diffusion
from mpflow.dynamics.refusal import Refusal
from mpflow.dynamics.step import Matrix, Vector
from mpflow.errors import Key
from mpflow.symbolic import Expr, Symbol, dot, number


class Overdamped(Diffusion):
    """The process without inertia, in which each species has a friction of its own."""

    @cached_property
    def mobility(self) -> Expr:
        """The mobility 1/γ of a free particle."""
        return self.space.by_species([number(1 / gamma) for gamma in self.frictions])

    def drift_under(self, force: Vector) -> Vector:
        return [self.mobility * part for part in force]

    @cached_property
    def diffusion(self) -> Matrix:
        noise = self.space.by_species([math.sqrt(2 / (self.beta * gamma)) for gamma in self.frictions])
        return list((noise * sp.eye(self.space.dimension)).tolist())

    def velocity(self) -> tuple[Vector, Expr]:
        """The drift and the mobility.

        The noise and any propulsion do not feel a force and would only add variance, so they are left out.
        """
        is_constant = not any(part.free_symbols for part in self.force)
        return self.drift_under(self.force) if is_constant else self.drift, self.mobility

    def conjugate(self, forcing: Forcing) -> Expr | Refusal:
        """The conjugate response φ = −(β F·force + div F)/γ."""
        if self.space.walls:
            return Refusal("would miss the force on the walls", "use mp2-sliding or static")
        if isinstance(through_partners := forcing.divergence_through_partners, Refusal):
            return through_partners
        divergence = self.space.divergence(forcing.force, self.space.positions) + (through_partners or 0)
        return -number(self.beta) * dot(forcing.force, self.drift) - self.mobility * divergence

    def parameter_forcing(self, parameter: Symbol, of_the_terms: Vector, around: Surroundings, key: Key) -> Forcing:
        """The forcing of a parameter.

        Up to its clock, the motion depends on β and the force through their product alone, and not on γ.
        """
        of_beta = self.given.shifts[parameter].beta / self.beta
        of_frictions = self.relative_change_of_friction(parameter)
        if around.has_another_clock or (around.is_driven and len(set(of_frictions)) > 1):
            scale = self.space.by_species([number(-change) for change in of_frictions])
            growth = self.space.by_species([number(-(change + of_beta) / 2) for change in of_frictions])
            keeps_the_motion = True
        else:
            scale, growth, keeps_the_motion = number(of_beta), sp.S.Zero, not (of_beta or any(of_frictions))
        force = [own + scale * part for own, part in zip(of_the_terms, self.force_in_a_forcing(), strict=True)]
        return Forcing(
            force, parameter, noise_growth=growth, keeps_the_motion=keeps_the_motion, changes_a_noise=growth != 0
        )
