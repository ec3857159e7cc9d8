"""Numerical checks of a study's expressions, for faults that would otherwise give a plausible wrong number."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from mpflow.dynamics.step import State
from mpflow.errors import Key, StudyError
from mpflow.symbolic import Array, Expr, Symbol, evaluate, evaluate_each, gradient

Direction = dict[Symbol, float]
Labelled = Iterable[tuple[Key, Expr]]

_CONFINING = 20  # kT
_NEAR, _FAR = np.geomspace(1e2, 1e3, 40), np.geomspace(1e8, 1e9, 40)


def require_finite(expressions: Labelled, states: State) -> None:
    labelled = list(expressions)
    for (key, expression), values in zip(labelled, evaluate_each((one for _, one in labelled), states), strict=True):
        if not np.isfinite(values).all():
            nudged = {symbol: x + 1e-9 * (abs(x) + 1e-30) * (1 + i) for i, (symbol, x) in enumerate(states.items())}
            if np.isnan(evaluate(expression, states)).any() and (abs(evaluate(expression, nudged)) < 1e12).all():
                problem = "has no value or no slope at the very point where the system starts, as at the tip of a cone"
                raise StudyError(f"{problem}; set `initial` a little to one side", key)
            raise StudyError("is not finite where the system starts; check its domain, or set `initial`", key)


def require_periodic(expressions: Labelled, states: State, periods: Mapping[Symbol, float | None]) -> None:
    for key, expression in expressions:
        for symbol, period in periods.items():
            if not period or not expression.has(symbol):
                continue
            spread = {**states, symbol: states[symbol] + np.linspace(0, period, len(states[symbol]))}
            here, there = (
                evaluate(expression, spread),
                evaluate(expression, {**spread, symbol: spread[symbol] + period}),
            )
            finite = np.isfinite(here) & np.isfinite(there)
            here, there = here[finite], there[finite]
            # Loose enough for a period typed to five digits; a jump may catch a few points on its edge.
            if finite.any() and np.mean(abs(there - here) > 1e-3 * here.std() + 1e-12 * abs(here)) > 0.005:
                problem = f"does not have the period {period:.6g} in {symbol}, so it has no steady state on the circle"
                raise StudyError(f"{problem}; change the expression or system.period", key)


def _along(expression: Expr, base: State, direction: Direction, distances: Array) -> Array:
    """Values [base point, distance]."""
    return evaluate(expression, {key: x[:8, None] + direction.get(key, 0) * distances for key, x in base.items()})


def loose_directions(
    energy: Expr, units: Mapping[Symbol, float], open_axes: Sequence[Symbol]
) -> list[tuple[Direction, bool]]:
    """Directions in which the energy does not confine, each with whether it falls without bound.

    `units` has a length for each coordinate, and a direction is that long.
    """
    base = dict(zip(units, np.random.default_rng(0).uniform(0.1, 2, (len(units), 256)), strict=True))
    base = {q: units[q] * x for q, x in base.items()}
    candidates = list(np.eye(len(open_axes)))
    if len(open_axes) > 1:  # a symmetry such as a common translation shows as a null vector of the gradients
        gradients = np.array(evaluate_each(gradient(energy, open_axes), base)) * [[units[q]] for q in open_axes]
        vectors, sizes, _ = np.linalg.svd(np.nan_to_num(gradients, nan=0, posinf=0, neginf=0), full_matrices=False)
        candidates += list(vectors.T[sizes <= 1e-10 * sizes[0]])
    found = []
    for vector in candidates:
        for sign in (1, -1):
            direction = {
                q: sign * units[q] * float(x) for q, x in zip(open_axes, vector, strict=True) if abs(x) > 1e-10
            }
            with np.errstate(invalid="ignore"):
                rise = _along(energy, base, direction, _FAR) - _along(energy, base, direction, np.zeros(1))
                climb = _along(energy, base, direction, _FAR) - _along(energy, base, direction, _NEAR)
            if np.any(rise < _CONFINING) or np.any((abs(climb) < 1).all(axis=1)):  # or it levels off, however high
                found.append((direction, bool(np.any((climb < -_CONFINING / 2).all(axis=1)))))
    return found


def require_steady_state(expressions: Labelled, states: State, directions: Sequence[Direction]) -> None:
    for key, expression in expressions:
        for direction in directions:
            here = _along(expression, states, direction, np.zeros(1))
            with np.errstate(invalid="ignore"):
                near, far = (abs(_along(expression, states, direction, span) - here).max() for span in (_NEAR, _FAR))
            if far > 2 * near + 1e-3 * abs(here).max():
                where = " and ".join(map(str, direction))
                problem = f"has no steady state: it grows with {where}, which the system leaves unconfined"
                remedy = "confine it, as with `bounds`; use a velocity or a periodic function; "
                remedy += "or set `initial` in a bound state's well"
                raise StudyError(f"{problem}; {remedy}", key)
