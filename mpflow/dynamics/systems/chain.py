"""A chain of oscillators with a heat bath on each end site, and its conductance."""

import math
from dataclasses import replace

import numpy as np
import sympy as sp

from mpflow.dynamics import gibbs, scales, wells
from mpflow.dynamics.smoothness import jumps
from mpflow.dynamics.step import Draws, Stage, State, Step
from mpflow.dynamics.systems.base import Response
from mpflow.dynamics.systems.particles import Particles
from mpflow.dynamics.tabulated import Visits, gaps_met, visits_in
from mpflow.errors import StudyError
from mpflow.study import Study
from mpflow.study.schema import equations_of
from mpflow.symbolic import Array, Expr, Symbol, Where, evaluate, internal

R, Q = sp.symbols("r q")
# Per site: +1 at the hot end, −1 at the cold end and 0 between; and 1 where it has a bond on that side.
SIDE, HAS_LEFT, HAS_RIGHT = map(internal, ("side", "has_left", "has_right"))
LEFT, RIGHT, PULL = map(internal, ("left", "right", "pull"))
_SWEEPS = 40


class Chain(Particles):
    name, measures = "chain", ("conductance",)
    keys = frozenset({"chain", "tables", "beta", "gamma", "mass"})

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        system, equations = study.system, equations_of(study).system
        assert system.chain
        self.count, self.fixed_ends = system.chain.sites, system.chain.ends == "fixed"
        self.bond, self.onsite = equations["bond"].xreplace({R: R + system.chain.spacing}), equations["onsite"]
        self.use_mechanics(1)
        (q,), (velocity,), (force,) = self.mechanics.q, self.mechanics.velocity, self.mechanics.force
        self.bath_sites = (0, self.count - 1)
        self.shifts = {LEFT: (q, -1), RIGHT: (q, 1)}
        self._check_and_tabulate()

        tension = self.bond.diff(R)
        left, right = tension.xreplace({R: q - LEFT}), tension.xreplace({R: RIGHT - q})
        self.forces = {
            force: Where(HAS_RIGHT, right, 0) - Where(HAS_LEFT, left, 0) - self.onsite.diff(Q).xreplace({Q: q}),
            PULL: Where(SIDE, 0, left) + Where(-SIDE, 0, right),  # through the bonds to other sites, not to walls
        }
        # To first order, baths at T ± ΔT/2 are less friction at the hot end and more at the cold one.
        self.forcings = [(SIDE * (system.gamma * system.beta / 2) * velocity,)]
        self.observables, self.offsets = [-velocity * PULL / (2 * (self.count - 1))], [0.0]
        self.responses = [Response("F", "conductance", ((0, 0),))]

    def _check_and_tabulate(self) -> None:
        beta = self.study.system.beta
        for key, energy, symbol in (("bond", self.bond, R), ("onsite", self.onsite, Q)):
            if not np.isfinite([evaluate(part, {symbol: 0.0}) for part in (energy, energy.diff(symbol))]).all():
                raise StudyError(
                    "is not finite at rest; set chain.spacing to the rest length", ("system", "chain", key)
                )
        # Roughly the spread of one displacement, with its two bonds and its site holding it.
        cage = self.bond.xreplace({R: Q}) + self.bond.xreplace({R: -Q}) + self.onsite
        # Only the well at rest counts: a bond that is even in r has another at a negative length.
        caged, stretched = (
            wells.within_reach(gibbs.as_function(beta * energy, [symbol]))
            for energy, symbol in ((cage, Q), (self.bond, R))
        )
        unit = scales.unit_of(scales.thermal_length(gibbs.as_function(beta * cage, [Q]), np.zeros(1), np.ones(1)))
        self.displacements = gibbs.quantiles(caged, unit=unit)
        for key, energy, symbol in (("bond", self.bond, R), ("onsite", self.onsite, Q)):
            if jumps(energy, {symbol: 2 * self.displacements[::16]}):
                raise StudyError("has a jump, where it has no force; make it continuous", ("system", "chain", key))
        self.stretches = None
        if self.onsite == 0 and gibbs.support(stretched, gibbs.DEPTH, unit):
            self.stretches = gibbs.quantiles(stretched, unit=unit)

    def beyond_tables(self) -> Expr:
        return gaps_met(self.forces[self.mechanics.force[0]])

    def table_visits(self, state: State) -> list[Visits]:
        q = state[self.mechanics.q[0]]
        stretches = np.diff(q, prepend=0, append=0) if self.fixed_ends else np.diff(q)
        of_bonds = visits_in(self.bond, lambda argument: evaluate(argument, {R: stretches}))
        return of_bonds + visits_in(self.onsite, lambda argument: evaluate(argument, {Q: q}))

    def linear_strength(self, forcing: int, time: float) -> float:
        return 1 / self.study.system.beta  # the difference between the baths, beside their temperature

    def step(self, scheme: str, driven: bool) -> Step:
        step = super().step(scheme, driven)

        def at_the_ends(stage: Stage) -> Stage:
            return replace(stage, updates={p: Where(SIDE**2, new, p) for p, new in stage.updates.items()})

        return replace(
            step, stages=tuple(at_the_ends(stage) if stage.role == "bath" else stage for stage in step.stages)
        )

    def start(self, draws: Draws) -> dict[Symbol, Array]:
        """Close to the Gibbs measure, since heat from the ends would take a time of order sites² to arrive."""
        side, has_left, has_right = np.zeros(self.count), np.ones(self.count), np.ones(self.count)
        side[0], side[-1] = 1, -1
        has_left[0] = has_right[-1] = self.fixed_ends
        q = np.zeros(self.count)
        if self.stretches is not None:  # bonds are independent, but for the walls
            picks = np.append(draws.uniform(1), draws.uniform(3)[0]) * len(self.stretches)
            stretches = self.stretches[picks.astype(np.int64)]
            q = np.cumsum(stretches - self.fixed_ends * stretches.mean())[:-1]
            if not np.isfinite(self._site_energies(q, q)).all():  # the walls have pulled a bond out of its domain
                q = np.zeros(self.count)
        for sweep in range(2 * _SWEEPS):  # Metropolis, on even and odd sites in turn
            trial = q + 2.5 * self.displacements.std() * draws.normal(2 * sweep + 4)
            with np.errstate(invalid="ignore"):
                rise = self.study.system.beta * (self._site_energies(trial, q) - self._site_energies(q, q))
            accept = (rise < -np.log(draws.uniform(2 * sweep + 5))) & (np.arange(self.count) % 2 == sweep % 2)
            q = np.where(accept, trial, q)
        return {self.mechanics.q[0]: q, SIDE: side, HAS_LEFT: has_left, HAS_RIGHT: has_right} | self.mechanics.momenta(
            draws
        )

    def _site_energies(self, moved: Array, q: Array, bond_share: float = 1.0) -> Array:
        """Of each site at `moved`, with its neighbours at `q`."""
        walled = np.concatenate([[0.0], q, [0.0]])
        left, right = np.array(evaluate(self.bond, {R: np.array([moved - walled[:-2], walled[2:] - moved])}))
        left[1:] *= bond_share
        right[:-1] *= bond_share
        if not self.fixed_ends:
            left[0] = right[-1] = 0
        return np.asarray(left + right + evaluate(self.onsite, {Q: moved}))

    def safe_timestep(self) -> float:
        slopes: list[tuple[Expr, int]] = [(self.bond.diff(R).xreplace({R: Q}), 4), (self.onsite.diff(Q), 1)]
        spread = self.displacements * math.sqrt(2)
        stiffness = sum(count * float(np.nanmean(abs(evaluate(slope.diff(Q), {Q: spread})))) for slope, count in slopes)
        return self.resolving(math.sqrt(stiffness / self.study.system.mass))

    def monitor(self, state: State) -> dict[str, Array]:
        q, kinetic = state[self.mechanics.q[0]], self.kinetic_energy(state)
        return {"temperature": np.array(2 * kinetic), "energy": kinetic + self._site_energies(q, q, 0.5).mean()}
