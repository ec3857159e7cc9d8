"""The temperature and the energy of a chain."""

from dataclasses import dataclass

import numpy as np

from mpflow.dynamics.monitors.base import Monitors
from mpflow.dynamics.processes.base import Process
from mpflow.dynamics.sampling.chains import ChainSampler
from mpflow.dynamics.step import State
from mpflow.symbolic import Array, evaluate


@dataclass(frozen=True)
class ChainMonitors(Monitors):
    """Watches the kinetic temperature of a chain, and its energy for each site."""

    process: Process
    sampler: ChainSampler

    def read(self, state: State) -> dict[str, Array]:
        q, kinetic = state[self.process.space.positions[0]], evaluate(self.process.kinetic_energy(), state).mean()
        energy = kinetic + self.sampler.site_energies(q, q, bond_share=0.5).mean()
        return {"temperature": np.array(2 * kinetic), "energy": np.array(energy)}

    def targets(self) -> dict[str, float]:
        return {"temperature": 1 / self.process.beta}

    def curve_axes(self) -> dict[str, Array]:
        return {}

    def final_checks(self, settled: State, last: State) -> dict[str, float]:
        return {}
