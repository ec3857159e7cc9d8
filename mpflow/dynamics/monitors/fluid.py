"""The temperature, the energy and the structure of a fluid, and its last configuration."""

from dataclasses import dataclass, replace

import numpy as np

from mpflow.dynamics.monitors import structure
from mpflow.dynamics.monitors.base import Monitors, Snapshots
from mpflow.dynamics.processes.base import Process
from mpflow.dynamics.step import State
from mpflow.dynamics.terms.fluid_energies import Energies
from mpflow.records.configuration import Configuration
from mpflow.symbolic import Array, evaluate


@dataclass(frozen=True)
class FluidMonitors(Monitors):
    """Watches a fluid. A driven one heats itself, so only one in equilibrium has a target for its temperature."""

    process: Process
    energies: Energies
    is_in_equilibrium: bool

    def read(self, state: State) -> dict[str, Array]:
        energy, pairs = structure.energy_and_pairs(self.energies, positions_in(self.energies, state))
        kinetic = float(np.mean(evaluate(self.process.kinetic_energy(), state)))
        found = {"temperature": np.array(2 / self.energies.dimension * kinetic)} if self.process.momenta else {}
        return found | {"energy": np.array(kinetic + energy), "pair_correlation": pairs}

    def targets(self) -> dict[str, float]:
        return {"temperature": 1 / self.process.beta} if self.process.momenta and self.is_in_equilibrium else {}

    def curve_axes(self) -> dict[str, Array]:
        return {"pair_correlation": structure.distances_of_the_bins(self.energies)}

    def final_checks(self, settled: State, last: State) -> dict[str, float]:
        """The longest `bond`, the crystalline `order`, and the share of particles that are `wandering`.

        The last two are left out in an external field, which may hold particles in their places by right.
        """
        energies, contents, checks = self.energies, self.energies.contents, {}
        points = positions_in(energies, last)
        if len(contents.bonds):
            checks["bond"] = float(contents.bond_lengths(points).max() / min(contents.box))
        if energies.pair == 0 or energies.external.free_symbols:
            return checks
        moves = points - positions_in(energies, settled)
        distances = np.linalg.norm(moves - moves.mean(axis=1, keepdims=True), axis=0)
        wandering = float(np.mean(distances > energies.gap / 2))
        return checks | {"order": structure.order_of(energies, points), "wandering": wandering}


@dataclass(frozen=True)
class FluidSnapshots(Snapshots):
    energies: Energies

    def snapshot(self, state: State) -> Array:
        return positions_in(self.energies, state)

    def configuration(self, snapshot: Array) -> Configuration:
        return replace(self.energies.contents, positions=snapshot)


def positions_in(energies: Energies, state: State) -> Array:
    """The points [axis, particle] of one replica."""
    return np.array([state[q] for q in energies.positions])
