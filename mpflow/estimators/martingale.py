"""The martingale product: (f̄ − c) z. Its variance stays bounded as the run grows; its bias falls as 1/time."""

import numpy as np

from mpflow.dynamics.systems.base import Dynamics
from mpflow.estimators.base import Estimator, Record, Samples
from mpflow.estimators.readings import Summand
from mpflow.records.schedule import Schedule
from mpflow.records.series import Kind
from mpflow.symbolic import Array


class MartingaleProduct(Estimator):
    pattern = "mp{}"
    needs_whole_run = True
    correlates_with = "weight"

    def summands(self, dynamics: Dynamics, scheme: str, forcing: int, observable: int) -> tuple[Summand, ...]:
        return (Summand(dynamics.weight(self.order, scheme, forcing)),)

    def samples(self, record: Record) -> Samples:
        times = record.schedule.times
        rows = record.schedule.at(times)
        weight = record.summed[0][rows]
        product = record.observed[rows] * weight
        product /= np.array(times)[:, None]
        return {Kind.VALUE: (product[-1:], weight[-1:]), Kind.IN_TIME: (product, weight)}

    def lag_weights(self, schedule: Schedule, lags: Array) -> Array:
        return np.asarray(1 - lags / schedule.steps)

    def last_lag(self, schedule: Schedule) -> int:
        return schedule.steps - 1


MARTINGALE_PRODUCTS = (MartingaleProduct(1), MartingaleProduct(2))
