"""A fluid's energies as a study gives them, checked, with the distances at which its particles meet."""

import math
from itertools import combinations_with_replacement

import numpy as np
import sympy as sp

from mpflow.dynamics.landscape.smoothness import is_discontinuous
from mpflow.dynamics.spaces.particles import images_in_the_box
from mpflow.dynamics.spaces.partner_sums import Interaction, PartnerSum
from mpflow.dynamics.spaces.species import SPECIES, by_species
from mpflow.dynamics.step import State
from mpflow.dynamics.tabulated import gaps_met
from mpflow.errors import StudyError
from mpflow.study import Study
from mpflow.study.fluid_equations import R, is_species
from mpflow.study.schema import equations_of
from mpflow.symbolic import Array, Expr, Symbol, Where, coordinates, evaluate

KEY = ("system", "fluid")
COMMON = 10  # kT: the hardest collision, or the longest stretch, that is at all common
_SAMPLES = 4096


class Energies:
    """The formulas of a fluid's terms, and the sums over partners that they are evaluated by.

    `pair`, `bond` and `external` may hold the parameters that are varied. `pair` is continuous at the cutoff.
    `gap` is the distance between neighbours in a simple lattice of the same density.
    """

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

    @property
    def has_partners(self) -> bool:
        """Whether the particles feel each other, through pairs or bonds."""
        return self.pair != 0 or bool(self.fluid.bonds)

    def of_a_particle(self, expression: Expr) -> Expr:
        """A user's expression in the symbols of the state. It sees the image that lies in the box."""
        indicators = {
            is_species(s): by_species(np.eye(self.species, dtype=int)[s].tolist()) for s in range(self.species)
        }
        return sp.sympify(expression.xreplace(images_in_the_box(self.positions, self.contents.box) | indicators))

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
        if not is_finite or is_discontinuous(self.given.fix(pair), known | {R: distances.ravel()[::7]}, [R]):
            raise StudyError("must be finite and continuous up to the cutoff", (*KEY, "pair"))
        if self.pairs.values(gaps_met(pair), cutoffs[..., None] * (1 - 1e-9)).any():
            raise StudyError("lies beyond the end of the table in `pair`; shorten it, or extend the table", key)
        value, slope = (part.xreplace({R: cutoff}) for part in (pair, pair.diff(R)))
        self.pair = pair - value - (slope * (R - cutoff) if self.fluid.shift == "force" else 0)
        self.reported_pair = pair if self.fluid.shift == "none" else self.pair

    def _define_bond(self) -> None:
        """Check the bonds, and find `stretches`: equally likely lengths of one, with the pair energy of its ends."""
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
        if is_discontinuous(self.given.fix(self.bond), {R: self.stretches}):
            raise StudyError("has a jump, where it has no force; make it continuous", key)
        if self.fluid.start and (longest := self.contents.bond_lengths(self.contents.positions).max()) > 1.5 * met[-1]:
            problem = f"has a bond of length {longest:.4g}, and the `bonds` hardly stretch beyond {met[-1]:.3g}"
            raise StudyError(
                f"{problem}; check the file's units, its bonds, and that none is longer than half the box",
                (*KEY, "start"),
            )

    def in_the_field(self, points: Array, species: Array) -> Array:
        """The external energy in kT, for points [axis, particle]."""
        state = dict(zip(self.positions, points, strict=True)) | {SPECIES: species}
        energies = self.beta * evaluate(self.given.fix(self.external), state)
        return np.nan_to_num(np.broadcast_to(energies, species.shape), nan=np.inf, posinf=np.inf)

    def moves_the_cutoff(self, parameter: Symbol) -> bool:
        return self.pair != 0 and bool(self.pairs.values(self.pairs.slope(self.cutoff, parameter)).any())

    def is_zero_at_the_cutoff(self, function: Expr) -> bool:
        sizes = abs(self.pairs.values(function, self.pairs.inward(self.pairs.reach[0])))
        return bool(sizes[..., 0].max() <= 1e-9 * np.nan_to_num(sizes, posinf=0).max())

    def jumps(self, interaction: Interaction, one: PartnerSum) -> bool:
        """Whether a sum over partners jumps as a particle moves: at the cutoff, or at a distance inside it."""
        if interaction is self.pairs and not self.is_zero_at_the_cutoff(one.formula):
            return True
        distances = interaction.inward(interaction.reach[0])
        for first, second in combinations_with_replacement(range(interaction.species), 2):
            within = sp.Integer(1) if interaction.cutoffs is None else interaction.cutoffs[first, second] - R
            formula = Where(within, interaction.at_species(one.formula, first, second), 0)
            if is_discontinuous(formula, {R: distances[first, second]}):
                return True
        return False

    def stiffness(self, push: float, typical: State) -> float:
        """The curvature in the hardest collision that is at all common, under a force `push` on each particle."""
        total = 0.0
        if self.pair != 0:
            cores = self.pairs.cores(self.pair, COMMON / self.beta + push * self.pairs.reach[0] / 2)
            distances = np.maximum(self.pairs.inward(), np.minimum(cores, self.gap)[..., None])
            total += 2 * float(np.nan_to_num(abs(self.pairs.values(self.pair.diff(R, 2), distances)), posinf=0).max())
        if self.fluid.bonds:
            curvatures = self.bonds.values(self.bond.diff(R, 2), self.bonds.inward(self.bonds.reach[0]))
            total += 2 * np.bincount(self.contents.bonds.ravel()).max() * float(np.nanmax(abs(curvatures)))
        of_the_trap = sum(abs(evaluate(self.given.fix(self.external).diff(q, 2), typical)) for q in self.positions)
        return total + float(np.quantile(of_the_trap, 0.99))
