"""What systems of many particles share. Their expressions are those of one particle, applied to each."""

import math
from dataclasses import dataclass

from mpflow.dynamics.ensembles import FewReplicas
from mpflow.dynamics.step import State
from mpflow.dynamics.systems.langevin import InertialSystem
from mpflow.study import Study
from mpflow.symbolic import Expr, Symbol, internal

# r², as the symbol in which a pair force is written.
DISTANCE_SQUARED = internal("r2")

_SETTLING_TIMES = 20  # of m/γ each, for the bath to melt the start
_SWEEP_NANOSECONDS, _PAIR_NANOSECONDS = 60, 4
_SPHERE = round(4 * math.pi / 3, 2)


@dataclass(frozen=True)
class PairForce:
    """Particle j pushes particle i with `strength` × (qᵢ − qⱼ) inside the cutoff, in a periodic cube."""

    strength: Expr
    cutoff: float
    box: float


class Particles(InertialSystem):
    ensemble = FewReplicas()
    has_monitors = keeps_unread_coordinates = True

    count: int
    # True: forcings and observables are sums over the particles. False: each particle has its own.
    collective: bool = True
    bath_sites: tuple[int, ...] | None = None  # where friction, noise and forcing act; None: everywhere
    pair_force: PairForce | None = None

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.shifts: dict[Symbol, tuple[Symbol, int]] = {}  # symbols that stand for a neighbouring site's value
        self.settling_time = _SETTLING_TIMES * study.system.mass / study.system.gamma

    def step_cost(self, lane_cost: float) -> float:
        pair = self.pair_force
        neighbours = _SPHERE * (pair.cutoff / pair.box) ** 3 * self.count if pair else 0
        return _SWEEP_NANOSECONDS + self.count * (lane_cost + _PAIR_NANOSECONDS * neighbours)

    def linear_strength(self, forcing: int, time: float) -> float:
        return self.mechanics.sigma / math.sqrt(time)  # a unit force on a particle

    def monitor_targets(self) -> dict[str, float]:
        return {"temperature": 1 / self.study.system.beta}

    def kinetic_energy(self, state: State) -> float:
        """Per particle."""
        return sum(float((state[p] ** 2).mean()) for p in self.mechanics.p) / (2 * self.study.system.mass)
