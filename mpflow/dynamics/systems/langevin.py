"""Langevin dynamics in a user's potential: dq = M⁻¹p dt, dp = (−∇V + ηF − γM⁻¹p) dt + √(2γ/β) dW."""

import math
from typing import Any

import numpy as np
import sympy as sp

from mpflow.dynamics.baths import Equivalent, equivalent_of
from mpflow.dynamics.equations import LangevinEquations, Mechanics, Operator, Vector
from mpflow.dynamics.relaxation import slowest_time, unchanged
from mpflow.dynamics.smoothness import is_rough, jumps
from mpflow.dynamics.step import Draws, State, Step
from mpflow.dynamics.systems.base import Dynamics
from mpflow.dynamics.systems.potential import PotentialSystem
from mpflow.dynamics.tangents import tangent
from mpflow.dynamics.walls import bouncing
from mpflow.errors import Key, StudyError
from mpflow.study import Study
from mpflow.symbolic import Array, Expr, Symbol, apply, dot, gradient, symbols_in

_RADIANS_PER_STEP = 0.4  # of the fastest oscillation; and γh/m, at which a mobility is then 1.3% off
_NEAR_ENOUGH = 3  # the factor within which a friction is as good as the best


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
        if self.walls and len(self.mechanics.entries) > self.dimension:
            raise StudyError("a wall needs a diagonal `mass`; change the coordinates", ("system", "bounds"))
        self.forces = {force: -slope for force, slope in zip(self.mechanics.force, self.gradient, strict=True)}
        self.define_potential_responses()
        self.refuse_green_kubo_across_jumps(self.mechanics.p)
        # A jump in the force is crossed at a speed, so its errors cancel to first order. One in p is not.
        self.is_rough = any(is_rough(part, self.typical, self.mechanics.p) for one in self.forcings for part in one)
        # A start far up the potential is no divergence, however cold the bath.
        self.bounds = {p: bound * max(1, self.distance_of_the_start()) for p, bound in self.bounds.items()}

    def scatter(self, draws: Draws) -> dict[Symbol, Array]:
        return self.gibbs.sample(draws) | self.mechanics.momenta(draws)

    def parameter_forcing(self, parameter: Symbol, key: Key) -> tuple[Expr, ...]:
        same = self._equivalent(parameter, key)
        parts = zip(self.potential_forcing(parameter, key), self.gradient, self.mechanics.velocity, strict=True)
        return tuple(f - (same.force or 0) * slope - (same.drag or 0) * v for f, slope, v in parts)

    def _equivalent(self, parameter: Symbol, key: Key) -> Equivalent:
        """A potential that falls without end drives a current too."""
        is_driven = self.is_driven or not (self.has_gibbs_measure or self.can_escape)
        return equivalent_of(self.given.shifts[parameter], self.mechanics, is_driven, key)

    def stretched(self, observable: Expr, parameter: Symbol, key: Key) -> Expr:
        gains = apply(self._equivalent(parameter, key).stretch, self.mechanics.p)
        moved = {p: gain for p, gain in zip(self.mechanics.p, gains, strict=True) if gain != 0}
        if moved and jumps(self.given.fix(observable), self.typical, moved):
            raise StudyError(
                "moves a jump of an observable in the momenta; smooth the jump, with tanh for example", key
            )
        return dot(moved.values(), gradient(observable, moved))

    def step_of(self, scheme: str, equations: LangevinEquations) -> Step:
        return bouncing(super().step_of(scheme, equations), self.walls, self.mechanics)

    def mobility_observable(self, axis: int) -> tuple[Expr, Expr]:
        return self.mechanics.velocity[axis], sp.S.Zero

    def kinetic_energy(self) -> Expr:
        return dot(self.mechanics.p, self.mechanics.velocity) / 2

    def in_a_multiple(self, multiple: float) -> LangevinEquations:
        return LangevinEquations(self.mechanics, {name: multiple * force for name, force in self.forces.items()})

    def best_sampler(self) -> dict[str, Any]:
        """The Gibbs measure is the same at any friction, and is explored fastest near critical damping."""
        tuning, inverse = super().best_sampler(), self.mechanics.inverse_mass
        axes, springs = self.tuned(tuning).softness()
        if not axes:
            return tuning
        block = np.ix_(axes, axes)
        slow, fast = (abs(np.linalg.eigvals(inverse[block] @ k)) ** 0.5 for k in (springs, self.stiffness()[block]))
        factor = math.sqrt(slow.min() * fast.max()) / self.friction_rate
        is_near = 1 / _NEAR_ENOUGH < factor < _NEAR_ENOUGH
        return tuning if is_near or not factor else tuning | {"gamma": float(f"{factor * self.gamma:.2g}")}

    def take_up_sampler(self) -> None:
        if "gamma" in self.tuning:
            self.gamma = self.tuning["gamma"]
            self.mechanics = Mechanics(self.beta, self.gamma, self.study.system.mass, self.dimension)
            self.friction_rate = self.mechanics.friction_rate

    def generator(self) -> Operator:
        terms = []
        for q, p, v, slope in zip(
            self.positions, self.mechanics.p, self.mechanics.velocity, self.gradient, strict=True
        ):
            terms += [(v, (q,)), (-slope, (p,)), (-self.gamma * v, (p,)), (sp.Float(self.gamma / self.beta), (p, p))]
        return terms

    def perturbation(self, forcing: int) -> Operator:
        return [(part, (p,)) for part, p in zip(self.forcings[forcing], self.mechanics.p, strict=True)]

    def steering(self, forcing: int, rate: float) -> Vector:
        """A critically damped spring between the two paths, since friction alone cannot hold them on a barrier."""
        apart = apply(self.mechanics.mass, (tangent(q, forcing) for q in self.positions))
        return [rate * tangent(p, forcing) + rate**2 / 4 * gap for p, gap in zip(self.mechanics.p, apart, strict=True)]

    def couplings(self) -> dict[Symbol, set[Symbol]]:
        rows = list(zip(self.positions, self.mechanics.p, self.mechanics.velocity, self.gradient, strict=True))
        return {q: symbols_in([v]) for q, _, v, _ in rows} | {p: symbols_in([v, slope]) for _, p, v, slope in rows}

    def is_mirror_symmetric(self, mirrored: State) -> bool:
        return super().is_mirror_symmetric(mirrored) and unchanged([self.kinetic_energy()], self.typical, mirrored)

    def relaxation_time(self) -> float:
        """Of the momenta, and of the oscillator that has the same spread."""
        axes, springs = self.softness()
        inverse = self.mechanics.inverse_mass[np.ix_(axes, axes)]
        # In √K q and p/√M the matrix holds rates alone, whatever the units.
        widths, momenta = np.diag(springs) ** -0.5, np.diag(inverse) ** -0.5
        drift = np.block(
            [
                [0 * inverse, inverse * momenta / widths[:, None]],
                [-springs * widths / momenta[:, None], -self.gamma * inverse * momenta / momenta[:, None]],
            ]
        )
        return max(slowest_time(drift[None]), 1 / self.friction_rate)

    def linear_strength(self, forcing: int, time: float) -> float:
        return self.mechanics.sigma / (math.sqrt(time) * (self.root_mean_square(self.forcings[forcing]) or 1.0))

    def safe_timestep(self) -> float:
        frequency = math.sqrt(max(np.linalg.eigvals(self.mechanics.inverse_mass @ self.stiffness()).real.max(), 0))
        for (q, period), force in zip(self.periods.items(), self.driving, strict=True):
            if period and force != 0 and q in self.least_periods:  # a current runs over the ripples
                speed = self.root_mean_square([force]) / self.gamma
                frequency = max(frequency, math.pi * speed / self.least_periods[q])
        return self.resolving(frequency)

    def gibbs_mechanics(self) -> tuple[Mechanics, Expr, tuple[float | None, ...], State] | None:
        periods = tuple(self.periods.values())
        is_plain = self.has_gibbs_measure and not self.walls and not self.study.system.tables
        return (self.mechanics, self.potential, periods, self.typical) if is_plain else None
