"""A fluid under Langevin dynamics, with its shear viscosity."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations, product

import numpy as np
import sympy as sp

from mpflow.dynamics.equations import LangevinEquations, Mechanics
from mpflow.dynamics.fluids.notation import SPECIES, by_species
from mpflow.dynamics.step import Draws, H, Stage, Step
from mpflow.dynamics.systems.base import Derived, Response
from mpflow.dynamics.systems.fluid import Fluid
from mpflow.errors import StudyError
from mpflow.registry import SCHEMES
from mpflow.symbolic import Array, Expr, Symbol, dot, internal, symbols_in

_SETTLING_TIMES = 20  # of m/γ each, for the bath to melt the start
_RADIANS_PER_STEP = 0.6  # of the hardest collision
_FLIGHT = 0.15  # of the cutoff, in one step at the thermal speed
_NEED_THE_SLOPE = ("CBABC", "CABAC")  # their second-order weights hold the forcing's gradient


def _earlier(symbol: Symbol) -> Symbol:
    return internal(f"earlier {symbol.name}")


class InertialFluid(Fluid):
    """Each species has a plain scheme of its own, and a particle takes that of its species."""

    name, measures = "fluid", ("mobility", "viscosity")
    keys = frozenset({"fluid", "tables", "beta", "gamma", "mass"})
    form, default_scheme = LangevinEquations, "BACAB"

    def define_dynamics(self) -> None:
        self.masses = [(kind and kind.mass) or self.study.system.mass for kind in self.kinds]
        self._baths = list(zip(self.frictions, self.masses, strict=True))
        self.mechanics = [Mechanics(self.beta, gamma, mass, self.dimension) for gamma, mass in self._baths]
        self.momenta, rates = self.mechanics[0].p, [one.friction_rate for one in self.mechanics]
        self.friction_rate, self.settling_time = max(rates), _SETTLING_TIMES / min(rates)
        heaviest = self.mechanics[int(np.argmax(self.masses))]
        self.bounds |= {p: bound + 10 * self.push / min(rates) for p, bound in heaviest.bounds.items()}
        spreads = np.sqrt(np.array(self.masses) / self.beta)[self.typical[SPECIES].astype(int)]
        self.typical |= {
            p: spreads * np.random.default_rng(axis).standard_normal(len(spreads))
            for axis, p in enumerate(self.momenta)
        }

    def velocity(self, axis: int) -> tuple[Expr, Expr]:
        return by_species([one.velocity[axis] for one in self.mechanics]), sp.S.Zero

    def kinetic_energy(self) -> Expr:
        return dot(self.momenta, self.momenta) * by_species([0.5 / mass for mass in self.masses])

    def kinetic_pressure(self) -> Expr:
        return 2 / self.dimension * self.kinetic_energy()

    def cooling(self) -> Sequence[Expr]:
        """More friction at the same noise."""
        return [-by_species([gamma / mass for gamma, mass in self._baths]) * p for p in self.momenta]

    def define_measure(self, measure: str) -> None:
        """The viscosity takes the longest transverse wave, in each orientation and both phases."""
        if measure != "viscosity":
            return super().define_measure(measure)
        if self.propulsion or self.energies.external != 0:
            raise StudyError("needs a uniform fluid in equilibrium; remove `external` and `active`", ("measure",))
        box, gamma = self.contents.box, float(np.mean(np.array(self.frictions)[self.contents.types]))
        wave, self.forcings, self.observables = 2 * math.pi / max(box), [], []
        for (along, across), phase in product(permutations(range(self.dimension), 2), (sp.sin, sp.cos)):
            if box[across] == max(box):
                profile = phase(wave * self.positions[across])
                self.forcings.append(tuple(profile if axis == along else sp.S.Zero for axis in range(self.dimension)))
                self.observables.append(self.velocity(along)[0] * profile / self.count)
        self.responses = [Response("F", "U", tuple((index, index) for index in range(len(self.forcings))))]
        scale = self.energies.density / wave**2
        self.derived = (Derived("viscosity", lambda u: scale * (0.5 / u - gamma), lambda u: -0.5 * scale / u**2),)

    @property
    def _summed(self) -> list[Symbol]:
        """The parts of forcings that are sums over partners."""
        return sorted(symbols_in(sum(self.forcings, ())) & self.forces.keys(), key=str)

    @property
    def schemes(self) -> list[str]:
        return [name for name in super().schemes if not (self._summed and name in _NEED_THE_SLOPE)]

    def equations(self, driven: bool) -> list[LangevinEquations]:
        return [LangevinEquations(one, self.forces) for one in self.mechanics]

    def _own(self, scheme: str, species: int) -> dict[Symbol, Symbol]:
        """The constants of one species. Those with the same friction and mass share them."""
        names = SCHEMES[scheme].constants(self.equations(False)[species], 1.0).keys() - {H}
        return {name: internal(f"{name.name} of {self._baths.index(self._baths[species])}") for name in names}

    def constants(self, scheme: str, timestep: float) -> dict[Symbol, float]:
        each = enumerate(SCHEMES[scheme].constants(one, timestep) for one in self.equations(False))
        return {self._own(scheme, index).get(name, name): value for index, own in each for name, value in own.items()}

    def passive_step(self, scheme: str, driving: Sequence[Sequence[Expr]]) -> Step:
        steps = [SCHEMES[scheme].step(replace(one, driving=driving)) for one in self.equations(False)]
        stages = [Stage({_earlier(symbol): symbol for symbol in self._summed})]
        for alike in zip(*(step.stages for step in steps), strict=True):
            own = [(stage.updates, self._own(scheme, index)) for index, stage in enumerate(alike)]
            updates = {
                y: by_species([sp.sympify(new[y]).xreplace(names) for new, names in own]) for y in alike[0].updates
            }
            stages.append(replace(alike[0], updates=updates))
        return replace(steps[0], stages=tuple(stages))

    def weight(self, order: int, scheme: str, forcing: int) -> Expr:
        """A sum over partners is carried half a step ahead from its last two values, in place of its derivative."""
        ahead = {symbol: 1.5 * symbol - 0.5 * _earlier(symbol) for symbol in self._summed if order == 2}
        vector = [part.xreplace(ahead) for part in self.forcings[forcing]]
        weights = [SCHEMES[scheme].weight(one, order, vector) for one in self.equations(False)]
        return by_species(weights).xreplace(self.propelled())

    def conjugate(self, forcing: int) -> Expr:
        return by_species([one.conjugate(self.forcings[forcing]) for one in self.mechanics])

    def start(self, draws: Draws) -> dict[Symbol, Array]:
        spreads = np.sqrt(np.array(self.masses) / self.beta)[self.contents.types]
        return super().start(draws) | {p: spreads * draws.normal(2 * axis) for axis, p in enumerate(self.momenta)}

    def relaxation_time(self) -> float:
        """Collisions keep the energy and the total momentum, so only the bath relaxes them, over about m/γ.

        A parameter changes the one, and a uniform force the other.
        """
        moves_them = not self.study.measure and any(
            not isinstance(one, tuple) or symbols_in(one).isdisjoint(self.positions)
            for one in self.given.forcings.values()
        )
        return max(super().relaxation_time(), *(moves_them / one.friction_rate for one in self.mechanics))

    def safe_timestep(self) -> float:
        mass = min(self.masses)
        rates = [math.sqrt(self.energies.stiffness(self.push) / mass), 3 * self.friction_rate]
        rates += [2 / self.persistence] if self.propulsion else []
        if self.energies.pair != 0:
            speed = 1 / math.sqrt(self.beta * mass) + self.push / max(self.frictions)
            rates.append(_RADIANS_PER_STEP * speed / (_FLIGHT * self.energies.pairs.length))
        return _RADIANS_PER_STEP / max(rates)
