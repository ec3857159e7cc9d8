"""A user's own SDE, dy = (b + ηF) dt + σ(y) dW, whose steady state need not be known."""

from functools import cached_property

import sympy as sp

from mpflow.dynamics.equations import Sde
from mpflow.dynamics.forcing import Forcing
from mpflow.dynamics.processes.base import Surroundings
from mpflow.dynamics.processes.diffusion import Diffusion
from mpflow.dynamics.refusal import Refusal
from mpflow.dynamics.schemes.taylor import Expansion
from mpflow.dynamics.step import Matrix, Vector
from mpflow.errors import Key
from mpflow.symbolic import Expr, Symbol, symbols_in


class Ito(Diffusion):
    """The process whose drift is the force of its terms, and whose diffusion the study gives."""

    @property
    def given_diffusion(self) -> Matrix:
        """The matrix σ, which may hold the parameters that are varied."""
        rows: Matrix = self.given.system["diffusion"]
        return rows

    @cached_property
    def diffusion(self) -> Matrix:
        return [[self.given.fix(entry) for entry in row] for row in self.given_diffusion]

    @cached_property
    def noise_induced_drift(self) -> Vector:
        """The ½ Σ σⱼₖ ∂ⱼσᵢₖ that turns Stratonovich's reading of a noise into Itô's. It is 0 under Itô's own."""
        zeros = [sp.S.Zero] * self.space.dimension
        if self.study.system.calculus != "stratonovich":
            return zeros
        along = Expansion(Sde(self.space, zeros, self.given_diffusion)).along_noise
        return [sp.Add(*(along(noise, entry) for noise, entry in enumerate(row))) / 2 for row in self.given_diffusion]

    def drift_under(self, force: Vector) -> Vector:
        return force

    @cached_property
    def drift(self) -> Vector:
        return [own + self.given.fix(more) for own, more in zip(self.force, self.noise_induced_drift, strict=True)]

    def velocity(self) -> tuple[Vector, Expr]:
        return self.drift, sp.S.One

    def conjugate(self, forcing: Forcing) -> Refusal:
        return Refusal("needs the invariant measure, which is unknown for this SDE", "use mp2-sliding")

    def parameter_forcing(self, parameter: Symbol, of_the_terms: Vector, around: Surroundings, key: Key) -> Forcing:
        fix, induced = self.given.fix, self.noise_induced_drift
        force = [own + fix(more.diff(parameter)) for own, more in zip(of_the_terms, induced, strict=True)]
        if parameter not in symbols_in(entry for row in self.given_diffusion for entry in row):
            return Forcing(force, parameter)
        slopes = [[fix(entry.diff(parameter)) for entry in row] for row in self.given_diffusion]
        return Forcing(force, parameter, diffusion=slopes, changes_a_noise=True)
