"""Fourier grids for positions: over a period, or over a box that holds the Gibbs measure."""

import numpy as np

from mpflow.dynamics.sampling.gibbs import support
from mpflow.exact.problem import OutOfReach, Problem
from mpflow.symbolic import Array, evaluate, symbols_in


def position_grid(problem: Problem, axis: int, points: int, depth: float) -> tuple[Array, float]:
    """The points of one axis, and its length. A box ends where βV is `depth` above its least."""
    q, period = problem.q[axis], problem.periods[axis]
    if q not in symbols_in([problem.potential, *problem.observables, *(part for f in problem.forcings for part in f)]):
        return np.zeros(1), 1.0
    interval = (0.0, period) if period else support(lambda x: problem.beta * evaluate(problem.potential, {q: x}), depth)
    if interval is None:
        raise OutOfReach(f"{q} is neither confined nor periodic (if it is periodic, set system.period)")
    return np.linspace(*interval, points, endpoint=False), interval[1] - interval[0]


def finite(values: Array) -> Array:
    """The values themselves. One that is not finite puts the problem out of reach."""
    if not np.isfinite(values).all():
        raise OutOfReach("an expression is singular on the grid")
    return values
