"""A line of sites. Its expressions are those of one site, applied to each, and what is read is their sum."""

from mpflow.dynamics.ensembles import FewReplicas
from mpflow.dynamics.step import State
from mpflow.dynamics.systems.langevin import InertialSystem
from mpflow.study import Study
from mpflow.symbolic import Symbol

_SETTLING_TIMES = 20  # of m/γ each
_SWEEP_NANOSECONDS = 60


class Particles(InertialSystem):
    ensemble = FewReplicas()
    has_monitors = keeps_unread_coordinates = True

    count: int
    bath_sites: tuple[int, ...]  # where friction, noise and forcing act

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.shifts: dict[Symbol, tuple[Symbol, int]] = {}  # symbols that stand for a neighbouring site's value
        self.settling_time = _SETTLING_TIMES * study.system.mass / study.system.gamma

    def step_cost(self, lane_cost: float) -> float:
        return _SWEEP_NANOSECONDS + self.count * lane_cost

    def monitor_targets(self) -> dict[str, float]:
        return {"temperature": 1 / self.study.system.beta}

    def kinetic_energy(self, state: State) -> float:
        """Per particle."""
        return sum(float((state[p] ** 2).mean()) for p in self.mechanics.p) / (2 * self.study.system.mass)
