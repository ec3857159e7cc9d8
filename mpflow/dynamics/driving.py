"""A potential and a steady force, as an energy that has a Gibbs measure and a force that drives a current."""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp

from mpflow.dynamics.work import work_from_the_origin
from mpflow.symbolic import Expr, Symbol, evaluate, gradient

_STEADY = 1e-3  # of its size, within which the fall over a period is the same everywhere
_ROUNDING = 1e-12


def absorbed(potential: Expr, force: Sequence[Expr], positions: Sequence[Symbol]) -> tuple[Expr, list[Expr]]:
    """The potential with as much of a polynomial force as is a gradient, and the rest of that force."""
    if (work := work_from_the_origin(force, positions)) is None:
        return potential, list(force)
    rests = (sp.expand(part - slope) for part, slope in zip(force, gradient(work, positions), strict=True))
    sizes = [abs(term.as_coeff_Mul()[0]) for part in force for term in sp.Add.make_args(sp.expand(part))]
    return potential - work, [
        sp.Add(*(term for term in sp.Add.make_args(rest) if abs(term.as_coeff_Mul()[0]) > _ROUNDING * min(sizes)))
        for rest in rests
    ]


def tilts(potential: Expr, periods: Mapping[Symbol, float | None]) -> dict[Symbol, float]:
    """Its mean slope along each periodic coordinate, where it falls by the same amount over every period."""
    shares = np.random.default_rng(0).uniform(0.1, 1.1, (len(periods), 256))
    points, found = {q: (period or 1) * x for (q, period), x in zip(periods.items(), shares, strict=True)}, {}
    for q, period in periods.items():
        if period and potential.has(q):
            here, there = evaluate(potential, points), evaluate(potential, points | {q: points[q] + period})
            with np.errstate(invalid="ignore"):
                rises = (there - here)[np.isfinite(there - here)]
            ripple = np.ptp(evaluate(potential, {**{y: x[0] for y, x in points.items()}, q: points[q]}))
            if rises.size and rises.std() < _STEADY * abs(rises.mean()) > _STEADY * 1e-6 * np.nan_to_num(ripple):
                found[q] = float(rises.mean()) / period
    return found
