"""What pushes a fluid and what is observed, whatever its dynamics."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import sympy as sp

from mpflow.dynamics.baths import CHANGES_THE_CLOCK
from mpflow.dynamics.fluids.energies import KEY, Energies
from mpflow.dynamics.fluids.notation import SPECIES, Summed, by_species
from mpflow.dynamics.fluids.propulsion import Propulsion
from mpflow.dynamics.smoothness import jumps
from mpflow.dynamics.systems.base import Ability, Dynamics, Response
from mpflow.dynamics.tabulated import gaps_met
from mpflow.errors import Key, StudyError
from mpflow.study import Study
from mpflow.study.fluid_equations import KINETIC_ENERGY, POTENTIAL_ENERGY, PRESSURE, R
from mpflow.symbolic import Expr, Symbol, evaluate, internal, number, symbols_in

_FAR = 1e9  # boxes, beyond which a particle has diverged


class FluidResponses(Dynamics):
    """A subclass gives the dynamics. `forces` holds all that is worked out from the positions, for each particle."""

    momenta: Sequence[Symbol] = ()

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.energies = energies = Energies(study)
        self.given, self.contents, self.beta = energies.given, energies.contents, study.system.beta
        self.count, self.dimension, self.positions = energies.count, energies.dimension, energies.positions
        self.kinds = [(energies.fluid.species or {}).get(name) for name in self.contents.names]
        self.frictions = [(kind and kind.gamma) or study.system.gamma for kind in self.kinds]
        self.bounds = {q: _FAR * side for q, side in zip(self.positions, self.contents.box, strict=True)}
        self.force = tuple(internal(f"force{axis}") for axis in range(self.dimension))
        self.forces = dict(
            zip(self.force, energies.force(energies.pair, energies.bond, energies.external), strict=True)
        )
        self.centres: dict[Symbol, Expr] = {}  # each is to be near the mean of its expression, as the burn-in finds it
        self.typical = dict(energies.typical)
        self._define_propulsion()
        self.define_dynamics()
        is_tilted = not energies.is_seamless(self.given.fix(self.given.system["external"]), self.typical, self.push)
        self.has_gibbs_measure = not (self.propulsion or is_tilted)
        self.lacks[Ability.TANGENT] = "is not for fluids; use mp2-sliding, static or nemd"
        self.lacks[Ability.GIBBS_CHANGE] = "needs the sensitivity to a parameter; use mp2-sliding"
        if is_tilted:
            self.remarks = ("`external` differs between opposite faces of the box, so it drives a current",)
        self.is_collective = True  # or each particle keeps sums of its own
        self._parameters: dict[int, Symbol] = {}  # by forcing
        if study.measure:
            self.define_measure(study.measure)
        else:
            self._define_responses()
        if not self.has_gibbs_measure:
            why = "needs the Gibbs measure, which an active or driven fluid does not have; use mp2-sliding or nemd"
            self.lacks |= dict.fromkeys((Ability.CONJUGATE, Ability.GIBBS_CHANGE), why)
        self._gaps = self._gaps_in_tables()
        self.offsets, self.always_kept = [0.0] * len(self.observables), (*self.positions, *self.momenta, SPECIES)

    @abstractmethod
    def define_dynamics(self) -> None:
        """Sets `momenta`, and adds them to `typical`."""

    @abstractmethod
    def velocity(self, axis: int) -> tuple[Expr, Expr]:
        """The part of it that responds to a unit force on the particle, and the part that is that force's own."""

    @abstractmethod
    def kinetic_pressure(self) -> Expr:
        """Over the density. It may hold β as a symbol, where that is varied."""

    @abstractmethod
    def cooling(self) -> Sequence[Expr]:
        """The forcing that raises ln β by 1, in a Gibbs measure."""

    def kinetic_energy(self) -> Expr:
        return sp.S.Zero

    def _define_propulsion(self) -> None:
        self.propulsion, self.push, self.pushing = None, 0.0, [sp.S.Zero] * self.dimension
        if self.energies.fluid.active:
            self.speed, self.persistence = (self._value(self.given.system[key]) for key in ("speed", "persistence"))
            if not self.persistence > 0:
                raise StudyError("must be positive", (*KEY, "active", "persistence"))
            self.propulsion, self.push = Propulsion(self.dimension), abs(self.speed) * max(self.frictions)
            self.pushing = self._along_the_heading(self.given.fix(self.given.system["speed"]))

    def _value(self, expression: Expr) -> float:
        return float(evaluate(self.given.fix(expression), {}))

    def _along_the_heading(self, speed: Expr) -> list[Expr]:
        assert self.propulsion
        return [by_species(self.frictions) * speed * part for part in self.propulsion.heading]

    def _field(self, name: str, expression: Expr) -> Expr:
        """One that needs a sum over partners is worked out with the forces."""
        sums = {symbol for one in (*self.energies.pairs.sums, *self.energies.bonds.sums) for symbol in one.symbols}
        if symbols_in([expression]).isdisjoint(sums):
            return expression
        self.forces[symbol := internal(name)] = expression
        return symbol

    def define_measure(self, measure: str) -> None:
        """The mobility has a weight for each particle and direction: one for the whole box would grow noisy with it."""
        axes, names, self.is_collective = range(self.dimension), self.contents.names, False
        self.forcings = [tuple(map(number, unit)) for unit in np.eye(self.dimension)] * len(names)
        self.observables, own = [self.velocity(axis)[0] for axis in axes], self.velocity(0)[1]
        self.observables += [own] * (own != 0)
        self.pools = [np.flatnonzero(self.contents.types == index) for index in range(len(names))]
        self.pushed = [members[:1] for members in self.pools]
        labels = (
            [f"mobility_{name}" for name in names] if len(names) > 1 or self.energies.fluid.species else ["mobility"]
        )
        self.responses = []
        for index, label in enumerate(labels):
            pairs = tuple((index * self.dimension + axis, axis) for axis in axes)
            self.responses.append(Response("F", label, pairs, self.dimension if own != 0 else None, index))
        if self.energies.external.free_symbols:
            self.lacks[Ability.DRIVING] = (
                "pushes along x alone, and with `external` the directions differ; use mp2-sliding"
            )

    def with_probes(self) -> Self:
        """Each direction by itself, where they differ: f's correlation never ends about a mean that is not its own."""
        if not (self.study.measure and self.energies.external.free_symbols):
            return self
        pilot = copy.copy(self)
        pilot.responses = [replace(one, pairs=(pair,)) for one in self.responses for pair in one.pairs]
        return pilot

    def _define_responses(self) -> None:
        energies, fix = self.energies, self.given.fix
        # Particles that are alike and do not meet each respond to their own noise alone.
        self.is_collective = energies.pair != 0 or bool(energies.fluid.bonds) or energies.species > 1
        self.pools = self.pushed = [] if self.is_collective else [np.arange(self.count)]
        self.forcings, self.responses = [], []
        each = [self._observable(f, ("observables", label)) for label, f in self.given.observables.items()]
        self.observables = list(map(self._averaged, each))
        self._centred = [self._averaged(self._less_its_mean(f)) for f in each]
        for i, (name, given) in enumerate(self.given.forcings.items()):
            is_a_force = isinstance(given, tuple)
            self.forcings.append(self._force(given, ("forcings", name)) if is_a_force else self._change(i, given, name))
            for j, (label, f) in enumerate(self.given.observables.items()):
                if (own := 0 if is_a_force else fix(self._explicit(f, given, ("observables", label)))) != 0:
                    self.observables.append(self._averaged(own))
                self.responses.append(Response(name, label, ((i, j),), len(self.observables) - 1 if own != 0 else None))
        if len(self._parameters) == len(self.forcings):
            del self.lacks[Ability.GIBBS_CHANGE]
            feels_momenta = not symbols_in(each).isdisjoint(self.momenta)
            self._changes = [self._energy_change(parameter, feels_momenta) for parameter in self._parameters.values()]

    def _averaged(self, expression: Expr) -> Expr:
        return Summed(expression) / self.count if self.is_collective else expression

    def _less_its_mean(self, expression: Expr) -> Expr:
        self.centres[centre := internal(f"centre {len(self.centres)}")] = expression
        return expression - centre

    def _is_smooth(self, expression: Expr) -> bool:
        """Of a user's expression: whether it has no jump, within the box or across its faces."""
        fixed, state = self.given.fix(expression), self.energies.plain(self.typical)
        if jumps(fixed, state, [*self.positions, *self.momenta]):
            return False
        return self.energies.is_seamless(fixed, self.typical, self.push)

    def _require_finite(self, expression: Expr, key: Key) -> None:
        wholes = dict.fromkeys((POTENTIAL_ENERGY, KINETIC_ENERGY, PRESSURE), np.ones(1))
        if not np.isfinite(evaluate(self.given.fix(expression), self.energies.plain(self.typical) | wholes)).all():
            raise StudyError("is not finite where the particles are; check its domain", key)

    def _force(self, components: Sequence[Expr], key: Key) -> tuple[Expr, ...]:
        for part in components:
            self._require_finite(part, key)
        if not all(map(self._is_smooth, components)):
            self._note_a_jump("and this one jumps, within the box or across its faces")
        return tuple(self.given.fix(self.energies.of_a_particle(part)) for part in components)

    def _note_a_jump(self, why: str) -> None:
        self.is_rough = True
        self.lacks[Ability.SECOND_ORDER_WEIGHT] = f"needs a continuous forcing, {why}; use mp1-sliding"
        self.lacks[Ability.CONJUGATE] = f"needs the divergence of the forcing, {why}; use mp1-sliding"

    def _wholes(
        self, pair: Expr, bond: Expr, external: Expr, virial_pair: Expr, label: str, used: set[Symbol]
    ) -> dict[Symbol, Expr]:
        """A particle's part of the potential energy and of the virial's pressure, where they are `used`."""
        found, energies = {}, self.energies
        if POTENTIAL_ENERGY in used:
            found[POTENTIAL_ENERGY] = self._field(f"energy {label}", energies.share(pair, bond, external))
        if PRESSURE in used:
            virial = energies.share(-R * virial_pair.diff(R), -R * bond.diff(R), sp.S.Zero)
            found[PRESSURE] = self._field(f"virial {label}", virial) * (energies.density / self.dimension)
        return found

    @cached_property
    def _parts(self) -> dict[Symbol, Expr]:
        energies, used = self.energies, symbols_in(self.given.observables.values()) | {POTENTIAL_ENERGY}
        found = self._wholes(energies.reported_pair, energies.bond, energies.external, energies.pair, "", used)
        found[PRESSURE] = found.get(PRESSURE, 0) + energies.density * self.given.fix(self.kinetic_pressure())
        return found | {KINETIC_ENERGY: self.kinetic_energy()}

    def _observable(self, f: Expr, key: Key) -> Expr:
        self._require_finite(f, key)
        for whole in self._parts:
            if symbols_in([f.diff(whole)]) & self._parts.keys():
                raise StudyError(f"is averaged over the particles, so it must be linear in {whole}", key)
        return self.given.fix(self.energies.of_a_particle(f)).xreplace(self._parts)

    def _explicit(self, f: Expr, parameter: Symbol, key: Key) -> Expr:
        """The derivative of the observable itself."""
        energies, used = self.energies, symbols_in([f])
        values = {symbol: np.array(float(value)) for symbol, value in self.given.varied.items()}
        state = energies.plain(self.typical) | {whole: np.ones(1) for whole in self._parts}
        at_the_cutoff = {POTENTIAL_ENERGY: energies.reported_pair, PRESSURE: energies.pair.diff(R)}
        if jumps(f, state, [parameter], values):
            raise StudyError(f"{parameter} moves a jump here; smooth the jump, with tanh for example", key)
        if energies.moves_the_cutoff(parameter) and not all(
            energies.is_zero_at_the_cutoff(at_the_cutoff[whole]) for whole in used & at_the_cutoff.keys()
        ):
            raise StudyError(f"jumps at the cutoff, which {parameter} moves; set `shift: force`", key)
        slopes, of_the_virial = (
            energies.slopes(energies.reported_pair, parameter),
            energies.pairs.slope(energies.pair, parameter),
        )
        changes = self._wholes(*slopes, of_the_virial, f"with {parameter} in {key[-1]}", used)
        changes[PRESSURE] = changes.get(PRESSURE, 0) + energies.density * self.kinetic_pressure().diff(parameter)
        total = f.diff(parameter) + sp.Add(*(f.diff(whole) * change for whole, change in changes.items()))
        return energies.of_a_particle(total).xreplace(self._parts)

    def _change(self, index: int, parameter: Symbol, name: str) -> tuple[Expr, ...]:
        """The forcing that a change of a parameter amounts to. What it does to the noises is left to `step`."""
        energies, shift, key = self.energies, self.given.shifts[parameter], ("forcings", name, "parameter")
        self._parameters[index] = parameter
        if shift.gamma or shift.mass.any():
            raise StudyError("a fluid's gamma and mass cannot be varied; use a `scan` over them", key)
        if energies.moves_the_cutoff(parameter) and not energies.is_zero_at_the_cutoff(energies.pair.diff(R)):
            why = f"cannot follow {parameter}, which moves the force's jump at the cutoff; use static or `shift: force`"
            self.lacks |= dict.fromkeys((Ability.WEIGHT, Ability.CONJUGATE, Ability.DRIVING), why)
        slopes = energies.slopes(energies.pair, parameter)
        forces = [self._field(f"forcing {index} {axis}", part) for axis, part in enumerate(energies.force(*slopes))]
        pull = self.given.system["external"].diff(parameter)
        if not all(self._is_smooth(pull.diff(q)) for q in self.positions):
            self._note_a_jump(f"and the external force's derivative in {parameter} jumps")
        if self.propulsion:
            pushes = self._along_the_heading(self.given.fix(self.given.system["speed"].diff(parameter)))
            forces = [force + push for force, push in zip(forces, pushes, strict=True)]
        if shift.beta and self.has_gibbs_measure:
            self.lacks[Ability.IN_TIME] = CHANGES_THE_CLOCK
            forces = [force + shift.beta / self.beta * part for force, part in zip(forces, self.cooling(), strict=True)]
        if any(self._in_the_noises(parameter)):
            why = f"cannot weigh {parameter}, which is in the noise of a fluid with no Gibbs measure; use nemd"
            self.lacks |= dict.fromkeys((Ability.WEIGHT, Ability.SECOND_ORDER_WEIGHT), why)
        if not energies.is_seamless(self.given.fix(pull), self.typical, self.push):
            del self._parameters[index]  # it drives a current, so no Gibbs measure follows it
        return tuple(forces)

    def _in_the_noises(self, parameter: Symbol) -> tuple[float, float]:
        """The derivatives of ln β, where no forcing stands for that, and of the persistence."""
        of_beta = 0.0 if self.has_gibbs_measure else self.given.shifts[parameter].beta / self.beta
        return of_beta, self._value(self.given.system["persistence"].diff(parameter)) if self.propulsion else 0.0

    def _energy_change(self, parameter: Symbol, feels_momenta: bool) -> Expr:
        energies = self.energies
        change = self.beta * self._field(
            f"change with {parameter}", energies.share(*energies.slopes(energies.pair, parameter))
        )
        if slope := self.given.shifts[parameter].beta:
            energy = self._parts[POTENTIAL_ENERGY]
            if energies.pair != energies.reported_pair:
                energy = self._field("shifted energy", energies.share(energies.pair, energies.bond, energies.external))
            change += slope * (energy + (self.kinetic_energy() if feels_momenta else 0))
        centred = self._less_its_mean(change)
        return Summed(centred) if self.is_collective else centred

    def energy_change(self, forcing: int) -> Expr:
        return self._changes[forcing]

    def centred(self, observable: int) -> Expr:
        return self.observables[observable] if self.study.measure else self._centred[observable]

    def needs_partners(self, forcing: int) -> bool:
        """Whether it is a sum over partners, whose derivatives no weight can have."""
        return not symbols_in(self.forcings[forcing]).isdisjoint(self.forces)

    def _gaps_in_tables(self) -> Expr:
        energies, others = self.energies, sp.Tuple(*self.observables, *sum(self.forcings, ()))
        gaps = energies.share(gaps_met(energies.pair), gaps_met(energies.bond), gaps_met(energies.external))
        gaps = self._field("beyond tables", gaps) + gaps_met(others.replace(Summed, lambda inner: inner))
        return Summed(gaps) if self.is_collective and gaps != 0 else gaps

    def beyond_tables(self) -> Expr:
        return self._gaps
