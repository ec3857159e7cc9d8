"""The static covariance: where the forcing only changes a Gibbs measure, Lin(f) = −Cov(f, W), with no dynamics."""

import numpy as np

from mpflow.dynamics.systems.base import Ability, Dynamics
from mpflow.estimators.base import Estimator, Record, Samples
from mpflow.estimators.readings import Summand
from mpflow.records.series import Kind


class Static(Estimator):
    pattern = "static"
    needs_the_motion, is_linear = False, True

    def needs(self) -> tuple[Ability, ...]:
        return (Ability.GIBBS_CHANGE,)

    def summands(self, dynamics: Dynamics, scheme: str, forcing: int, observable: int) -> tuple[Summand, ...]:
        change = dynamics.energy_change(forcing)
        return Summand(dynamics.observables[observable] * change), Summand(change)

    def samples(self, record: Record) -> Samples:
        times = record.schedule.times
        x, y = (-sums[record.schedule.at(times)] / np.array(times)[:, None] for sums in record.summed)
        return {Kind.VALUE: (x[-1:], y[-1:]), Kind.IN_TIME: (x, y)}

    def bias_order(self, scheme_order: int) -> int:
        return scheme_order


STATIC = Static(1)
