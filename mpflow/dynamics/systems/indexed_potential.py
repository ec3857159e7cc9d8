"""What indexed systems in a potential share: their forces, and the Gibbs measure if nothing drives them."""

from abc import abstractmethod
from functools import cached_property

import numpy as np
import sympy as sp

from mpflow.dynamics.systems.base import Ability
from mpflow.dynamics.systems.indexed import Indexed
from mpflow.errors import Key, StudyError
from mpflow.study import Study
from mpflow.symbolic import Expr, Symbol, number, symbols_in
from mpflow.symbolic.indices import is_index


class IndexedPotential(Indexed):
    keys = Indexed.keys | {"potential", "dynamics", "beta", "gamma", "force"}
    measures = ("mobility",)

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.beta, self.gamma, key = study.system.beta, study.system.gamma, ("system", "potential")
        self.given_potential, (steady,) = self.given.system["potential"], self.given.system["force"] or [sp.S.Zero]
        self.given_force = steady - self.sites.slope(self.given_potential, self.position)
        self.force, potential = self.given.fix(self.given_force), self.given.fix(self.given_potential)
        self.warm_up([(key, self.force)], self.force, number((2 / self.beta) ** 0.5))
        if self.jump(potential):
            raise StudyError("has a jump, where it has no force; make it continuous", key)
        turns = np.random.default_rng(0).integers(0, 2, self.crowd.states.shape) * (self.period or self._nudge)
        is_tilted = bool(self.period and not self.is_unmoved_by(turns, potential, within=1e-3))
        is_falling = not self.period and self.slides and not self.is_unmoved_by(self._nudge, potential)
        self.is_driven = steady != 0 or is_tilted or is_falling
        if self.is_driven:
            why = "needs the Gibbs measure, which a driven system does not have; use mp2-sliding"
            self.lacks[Ability.CONJUGATE] = why

    @abstractmethod
    def kinetic_energy(self) -> Expr:
        """The rest of H, beside the potential."""

    def potential_forcing(self, parameter: Symbol, key: Key) -> Expr:
        return self.derivative(self.given_force, parameter, key)

    def _change_under(self, given: tuple[Expr, ...] | Symbol) -> Expr | None:
        if not isinstance(given, tuple):
            colder = number(self.given.shifts[given].beta) * (self.given_potential + self.kinetic_energy())
            change = number(self.beta) * self.given_potential.diff(given) + colder
        elif all(map(is_index, symbols_in([self.given.fix(given[0])]))):
            change = -number(self.beta) * self.sites.summed(given[0] * self.position)
        else:
            return None
        change = self.given.fix(change)
        turns = np.random.default_rng(0).integers(0, 2, self.crowd.states.shape) * (self.period or 0)
        is_steady = self.is_unmoved_by(turns if self.period else self._nudge * self.slides, change, within=1e-3)
        return change if is_steady else None

    @cached_property
    def _energy_changes(self) -> list[Expr | None]:
        return list(map(self._change_under, self.given.forcings.values()))

    def lack(self, ability: Ability) -> str | None:
        if ability is Ability.GIBBS_CHANGE and not self.is_driven and None not in self._energy_changes:
            return None
        return super().lack(ability)

    def energy_change(self, forcing: int) -> Expr:
        change = self._energy_changes[forcing]
        return change - number(float(np.float32(self.values(change).mean())))
