"""The damped tangent: the mean of ∇f·v along the path, plus the sliding product for the part that damps v."""

from mpflow.dynamics.step import Step
from mpflow.dynamics.systems.base import Ability, Dynamics
from mpflow.dynamics.tangents import along_tangent, with_tangents
from mpflow.estimators.base import Record, Samples
from mpflow.estimators.readings import Summand
from mpflow.estimators.sliding import Sliding
from mpflow.records.series import Kind
from mpflow.registry import SCHEMES
from mpflow.symbolic import Expr


def _weight(dynamics: Dynamics, scheme: str, forcing: int) -> Expr:
    steering = dynamics.steering(forcing, dynamics.tuning.get("damping", 0))
    return SCHEMES[scheme].weight(dynamics.equations(driven=False), 1, steering)


class Tangent(Sliding):
    pattern = "tangent"
    is_damped = True

    def needs(self) -> tuple[Ability, ...]:
        return (Ability.TANGENT,)

    def extended(self, step: Step, dynamics: Dynamics, scheme: str) -> Step:
        weights = [_weight(dynamics, scheme, forcing) for forcing in range(len(dynamics.forcings))]
        return with_tangents(step, dynamics.step(scheme, driven=True), weights)

    def summands(self, dynamics: Dynamics, scheme: str, forcing: int, observable: int) -> tuple[Summand, ...]:
        f = dynamics.observables[observable]
        return Summand(_weight(dynamics, scheme, forcing), 0.0), Summand(along_tangent(f, f.free_symbols, forcing))

    def samples(self, record: Record) -> Samples:
        followed = record.summed[1][-1] / record.schedule.steps
        found = super().samples(record)
        return {kind: (x if kind is Kind.TAIL else x + followed, y) for kind, (x, y) in found.items()}

    def bias_order(self, scheme_order: int) -> int:
        return scheme_order


TANGENT = Tangent(1)
