"""Langevin dynamics of many indexed coordinates."""

import math

import numpy as np
import sympy as sp

from mpflow.dynamics.baths import Equivalent, equivalent_of
from mpflow.dynamics.equations import LangevinEquations
from mpflow.dynamics.step import Draws, H, Step
from mpflow.dynamics.systems.indexed_potential import IndexedPotential
from mpflow.dynamics.systems.langevin import InertialSystem
from mpflow.dynamics.walls import bouncing
from mpflow.errors import Key, StudyError
from mpflow.registry import SCHEMES
from mpflow.study import Study
from mpflow.study.system import LOOPED
from mpflow.symbolic import Array, Expr, Symbol, number
from mpflow.symbolic.indices import whole


class IndexedLangevin(IndexedPotential, InertialSystem):
    name, letters = LOOPED.format("langevin"), "qp"
    keys = IndexedPotential.keys | {"mass"}

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.use_mechanics(1)
        (self.momentum,), (self.velocity,), (force,) = self.mechanics.p, self.mechanics.velocity, self.mechanics.force
        self.forces, self._thermal = {force: self.force}, math.sqrt(study.system.mass / self.beta)
        shape = self.crowd.states.shape
        self.typical[self.momentum] = self._thermal * np.random.default_rng([2, 4]).standard_normal(shape)
        self.define_responses()
        if any(part.has(whole(self.momentum)) for (part,) in self.forcings):
            self.highest_weight, self.is_rough = 1, True
            self.remarks += ("the forcing holds the momenta of other sites, so weights and the limit are of order 1",)
        if self.jump(self.force) and any(part.has(self.momentum) for (part,) in self.forcings):
            self.is_rough = True

    def other_fields(self, draws: Draws) -> dict[Symbol, Array]:
        return {self.momentum: self._thermal * np.array([draws.normal(2 * site) for site in range(self.size)])}

    def _equivalent(self, parameter: Symbol, key: Key) -> Equivalent:
        return equivalent_of(self.given.shifts[parameter], self.mechanics, self.is_driven, key)

    def parameter_forcing(self, parameter: Symbol, key: Key) -> Expr:
        same = self._equivalent(parameter, key)
        return (
            self.potential_forcing(parameter, key) + (same.force or 0) * self.force - (same.drag or 0) * self.velocity
        )

    def stretched(self, observable: Expr, parameter: Symbol, key: Key) -> Expr:
        if not (stretch := self._equivalent(parameter, key).stretch.item()):
            return sp.S.Zero
        if observable.has(whole(self.momentum)) and self.jump(self.given.fix(observable)):
            raise StudyError(
                "moves a jump of an observable in the momenta; smooth the jump, with tanh for example", key
            )
        return self.sites.along(observable, {self.momentum: stretch * self.momentum})

    def kinetic_energy(self) -> Expr:
        return self.sites.summed(self.momentum * self.velocity / 2)

    def step_of(self, scheme: str, equations: LangevinEquations) -> Step:
        return bouncing(super().step_of(scheme, equations), self.walls, self.mechanics)

    def weight(self, order: int, scheme: str, forcing: int) -> Expr:
        """The scheme sees how the forcing changes with its own site. What the other sites add to 𝓛F is put in here."""
        weight, (force,) = super().weight(order, scheme, forcing), self.forcings[forcing]
        if min(order, self.highest_weight) > 1:
            others = self.sites.along(force, {self.position: self.velocity}) - force.diff(self.position) * self.velocity
            weight += SCHEMES[scheme].weight(self.equations(driven=False), 1, [H / 2 * others])
        return self.sites.summed(weight)

    def conjugate(self, forcing: int) -> Expr:
        (force,) = self.forcings[forcing]
        return self.sites.summed(number(self.beta) * force * self.velocity - self.sites.slope(force, self.momentum))

    def linear_strength(self, forcing: int, time: float) -> float:
        return self.mechanics.sigma / (math.sqrt(time) * (self.root_mean_square(self.forcings[forcing][0]) or 1.0))

    def relaxation_time(self) -> float:
        return max(2 / self.friction_rate, self.gamma / self.crowd.slowest_rate())

    def safe_timestep(self) -> float:
        running = math.pi * float(abs(self.values(self.force).mean())) / (self.gamma * (self.period or math.inf))
        return self.resolving(max(math.sqrt(self.crowd.fastest_rate() / self.study.system.mass), running))
