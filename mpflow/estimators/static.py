"""The static covariance: where the forcing only changes a Gibbs measure, Lin(f) = −Cov(f, W), with no dynamics."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpflow.dynamics import capabilities
from mpflow.dynamics.model import Model
from mpflow.dynamics.refusal import granted
from mpflow.estimators.base import Estimator, Record, Samples
from mpflow.estimators.readings import Summand
from mpflow.records.series import Kind


class Static(Estimator):
    """Averages f W and W over the run, for the change W of βH that the forcing makes."""

    needs_the_motion, is_linear = False, True

    def needs(self, model: Model) -> Sequence[Any]:
        return [capabilities.energy_changes(model)]

    def summands(self, model: Model, scheme: str, forcing: int, observable: int) -> tuple[Summand, ...]:
        change = granted(capabilities.energy_changes(model))[forcing]
        return Summand(model.responses.observables[observable] * change), Summand(change)

    def samples(self, record: Record) -> Samples:
        times = record.schedule.times
        x, y = (-sums[record.schedule.at(times)] / np.array(times)[:, None] for sums in record.summed)
        return {Kind.VALUE: (x[-1:], y[-1:]), Kind.IN_TIME: (x, y)}

    def bias_order(self, scheme_order: int) -> int:
        return scheme_order
