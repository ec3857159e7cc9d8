"""A fluid of identical particles in a periodic cube, with its mobility and shear viscosity."""

import math
from itertools import permutations, product

import numpy as np
import sympy as sp

from mpflow.dynamics.equations import LangevinEquations
from mpflow.dynamics.smoothness import jumps
from mpflow.dynamics.step import Draws, State
from mpflow.dynamics.systems.base import Derived, Response
from mpflow.dynamics.systems.particles import DISTANCE_SQUARED, PairForce, Particles
from mpflow.errors import StudyError
from mpflow.study import Study
from mpflow.study.schema import equations_of
from mpflow.symbolic import Array, Expr, Symbol, evaluate, internal, number

R = sp.Symbol("r")
TAGGED = internal("tagged")  # 1 on the particle that nemd pushes
_BASES: tuple[list[tuple[float, float, float]], ...] = (  # simple, body-centred and face-centred cubic
    [(0, 0, 0)],
    [(0, 0, 0), (0.5, 0.5, 0.5)],
    [(0, 0, 0), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)],
)
_MONITORED = 500  # particles around which the energy and g(r) are measured
_BINS = 80
_PILOT_PARTICLES = 500
_BINS_FOR_EACH_GAP, _MOST_BINS = 4, 256  # along a side, for the structure factor
_FLUID_PEAK = 30  # S(k) of a dense liquid peaks near 3, and the highest of one snapshot's values is ten times that


class Fluid(Particles):
    name, measures = "fluid", ("mobility", "viscosity")
    keys = frozenset({"fluid", "beta", "gamma", "mass"})

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        assert study.system.fluid
        self.fluid = study.system.fluid
        self.count = self.fluid.particles
        self.box = (self.count / self.fluid.density) ** (1 / 3)
        self.use_mechanics(3)
        self.forces = dict.fromkeys(self.mechanics.force, sp.S.Zero)
        self.lattice, self.spacing = _lattice(self.count, self.box)
        self.pair = sp.S.Zero
        if (pair := equations_of(study).system["pair"]).has(R):
            self._define_pair_force(pair)
        self.reach = min(self.box / 2, max(4 * self.fluid.density ** (-1 / 3), self.fluid.cutoff or 0))
        if study.measure == "mobility":
            self._define_mobility()
        else:
            self._define_viscosity()
        self.offsets = [0.0] * len(self.observables)

    def _define_pair_force(self, pair: Expr) -> None:
        cutoff, key = self.fluid.cutoff, ("system", "fluid")
        if cutoff is None:
            raise StudyError("is required with a pair potential; 2.5 is usual for Lennard-Jones", (*key, "cutoff"))
        if 2 * cutoff > self.box:
            fewest = math.ceil(self.fluid.density * (2 * cutoff) ** 3)
            problem = f"the box (side {self.box:.4g}) is smaller than twice the cutoff"
            raise StudyError(f"{problem}; use at least {fewest} particles, or a shorter cutoff", (*key, "cutoff"))
        distances = {R: np.linspace(min(self.spacing, cutoff) * 0.9, cutoff, 1000)}
        if not np.isfinite(evaluate(pair.diff(R), distances)).all() or jumps(pair, distances):
            raise StudyError("must be finite and continuous up to the cutoff", (*key, "pair"))
        value, slope = (number(float(evaluate(part, {R: cutoff}))) for part in (pair, pair.diff(R)))
        self.pair = pair - {"none": 0, "energy": value, "force": value + slope * (R - cutoff)}[self.fluid.shift]
        # Term by term, so that even powers of r need no square root.
        root = sp.sqrt(DISTANCE_SQUARED)
        strength = sp.Add(*((-term / R).xreplace({R: root}) for term in sp.Add.make_args(self.pair.diff(R))))
        self.pair_force = PairForce(strength, cutoff, self.box)

    def _define_mobility(self) -> None:
        """One weight for each particle and direction: a weight for the whole fluid would grow noisy with its size."""
        self.collective = False
        self.forcings = [tuple(map(number, unit)) for unit in np.eye(3)]
        self.observables = list(self.mechanics.velocity)
        self.responses = [Response("F", "mobility", tuple((axis, axis) for axis in range(3)))]

    def _define_viscosity(self) -> None:
        """The transverse force in each of 6 orientations and 2 phases."""
        wave, gamma = 2 * math.pi / self.box, self.study.system.gamma
        self.forcings, self.observables = [], []
        for (along, across), phase in product(permutations(range(3), 2), (sp.sin, sp.cos)):
            profile = phase(wave * self.mechanics.q[across])
            self.forcings.append(tuple(profile if axis == along else sp.S.Zero for axis in range(3)))
            self.observables.append(self.mechanics.velocity[along] * profile / self.count)
        self.responses = [Response("F", "U", tuple((index, index) for index in range(len(self.forcings))))]
        scale = self.fluid.density / wave**2
        self.derived = (Derived("viscosity", lambda u: scale * (0.5 / u - gamma), lambda u: -0.5 * scale / u**2),)

    def equations(self, driven: bool) -> LangevinEquations:
        # nemd drives one forcing. Pushing every particle would only measure the centre of mass: 1/γ.
        pushed = [component * (1 if self.collective else TAGGED) for component in self.forcings[0]]
        return LangevinEquations(self.mechanics, self.forces, [pushed] if driven else ())

    def start(self, draws: Draws) -> dict[Symbol, Array]:
        # With nothing to keep them apart, particles start anywhere; a lattice would bias the viscosity's profile.
        points = self.lattice if self.pair_force else [self.box * draws.uniform(2 * axis + 1) for axis in range(3)]
        state = dict(zip(self.mechanics.q, points, strict=True)) | self.mechanics.momenta(draws)
        return state | {TAGGED: (np.arange(self.count) == 0).astype(float)}

    def safe_timestep(self) -> float:
        """From the stiffness of the hardest collision that is at all common."""
        system, frequency = self.study.system, 0.0
        if self.pair_force:
            distances = np.linspace(self.pair_force.cutoff, 0, 2000, endpoint=False)
            energies = system.beta * evaluate(self.pair, {R: distances})
            reached = (np.maximum.accumulate(energies) < 10 + energies.min()) | (distances > 0.9 * self.spacing)
            frequency = math.sqrt(2 * abs(evaluate(self.pair.diff(R, 2), {R: distances[reached]})).max() / system.mass)
        return 0.6 / max(frequency, 3 * self.friction_rate)

    def pilot_study(self) -> Study:
        """A particle's own correlations hardly depend on the size of the box. A shear wave's do."""
        fewest = max(_PILOT_PARTICLES, math.ceil(self.fluid.density * (2 * (self.fluid.cutoff or 0)) ** 3) + 1)
        if self.collective or self.count <= fewest:
            return self.study
        system = self.study.to_dict()["system"]
        return self.study.replace(system=system | {"fluid": system["fluid"] | {"particles": fewest}})

    def monitor(self, state: State) -> dict[str, Array]:
        from scipy.spatial import KDTree

        points = np.stack([state[q] for q in self.mechanics.q], axis=1) % self.box % self.box
        centres = points[:: math.ceil(self.count / _MONITORED)]
        found = KDTree(centres, boxsize=self.box).sparse_distance_matrix(
            KDTree(points, boxsize=self.box), self.reach, output_type="ndarray"
        )
        distances = np.sort(found["v"][found["v"] > 0])
        counts, edges = np.histogram(distances, _BINS, (0, self.reach))
        ideal = 4 / 3 * math.pi * np.diff(edges**3) * (self.count - 1) / self.box**3 * len(centres)
        potential = evaluate(self.pair, {R: distances[distances < (self.fluid.cutoff or 0)]}).sum() / (2 * len(centres))
        kinetic = self.kinetic_energy(state)
        return {
            "temperature": np.array(2 / 3 * kinetic),
            "energy": kinetic + potential,
            "pair_correlation": counts / ideal,
        }

    def final_checks(self, settled: State, last: State) -> dict[str, float]:
        """`order` is the highest peak of S(k)/N beyond a fluid's. `wandering` is the share that left its place."""
        if not self.pair_force:
            return {}
        gap = self.fluid.density ** (-1 / 3)
        moves = np.array([last[q] - settled[q] for q in self.mechanics.q])
        distances = np.linalg.norm(moves - moves.mean(axis=1, keepdims=True), axis=0)
        bins = min(round(_BINS_FOR_EACH_GAP * self.box / gap), _MOST_BINS)
        points = [last[q] % self.box for q in self.mechanics.q]
        peaks = abs(np.fft.rfftn(np.histogramdd(points, bins, [(0, self.box)] * 3)[0])) ** 2 / self.count
        waves = np.meshgrid(
            *(np.fft.fftfreq(bins, self.box / bins) for _ in range(2)),
            np.fft.rfftfreq(bins, self.box / bins),
            indexing="ij",
            sparse=True,
        )
        bragg = sum(wave**2 for wave in waves) > (0.7 / gap) ** 2  # longer waves show droplets, and no lattice
        order = max(peaks[bragg].max(initial=0) - _FLUID_PEAK, 0) / self.count
        return {"order": float(order), "wandering": float(np.mean(distances > gap / 2))}

    def curve_axes(self) -> dict[str, Array]:
        return {"pair_correlation": (np.arange(_BINS) + 0.5) * self.reach / _BINS}


def _lattice(count: int, box: float) -> tuple[Array, float]:
    """Points [axis, particle] on the cubic lattice that keeps them furthest apart, and that distance."""

    def cells(basis: list[tuple[float, float, float]]) -> int:
        return math.ceil((count / len(basis)) ** (1 / 3) - 1e-9)

    gaps = [gap * box / cells(basis) for gap, basis in zip((1, 0.75**0.5, 0.5**0.5), _BASES, strict=True)]
    basis = _BASES[int(np.argmax(gaps))]
    corners = np.indices((cells(basis),) * 3).reshape(3, -1, 1)
    sites = (corners + np.array(basis).T[:, None, :] + 0.25).reshape(3, -1) * (box / cells(basis))
    return sites[:, np.arange(count) * sites.shape[1] // count], max(gaps)  # vacancies are spread evenly
