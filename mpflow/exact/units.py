"""A problem in units of its own size, since the solvers' grids and tolerances are made for numbers near 1."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mpflow.dynamics.landscape.lengths import unit_of
from mpflow.dynamics.step import State
from mpflow.exact.problem import Problem
from mpflow.symbolic import Array, Expr, evaluate, number


@dataclass(frozen=True)
class Units:
    """What the rescaled `problem`'s times, means [observable] and responses [forcing, observable] are multiples of."""

    problem: Problem
    time: float
    means: Array
    responses: Array


def in_own_units(problem: Problem, typical: State) -> Units:
    """Rescale a problem by powers of ten. Ordinary sizes are left as they are."""
    spreads = [period or float(typical[q].std()) for q, period in zip(problem.q, problem.periods, strict=True)]
    length, energy, mass = map(unit_of, (float(np.median(spreads)), 1 / problem.beta, float(problem.mass.max())))
    time, momentum = length * math.sqrt(mass / energy), math.sqrt(mass * energy)
    stretched = {q: number(length) * q for q in problem.q} | {p: number(momentum) * p for p in problem.p}

    def rescaled(expression: Expr, unit: float) -> Expr:
        return expression.xreplace(stretched) / number(unit)

    def size(*parts: Expr) -> float:
        return max(float(np.nanmean(abs(evaluate(part, typical)))) for part in parts)

    pushes = np.array([unit_of(size(*forcing) * length / energy) for forcing in problem.forcings])
    means = np.array([unit_of(size(f)) for f in problem.observables])
    own = replace(
        problem,
        potential=rescaled(problem.potential, energy),
        periods=tuple(period and period / length for period in problem.periods),
        beta=problem.beta * energy,
        gamma=problem.gamma * time / mass,
        mass=problem.mass / mass,
        forcings=[
            [rescaled(part, unit * energy / length) for part in forcing]
            for forcing, unit in zip(problem.forcings, pushes, strict=True)
        ],
        observables=list(map(rescaled, problem.observables, means)),
    )
    return Units(own, time, means, np.outer(pushes, means))
