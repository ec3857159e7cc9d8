"""A fluid's potential energy: of its pairs, of its bonds, and of each particle in the external potential."""

import math
from functools import cached_property

import numpy as np
import sympy as sp

from mpflow.dynamics.fluids.interactions import Interaction
from mpflow.dynamics.fluids.notation import SPECIES, by_species
from mpflow.dynamics.smoothness import jumps
from mpflow.dynamics.tabulated import gaps_met
from mpflow.errors import StudyError
from mpflow.study import Study
from mpflow.study.fluid_equations import R, is_species
from mpflow.study.schema import equations_of
from mpflow.symbolic import Array, Expr, Floor, Symbol, coordinates, evaluate, number

KEY = ("system", "fluid")
COMMON = 10  # kT: the hardest collision, or the longest stretch, that is at all common
_NEVER = 25  # kT
_SAMPLES = 4096


class Energies:
    """`pair`, `bond` and `external` may hold the parameters that are varied. `pair` is continuous at the cutoff."""

    def __init__(self, study: Study) -> None:
        assert study.system.fluid
        self.fluid, self.beta, self.given = study.system.fluid, study.system.beta, equations_of(study)
        self.contents, system = self.fluid.contents, self.given.system
        self.dimension, self.species, self.count = (
            len(self.contents.box),
            len(self.contents.names),
            len(self.contents.types),
        )
        self.positions = coordinates("q", self.dimension)
        self.density = self.count / math.prod(self.contents.box)
        self.gap = self.density ** (-1 / self.dimension)
        self.pairs = Interaction("pair", system["constants"], self.given.fix, self.species, self.dimension)
        self.bonds = Interaction("bond", {}, self.given.fix, 1, self.dimension)
        self.pair = self.reported_pair = sp.S.Zero
        self.bond, self.external = system["bond"], self.of_a_particle(system["external"])
        if system["pair"].has(R):
            self._define_pair(system["pair"], system["cutoff"])
        if self.fluid.bonds:
            self._define_bond()
        self._check_external()

    def of_a_particle(self, expression: Expr) -> Expr:
        """A user's expression, which sees the image that lies in the box."""
        sides = zip(self.positions, self.contents.box, strict=True)
        inside = {q: q - number(side) * Floor(q * (1 / side) + 0.5) for q, side in sides}
        return expression.xreplace(
            inside
            | {is_species(s): by_species(np.eye(self.species, dtype=int)[s].tolist()) for s in range(self.species)}
        )

    def _define_pair(self, pair: Expr, cutoff: Expr | None) -> None:
        key, side = (*KEY, "cutoff"), min(self.contents.box)
        if cutoff is None:
            raise StudyError("is required with a pair potential; 2.5 is usual for Lennard-Jones", key)
        self.cutoff, cutoffs = cutoff, np.array(self.pairs.values(cutoff)[..., 0])
        if not (cutoffs > 0).all():
            raise StudyError("must be positive for every pair", key)
        if 2 * (longest := float(cutoffs.max())) > side:
            fewest = math.ceil(round(self.density * (2 * longest) ** self.dimension, 9))
            remedy = (
                f"use at least {fewest} particles" if not (self.fluid.box or self.fluid.start) else "use a larger box"
            )
            raise StudyError(
                f"the box (side {side:.4g}) is smaller than twice the cutoff; {remedy}, or a shorter cutoff", key
            )
        self.pairs.cutoffs = cutoffs
        cores = self.pairs.cores(pair, COMMON / self.beta)
        self.pairs.reach = (max(float(cores.min()), 0.2 * float(cutoffs.min())), longest)
        distances = self.pairs.inward()
        distances = np.maximum(distances, np.minimum(np.maximum(cores, 0.9 * self.gap), 0.9 * cutoffs)[..., None])
        known = {
            symbol: np.broadcast_to(self.pairs.values(symbol), distances.shape).ravel()[::7]
            for symbol in self.given.system["constants"]
        }
        is_finite = np.isfinite(self.pairs.values(pair.diff(R), distances)).all()
        if not is_finite or jumps(self.given.fix(pair), known | {R: distances.ravel()[::7]}, [R]):
            raise StudyError("must be finite and continuous up to the cutoff", (*KEY, "pair"))
        if self.pairs.values(gaps_met(pair), cutoffs[..., None] * (1 - 1e-9)).any():
            raise StudyError("lies beyond the end of the table in `pair`; shorten it, or extend the table", key)
        value, slope = (part.xreplace({R: cutoff}) for part in (pair, pair.diff(R)))
        self.pair = pair - value - (slope * (R - cutoff) if self.fluid.shift == "force" else 0)
        self.reported_pair = pair if self.fluid.shift == "none" else self.pair

    def _define_bond(self) -> None:
        """`stretches` are equally likely lengths of one bond, with the pair energy of its two ends."""
        key, half = (*KEY, "bonds", "potential"), min(self.contents.box) / 2
        lengths = np.geomspace(1e-5 * half, 4 * half, 8 * _SAMPLES)
        first = np.full(len(lengths), self.contents.types[self.contents.bonds[0, 0]])
        energies = self.bonds.values(self.bond, lengths)[0, 0] + self.pairs.between(self.pair, lengths, first, first)
        weights = np.nan_to_num(self.dimension * np.log(lengths) - self.beta * energies, nan=-np.inf, neginf=-np.inf)
        if not np.isfinite(weights.max()):
            raise StudyError("has no finite value at any length within the box", key)
        met = lengths[weights > weights.max() - 2 * COMMON]
        if met[-1] > half:
            problem = f"lets a bond grow longer than half the box ({half:.4g}), where it would pull the wrong way"
            raise StudyError(f"{problem}; use a larger box, or a stiffer bond", key)
        mass = np.cumsum(np.exp(weights - weights.max()))
        self.stretches = np.interp((np.arange(_SAMPLES) + 0.5) / _SAMPLES, mass / mass[-1], lengths)
        common = lengths[weights > weights.max() - COMMON]
        self.bonds.reach = (float(common[0]), float(common[-1]))
        if jumps(self.given.fix(self.bond), {R: self.stretches}):
            raise StudyError("has a jump, where it has no force; make it continuous", key)
        if self.fluid.start and (longest := self.contents.bond_lengths(self.contents.positions).max()) > 1.5 * met[-1]:
            problem = f"has a bond of length {longest:.4g}, and the `bonds` hardly stretch beyond {met[-1]:.3g}"
            raise StudyError(
                f"{problem}; check the file's units, its bonds, and that none is longer than half the box",
                (*KEY, "start"),
            )

    @cached_property
    def anywhere(self) -> dict[Symbol, Array]:
        """Particles that are spread evenly over the box."""
        rng = np.random.default_rng(0)
        points = self.contents.sides * rng.uniform(-0.499, 0.499, (self.dimension, _SAMPLES))
        return dict(zip(self.positions, points, strict=True)) | {
            SPECIES: rng.integers(self.species, size=_SAMPLES) + 0.0
        }

    def in_the_field(self, points: Array, species: Array) -> Array:
        """The external energy in kT, for points [axis, particle]."""
        state = dict(zip(self.positions, points, strict=True)) | {SPECIES: species}
        energies = self.beta * evaluate(self.given.fix(self.external), state)
        return np.nan_to_num(np.broadcast_to(energies, species.shape), nan=np.inf, posinf=np.inf)

    def settled(self, points: Array, species: Array, rng: np.random.Generator) -> Array:
        """Free particles after Metropolis steps of all sizes in the external potential."""
        level = self.in_the_field(points, species)
        for size in np.tile(np.geomspace(1, 1e-3, 12), 12) if self.external.free_symbols else ():
            trial = self.contents.nearest(points + size * self.contents.sides * rng.uniform(-0.5, 0.5, points.shape))
            accept = (energies := self.in_the_field(trial, species)) < level + rng.exponential(size=len(level))
            points, level = np.where(accept, trial, points), np.where(accept, energies, level)
        return points

    def _check_external(self) -> None:
        """`typical` are the states of free particles."""
        points, species = np.array([self.anywhere[q] for q in self.positions]), self.anywhere[SPECIES]
        self.typical = self.anywhere | dict(
            zip(self.positions, self.settled(points, species, np.random.default_rng(0)), strict=True)
        )
        forces = [evaluate(self.given.fix(self.external).diff(q), self.typical) for q in self.positions]
        if not all(np.isfinite(force).all() for force in forces):
            raise StudyError("has no finite force where the particles are; check its domain", (*KEY, "external"))
        if jumps(self.given.fix(self.given.system["external"]), self.plain(self.typical), self.positions):
            raise StudyError("has a jump, where it has no force; make it continuous", (*KEY, "external"))

    def plain(self, state: dict[Symbol, Array]) -> dict[Symbol, Array]:
        """For an expression as the user wrote it."""
        return state | {is_species(s): (state[SPECIES] == s) + 0.0 for s in range(self.species)}

    def is_seamless(self, expression: Expr, state: dict[Symbol, Array], push: float) -> bool:
        """Whether a user's expression is the same on opposite faces, wherever a particle can be pushed to one."""
        points, species = np.array([self.anywhere[q] for q in self.positions]), self.anywhere[SPECIES]
        lowest = self.in_the_field(np.array([self.typical[q] for q in self.positions]), species).min()
        spread = np.std(evaluate(expression, self.plain(state | self.anywhere)))
        for axis, (q, side) in enumerate(zip(self.positions, self.contents.box, strict=True)):
            ends = (
                evaluate(expression, self.plain(state | self.anywhere | {q: np.array(end)}))
                for end in (-side / 2, side / 2)
            )
            faces = (
                np.where(np.arange(self.dimension)[:, None] == axis, end * side, points) for end in (-0.4999, 0.4999)
            )
            is_reached = (
                np.minimum(*(self.in_the_field(face, species) for face in faces))
                < lowest + _NEVER + self.beta * push * side / 2
            )
            if (is_reached & ~(abs(np.subtract(*ends)) <= 1e-6 * spread)).any():
                return False
        return True

    def force(self, pair: Expr, bond: Expr, external: Expr) -> list[Expr]:
        """On one particle, from energies of these three kinds."""
        parts = zip(self.pairs.force(pair), self.bonds.force(bond), self.positions, strict=True)
        return [one + other - self.given.fix(external).diff(q) for one, other, q in parts]

    def share(self, pair: Expr, bond: Expr, external: Expr) -> Expr:
        """One particle's part of them."""
        return self.pairs.share(pair) + self.bonds.share(bond) + self.given.fix(external)

    def slopes(self, pair: Expr, parameter: Symbol) -> tuple[Expr, Expr, Expr]:
        return self.pairs.slope(pair, parameter), self.bond.diff(parameter), self.external.diff(parameter)

    def moves_the_cutoff(self, parameter: Symbol) -> bool:
        return self.pair != 0 and bool(self.pairs.values(self.pairs.slope(self.cutoff, parameter)).any())

    def is_zero_at_the_cutoff(self, function: Expr) -> bool:
        sizes = abs(self.pairs.values(function, self.pairs.inward(self.pairs.reach[0])))
        return bool(sizes[..., 0].max() <= 1e-9 * np.nan_to_num(sizes, posinf=0).max())

    def stiffness(self, push: float) -> float:
        """The curvature in the hardest collision that is at all common, under a force `push` on each particle."""
        total = 0.0
        if self.pair != 0:
            cores = self.pairs.cores(self.pair, COMMON / self.beta + push * self.pairs.reach[0] / 2)
            distances = np.maximum(self.pairs.inward(), np.minimum(cores, self.gap)[..., None])
            total += 2 * float(np.nan_to_num(abs(self.pairs.values(self.pair.diff(R, 2), distances)), posinf=0).max())
        if self.fluid.bonds:
            curvatures = self.bonds.values(self.bond.diff(R, 2), self.bonds.inward(self.bonds.reach[0]))
            total += 2 * np.bincount(self.contents.bonds.ravel()).max() * float(np.nanmax(abs(curvatures)))
        of_the_trap = sum(abs(evaluate(self.given.fix(self.external).diff(q, 2), self.typical)) for q in self.positions)
        return total + float(np.quantile(of_the_trap, 0.99))
