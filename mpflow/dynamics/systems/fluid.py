"""What all fluids share, whatever their dynamics: their step, their start, their scales and their monitors."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from mpflow.dynamics.ensembles import FewReplicas
from mpflow.dynamics.fluids import pilot, structure
from mpflow.dynamics.fluids.notation import SPECIES, by_species
from mpflow.dynamics.fluids.starts import starting_points
from mpflow.dynamics.step import Draws, State, Step, strength
from mpflow.dynamics.systems.fluid_responses import FluidResponses
from mpflow.dynamics.tabulated import Visits, visits_in
from mpflow.records.configuration import Configuration
from mpflow.study import Study
from mpflow.symbolic import Array, Expr, Symbol, Where, evaluate, internal, symbols_in

TAGGED = internal("tagged")  # 1 on the first particle of each species, which nemd pushes for its mobility
_STEP_NANOSECONDS, _SEARCH_NANOSECONDS, _PARTNER_NANOSECONDS = 60, 8, 0.5
_LONG_FUNCTION = 5  # times the cost of a few powers of r


class Fluid(FluidResponses):
    """A subclass gives the passive dynamics, to which this adds the driving and the propulsion."""

    ensemble = FewReplicas()
    has_monitors = True

    @abstractmethod
    def passive_step(self, scheme: str, driving: Sequence[Sequence[Expr]]) -> Step:
        """Under `forces`, and each vector of `driving` times its strength."""

    def step(self, scheme: str, driven: bool) -> Step:
        driving: Sequence[Sequence[Expr]] = self.forcings if driven else ()
        if driven and self.study.measure == "mobility":  # pushing every particle would only move the centre of mass
            tags = (Where(TAGGED, by_species(own.tolist()), 0) for own in np.eye(len(self.kinds), dtype=int))
            driving = [[tag * part for part in unit] for tag in tags for unit in self.forcings[: self.dimension]]
        step = self.passive_step(scheme, driving)
        varied = enumerate(self.given.forcings.values()) if driven else ()
        changes = [
            [strength(i) * slope for slope in self._in_the_noises(one)]
            for i, one in varied
            if not isinstance(one, tuple)
        ]
        colder, longer = (sp.Add(*(change[place] for change in changes)) for place in range(2))
        own = {normal: normal / sp.sqrt(1 + colder) for normal in step.noises} | self.propelled()
        stages = [
            stage
            if stage.role == "force"
            else replace(stage, updates={y: new.xreplace(own) for y, new in stage.updates.items()})
            for stage in step.stages
        ]
        if not self.propulsion:
            return replace(step, stages=tuple(stages))
        turn = self.propulsion.turn(self.given.fix(self.given.system["persistence"]) + longer)
        return replace(step, stages=(*stages, turn), noises={**step.noises, **self.propulsion.noises})

    def propelled(self) -> dict[Symbol, Expr]:
        return {force: force + push for force, push in zip(self.force, self.pushing, strict=True)}

    def start(self, draws: Draws) -> dict[Symbol, Array]:
        rng = np.random.default_rng((draws.uniform(1)[:2] * 2**52).astype(np.int64))
        tagged = np.zeros(self.count)
        tagged[np.unique(self.contents.types, return_index=True)[1]] = 1
        state = dict(zip(self.positions, starting_points(self.energies, rng), strict=True))
        return (
            state
            | {SPECIES: self.contents.types, TAGGED: tagged}
            | (self.propulsion.start(draws) if self.propulsion else {})
        )

    def relaxation_time(self) -> float:
        """Of the heading, and of a chain's longest Rouse mode."""
        bonds, times = self.energies.fluid.bonds, [self.persistence if self.propulsion else 0.0]
        if bonds and bonds.chain_length:
            spring = self.dimension / (self.beta * float(np.mean(self.energies.stretches**2)))
            times.append(max(self.frictions) / (4 * spring * math.sin(math.pi / (2 * bonds.chain_length)) ** 2))
        return max(times)

    def linear_strength(self, forcing: int, time: float) -> float:
        given = list(self.given.forcings.values())[forcing] if self.given.forcings else ()
        if not isinstance(given, tuple) and (value := abs(self._value(given))):
            return value
        parts = (
            given
            if isinstance(given, tuple)
            else [self.given.system["external"].diff(given, q) for q in self.positions]
        )
        squares = sum(np.mean(evaluate(self.given.fix(part), self.energies.plain(self.typical)) ** 2) for part in parts)
        return math.sqrt(2 * min(self.frictions) / (self.beta * time * (float(squares) or 1.0)))

    def step_cost(self, lane_cost: float) -> float:
        return _STEP_NANOSECONDS + self.count * (lane_cost + self.partner_cost())

    def partner_cost(self) -> float:
        """Nanoseconds for the forces on one particle."""
        pairs, bonds, total = self.energies.pairs, self.energies.bonds, 0.0
        if pairs.sums:
            neighbours = (
                self.energies.density * (math.pi if self.dimension == 2 else 4.19) * pairs.length**self.dimension
            )
            total += _SEARCH_NANOSECONDS + neighbours * _PARTNER_NANOSECONDS * (
                1 if pairs.sums[0].is_short else _LONG_FUNCTION
            )
        return total + bool(bonds.sums) * 2 * _LONG_FUNCTION * _PARTNER_NANOSECONDS

    def pilot_study(self) -> Study:
        """A particle's own correlations hardly depend on the size of the box. Those of a wave or a profile do."""
        written = [
            *self.given.observables.values(),
            *(part for one in self.given.forcings.values() if isinstance(one, tuple) for part in one),
        ]
        feels_the_box = self.study.measure == "viscosity" or not symbols_in(written).isdisjoint(self.positions)
        return self.study if feels_the_box else pilot.smaller(self.study, self.energies)

    def _points(self, state: State) -> Array:
        return np.array([state[q] for q in self.positions])

    def monitor(self, state: State) -> dict[str, Array]:
        energy, pairs = structure.energy_and_pairs(self.energies, self._points(state))
        kinetic = float(np.mean(evaluate(self.kinetic_energy(), state)))
        temperature = {"temperature": np.array(2 / self.dimension * kinetic)} if self.momenta else {}
        return temperature | {"energy": np.array(kinetic + energy), "pair_correlation": pairs}

    def monitor_targets(self) -> dict[str, float]:
        return {"temperature": 1 / self.beta} if self.momenta and self.has_gibbs_measure else {}

    def table_visits(self, state: State) -> list[Visits]:
        def values_of(argument: Expr) -> Array:
            known = {SPECIES: self.contents.types} | dict(state)
            return evaluate(argument, known) if symbols_in([argument]) <= known.keys() else np.array(np.nan)

        of_particles = sp.Tuple(self.given.fix(self.energies.external), *self.observables, *sum(self.forcings, ()))
        visits = visits_in(of_particles, values_of)
        if all(q in state for q in self.positions):
            visits += structure.visits_of_pairs_and_bonds(self.energies, np.array([state[q] for q in self.positions]))
        return visits

    def curve_axes(self) -> dict[str, Array]:
        return {"pair_correlation": structure.distances_of_the_bins(self.energies)}

    def final_checks(self, settled: State, last: State) -> dict[str, float]:
        """`wandering` is the share that left its place. A trap or a lattice of wells holds particles by right."""
        points, checks = self._points(last), {}
        if len(self.contents.bonds):
            checks["bond"] = float(self.contents.bond_lengths(points).max() / min(self.contents.box))
        if self.energies.pair == 0 or self.energies.external.free_symbols:
            return checks
        moves = points - self._points(settled)
        distances = np.linalg.norm(moves - moves.mean(axis=1, keepdims=True), axis=0)
        wandering = float(np.mean(distances > self.energies.gap / 2))
        return checks | {"order": structure.order_of(self.energies, points), "wandering": wandering}

    def snapshot(self, state: State) -> Array:
        return self._points(state)

    def configuration(self, snapshot: Array) -> Configuration:
        return replace(self.contents, positions=snapshot)
