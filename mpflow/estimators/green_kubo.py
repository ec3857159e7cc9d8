"""Green-Kubo from one origin: h Σₙ (f(yⁿ) − c) φ(y⁰). Its variance grows with the window."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpflow.dynamics import capabilities
from mpflow.dynamics.model import Model
from mpflow.dynamics.refusal import granted
from mpflow.estimators.base import Estimator, Record, Samples
from mpflow.records.schedule import Schedule
from mpflow.records.series import Kind
from mpflow.symbolic import Array, Expr


def origin_share(order: int) -> float:
    """The weight of lag 0: the rectangle rule, or the trapezoid rule."""
    return 1.0 if order == 1 else 0.5


class GreenKubo(Estimator):
    """Correlates f over the window with the conjugate response at the start of the run."""

    uses_window = True
    correlates_with = "conjugate"

    def needs(self, model: Model) -> Sequence[Any]:
        return [capabilities.conjugates(model)]

    def at_start(self, model: Model, forcing: int) -> Expr:
        return granted(capabilities.conjugates(model))[forcing]

    def samples(self, record: Record) -> Samples:
        assert record.at_start is not None
        schedule, left_out = record.schedule, 1 - origin_share(self.order)
        ends = (schedule.window, *schedule.times)
        conjugate = schedule.timestep * record.at_start
        x = (record.observed[schedule.at(ends)] - left_out * record.observed[0]) * conjugate
        y = (np.array(ends)[:, None] - left_out) * conjugate
        return {Kind.VALUE: (x[:1], y[:1]), Kind.IN_TIME: (x[1:], y[1:])}

    def lag_weights(self, schedule: Schedule, lags: Array) -> Array:
        return np.where(lags == 0, origin_share(self.order), 1.0)

    def last_lag(self, schedule: Schedule) -> int:
        return schedule.window - 1
