"""The damped tangent: the mean of ∇f·v along the path, plus the sliding product for the part that damps v."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from mpflow.dynamics import capabilities
from mpflow.dynamics.model import Model
from mpflow.dynamics.refusal import granted
from mpflow.dynamics.step import Step
from mpflow.dynamics.transforms.tangents import tangents_of, variables_of, with_tangents
from mpflow.estimators.base import Record, Samples
from mpflow.estimators.readings import Summand
from mpflow.estimators.sliding import Sliding
from mpflow.records.series import Kind
from mpflow.symbolic import Symbol


@lru_cache(64)
def _variables(model: Model, scheme: str) -> list[Symbol]:
    return variables_of(model.step(scheme))


class Tangent(Sliding):
    """Carries the derivative v of the path in η along with the path itself."""

    is_damped = True

    def needs(self, model: Model) -> Sequence[Any]:
        return [capabilities.differentiable_forcings(model)]

    def extended(self, step: Step, model: Model, scheme: str) -> Step:
        forcings = granted(capabilities.differentiable_forcings(model))
        weights = [capabilities.steering_weight(model, scheme, forcing) for forcing in range(len(forcings))]
        return with_tangents(model.space, step, model.step(scheme, forcings), weights)

    def summands(self, model: Model, scheme: str, forcing: int, observable: int) -> tuple[Summand, ...]:
        weight = model.space.total(capabilities.steering_weight(model, scheme, forcing))
        tangents = tangents_of(_variables(model, scheme), forcing)
        return Summand(weight, 0.0), Summand(model.space.along(model.responses.observables[observable], tangents))

    def samples(self, record: Record) -> Samples:
        followed = record.summed[1][-1] / record.schedule.steps
        found = super().samples(record)
        return {kind: (x if kind is Kind.TAIL else x + followed, y) for kind, (x, y) in found.items()}

    def bias_order(self, scheme_order: int) -> int:
        return scheme_order
