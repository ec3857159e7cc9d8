"""A fluid with no inertia: γ dq = force dt + √(2γ/β) dW for each particle."""

import math
from collections.abc import Sequence

import numpy as np
import sympy as sp

from mpflow.dynamics.equations import Sde
from mpflow.dynamics.fluids.energies import KEY
from mpflow.dynamics.fluids.notation import by_species
from mpflow.dynamics.schemes.taylor import Expansion
from mpflow.dynamics.step import H, Stage, Step, strength
from mpflow.dynamics.systems.base import Ability
from mpflow.dynamics.systems.fluid import Fluid
from mpflow.errors import StudyError
from mpflow.registry import SCHEMES
from mpflow.study import Study
from mpflow.study.system import BROWNIAN_FLUID
from mpflow.symbolic import Expr, Symbol, Where, dot, internal, symbols_in

_LONGEST = internal("longest drift")  # squared, in any one step so far
_DECAY_PER_STEP = 0.6  # of the hardest collision, or of the heading
_STRIDE = 0.15  # of the cutoff, that noise or propulsion covers in one step
_WAVES = 8  # of a profile across the box, which a step resolves
_SETTLING_GAPS = 2  # that a free particle diffuses while the start melts


class BrownianFluid(Fluid):
    """Its steps are Euler's and Heun's, written here since the forces must be summed anew between Heun's stages."""

    name, measures = BROWNIAN_FLUID, ("mobility",)
    keys = frozenset({"fluid", "dynamics", "tables", "beta", "gamma"})
    form, default_scheme = Sde, "heun"

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        if any(map(self.needs_partners, range(len(self.forcings)))):
            why = "needs the derivatives of a forcing that is a sum over pairs or bonds; use mp1-sliding"
            for ability in (Ability.SECOND_ORDER_WEIGHT, Ability.CONJUGATE):
                self.lacks.setdefault(ability, why)
        if self.energies.pair != 0:  # such a leap lands anywhere, and leaves no other trace
            self.bounds[_LONGEST], self.always_kept = self.energies.pairs.length**2, (*self.always_kept, _LONGEST)

    def define_dynamics(self) -> None:
        for name, kind in zip(self.contents.names, self.kinds, strict=True):
            if kind and kind.mass:
                raise StudyError("has no meaning in overdamped dynamics; remove it", (*KEY, "species", name, "mass"))
        self._mobility = by_species([1 / gamma for gamma in self.frictions])
        self._noise = by_species([math.sqrt(2 / (self.beta * gamma)) for gamma in self.frictions])
        if self.energies.pair != 0:
            spacing = min(self.energies.gap, self.energies.pairs.length)
            self.settling_time = (
                (_SETTLING_GAPS * spacing) ** 2 * self.beta * max(self.frictions) / (2 * self.dimension)
            )

    def velocity(self, axis: int) -> tuple[Expr, Expr]:
        """The heading does not feel the force, so it would only add noise."""
        force = self.forces[self.force[axis]]
        return self._mobility * (self.force[axis] if symbols_in([force]) else force), self._mobility

    def kinetic_pressure(self) -> Expr:
        changes = (shift.beta * (name - self.given.varied[name]) for name, shift in self.given.shifts.items())
        return 1 / (self.beta + sp.Add(*changes))

    def cooling(self) -> Sequence[Expr]:
        """Stronger forces at the same noise."""
        return [
            self.force[axis] if self.energies.pairs.sums or self.energies.bonds.sums else self.forces[self.force[axis]]
            for axis in range(self.dimension)
        ]

    @property
    def schemes(self) -> list[str]:
        return ["euler", "heun"]

    def equations(self, driven: bool) -> Sde:
        diffusion = [[self._noise * entry for entry in row] for row in np.eye(self.dimension, dtype=int).tolist()]
        return Sde(self.positions, [self._mobility * force for force in self.force], diffusion)

    def constants(self, scheme: str, timestep: float) -> dict[Symbol, float]:
        return {H: timestep}

    def passive_step(self, scheme: str, driving: Sequence[Sequence[Expr]]) -> Step:
        expansion, refresh = Expansion(self.equations(False)), Stage(self.forces, "force")
        pushes = [
            sp.Add(*(strength(i) * vector[axis] for i, vector in enumerate(driving))) for axis in range(self.dimension)
        ]
        drifts = [H * self._mobility * (force + push) for force, push in zip(self.force, pushes, strict=True)]
        rows = list(zip(self.positions, drifts, expansion.normals, strict=True))
        euler = {q: q + drift + sp.sqrt(H) * self._noise * normal for q, drift, normal in rows}
        euler[_LONGEST] = Where(dot(drifts, drifts) - _LONGEST, dot(drifts, drifts), _LONGEST)
        if SCHEMES[scheme].order == 1:
            return Step((Stage(euler), refresh), expansion.noises, refresh)
        first = {q: internal(f"first drift {q}") for q in self.positions}
        corrected = {q: q + (drift - first[q]) / 2 for q, drift, _ in rows}
        predicted = Stage(euler | {first[q]: drift for q, drift, _ in rows})
        return Step(
            (predicted, refresh, Stage(corrected | {_LONGEST: euler[_LONGEST]}), refresh), expansion.noises, refresh
        )

    def weight(self, order: int, scheme: str, forcing: int) -> Expr:
        scale = by_species([math.sqrt(self.beta / (2 * gamma)) for gamma in self.frictions])
        vector = [scale * part for part in self.forcings[forcing]]
        return SCHEMES[scheme].weight(self.equations(False), order, vector).xreplace(self.propelled())

    def conjugate(self, forcing: int) -> Expr:
        vector = self.forcings[forcing]
        divergence = sp.Add(*(part.diff(q) for part, q in zip(vector, self.positions, strict=True)))
        return -self._mobility * (divergence + self.beta * dot(vector, self.force))

    def partner_cost(self) -> float:
        return 2 * super().partner_cost()

    def safe_timestep(self) -> float:
        gamma, energies = min(self.frictions), self.energies
        stride = _STRIDE * (energies.pairs.length if energies.pair != 0 else min(self.contents.box) / _WAVES * 2)
        rates = [energies.stiffness(self.push) / gamma, _DECAY_PER_STEP * 2 / (self.beta * gamma * stride**2)]
        rates += [2 / self.persistence, _DECAY_PER_STEP * abs(self.speed) / stride] if self.propulsion else []
        return _DECAY_PER_STEP / max(rates)
