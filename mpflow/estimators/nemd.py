"""The finite difference (f̄ at +η − f̄ at −η) / 2η, with both signs driven by the same noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpflow.dynamics import capabilities
from mpflow.dynamics.model import Model
from mpflow.estimators.base import Estimator, Record, Samples
from mpflow.records.series import Kind


class Nemd(Estimator):
    """Non-equilibrium dynamics. Further copies at ±2η measure its nonlinear bias."""

    drives, is_linear = (1, -1, 2, -2), True

    def needs(self, model: Model) -> Sequence[Any]:
        return [capabilities.driving(model)]

    def samples(self, record: Record) -> Samples:
        assert record.driven
        driven, times = record.driven, record.schedule.times
        weak, strong = (
            (driven[eta] - driven[-eta])[record.schedule.at(times)] / (2 * eta * np.array(times)[:, None])
            for eta in sorted(eta for eta in driven if eta > 0)
        )
        # The bias is of order η², so at 2η it is four times as large.
        bias = (strong - weak)[-1:] / 3
        return {Kind.VALUE: (weak[-1:], None), Kind.IN_TIME: (weak, None), Kind.NONLINEAR: (bias, None)}

    def bias_order(self, scheme_order: int) -> int:
        return scheme_order
