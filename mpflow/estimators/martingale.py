"""The martingale product: (f̄ − c) z. Its variance stays bounded as the run grows; its bias falls as 1/time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpflow.dynamics import capabilities
from mpflow.dynamics.model import Model
from mpflow.estimators.base import Estimator, Record, Samples
from mpflow.estimators.readings import Summand
from mpflow.records.schedule import Schedule
from mpflow.records.series import Kind
from mpflow.symbolic import Array


class MartingaleProduct(Estimator):
    """Multiplies the time average of f by the Girsanov weight z of the whole run."""

    needs_whole_run = True
    correlates_with = "weight"

    def needs(self, model: Model) -> Sequence[Any]:
        return [capabilities.weighted_vectors(model, self.order)]

    def summands(self, model: Model, scheme: str, forcing: int, observable: int) -> tuple[Summand, ...]:
        return (Summand(capabilities.weight(model, self.order, scheme, forcing)),)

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
