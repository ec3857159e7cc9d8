"""Short runs that find a stable timestep and the time over which correlations last (docs/estimators.md).

They have their own noise, and depend on neither the study's schemes, timesteps nor replicas, so a top-up
keeps the same choices. They go through the store like any batch, so a resume finds them there.
"""

import math
from dataclasses import dataclass

import numpy as np

from mpflow.analysis.significance import beyond_noise
from mpflow.batches.sizing import sized
from mpflow.batches.wiring import wire
from mpflow.dynamics import build, physics_of
from mpflow.errors import MpflowError
from mpflow.estimators.sliding import AUTOCORRELATION
from mpflow.planning.grid import Grid, default_estimator
from mpflow.records.cell import Cell
from mpflow.records.moments import estimate_from
from mpflow.records.plan import PlannedCell, Sampled, Sampler, Target
from mpflow.records.schedule import Schedule
from mpflow.records.series import Kind, Series
from mpflow.registry import ESTIMATORS
from mpflow.symbolic import Array

STAGE_SECONDS = 0.15
_DECAY = 1e-4  # the share of the integral that may lie beyond the window
_FALSE_ALARMS = 1e-3  # in one stage; one costs a longer window, and no bias
_MOST_HALVINGS = 8


def round_timestep(timestep: float) -> float:
    """Down to a number whose quarters are short decimals."""
    decade = math.floor(math.log10(timestep))
    leading = max(digits for digits in (1, 1.2, 1.6, 2, 2.4, 3.2, 4, 6, 8) if digits <= timestep / 10.0**decade * 1.001)
    return float(f"{leading}e{decade}")


def round_time(time: float) -> float:
    return float(f"{time:.2g}")


@dataclass(frozen=True)
class Relaxation:
    window: float
    levelled: bool  # False: correlations still stood at the longest window that was tried


class Pilot:
    def __init__(self, grid: Grid, sample: Sampler) -> None:
        study = grid.dynamics.pilot_study()
        self.physics, self.seed, self.sample = physics_of(study), study.seed, sample
        self.dynamics = dynamics = build(self.physics)
        self.scheme, self.timestep = dynamics.default_scheme, round_timestep(dynamics.safe_timestep())
        response = default_estimator(dynamics, self.scheme)
        # f's own correlation shows a slow mode far more clearly than its response does.
        self.estimators = (AUTOCORRELATION.name, response)[: 1 if ESTIMATORS[response].refusal(dynamics) else 2]

    def time_worth(self, seconds: float) -> float:
        """The time that one replica covers in that much work."""
        return seconds * 1e9 / wire(self.physics, self.scheme, self.estimators).step_cost() * self.timestep

    def _stage(self, window: float, seconds: float, longest_time: float) -> PlannedCell:
        ensemble = self.dynamics.ensemble
        time = min(ensemble.pilot_time(window, self.time_worth(seconds)), max(longest_time, 4 * window))
        burn_in = max(window, self.dynamics.settling_time)
        schedule = Schedule.from_times(self.timestep, burn_in, time, window, ensemble.most_segments)
        cell = sized(Cell(self.physics, self.scheme, self.estimators, schedule, self.seed, purpose="pilot"))
        most = int(16384 * seconds / STAGE_SECONDS)
        return PlannedCell(cell, Target(ensemble.pilot_replicas(int(seconds / cell.seconds), most)))

    def look(self, window: float, seconds: float = STAGE_SECONDS, longest_time: float = math.inf) -> Sampled:
        """The running integrals up to twice the window, at a timestep that is halved until it is stable."""
        for _ in range(_MOST_HALVINGS):
            (found,) = self.sample([self._stage(window, seconds, longest_time)], "pilot")
            if found.replicas:
                return found
            self.timestep /= 2
        raise MpflowError(
            f"the pilot run diverged with {self.scheme} at every timestep down to {2 * self.timestep:g}; "
            "check that the `system` has a steady state, and stays inside the domain of its expressions"
        )

    def evidence(self, window: float, seconds: float, longest_time: float) -> Sampled:
        return self.look(window, max(seconds, STAGE_SECONDS), longest_time)

    def relaxation(self, longest: float) -> Relaxation:
        """Lengthens the window until nothing calls for more, and then looks three times as far."""
        window = round_time(16 * self.timestep)
        while window <= longest and self._affordable(window):
            last_signal, wanted = _read(self.look(window))
            if wanted <= 1.15 * window:
                last_signal, wanted = _read(self.look(3 * window))
                if last_signal < 0.75 * window:
                    return Relaxation(window, levelled=True)
            window = round_time(min(max(wanted, 1.25 * window), 4 * window))
        return Relaxation(min(window, longest), levelled=False)

    def _affordable(self, window: float) -> bool:
        stage = self._stage(window, STAGE_SECONDS, math.inf)
        return stage.target.replicas * stage.cell.seconds < self.dynamics.ensemble.pilot_patience


def _read(stage: Sampled) -> tuple[float, float]:
    """The last lag at which any integral still moves, and the window that would leave out only `_DECAY` of each."""
    block = stage.cell.schedule.block * stage.cell.schedule.timestep
    readings = [(0.0, 0.0)]
    for name in stage.cell.estimators:
        integral, tail = (estimate_from(stage.sums[Series(kind, name)]) for kind in (Kind.INTEGRAL, Kind.TAIL))
        tests = tail.value.size * len(stage.cell.estimators)
        moving = beyond_noise(tail, abs(integral.value).max(axis=1, keepdims=True), tests, _FALSE_ALARMS)
        for row in np.flatnonzero(moving.any(axis=1)):
            count = np.flatnonzero(moving[row])[-1] + 1
            # The whole integral is what remains at time 0; the taper puts each lag at the middle of its block.
            times = np.append(0, (np.arange(count) + 0.5) * block)
            remaining = abs(np.append(integral.value[row, -1], tail.value[row, :count]))
            readings.append((times[-1], _extrapolated(times, remaining)))
    last_signal, wanted = np.max(readings, axis=0)
    return float(last_signal), float(wanted)


def _extrapolated(times: Array, remaining: Array) -> float:
    """Continues the decay at the slower of two rates: the overall one, which an oscillation cannot fool,
    and the latest one, which a fast start cannot.
    """
    last, peak = remaining[-1], remaining.max()
    earlier = np.flatnonzero(remaining >= 2 * last)
    if not len(earlier):
        return float(6 * times[-1])
    overall = times[-1] / math.log(peak / last)
    latest = (times[-1] - times[earlier[-1]]) / math.log(remaining[earlier[-1]] / last)
    further = max(overall, latest) * math.log(last / (_DECAY * peak))
    return float(times[-1] + np.clip(further, times[-1], 5 * times[-1]))
