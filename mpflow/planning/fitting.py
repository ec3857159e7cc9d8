"""Fits control variates by least squares, on a basis that grows where it pays (docs/method.md)."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from mpflow.dynamics.capabilities import energy_changes
from mpflow.dynamics.control_variates.polynomial_controls import PolynomialControls, applied
from mpflow.dynamics.control_variates.polynomials import Polynomial
from mpflow.dynamics.linear_range import linear_strength
from mpflow.dynamics.model import Model
from mpflow.dynamics.refusal import granted
from mpflow.dynamics.tuning import control_axes
from mpflow.planning.basis import Basis, Index
from mpflow.planning.training import TrainingSample
from mpflow.symbolic import Array, evaluate

_FIRST_SIZE, _GROWTH = 8, 1.45  # of the basis
_STATES_A_FUNCTION, _FEWEST_STATES = 20, 6000  # and so all of a grid
_MOST_ROUNDS = 24
_RIDGE = 1e-12  # beside a diagonal of 1
_NEGLIGIBLE = 1e-4  # of the residual's variance: a function that removes less is dropped, as noise would remove that
# This share of f is left uncancelled, so that what remains is never mere rounding, on which no check would work.
_LEFT = 1e-4
_PATIENCE, _PROGRESS = 3, 0.9  # rounds in a row that leave more than this share of the variance, which end a fit
_NANOSECONDS_A_FUNCTION = 0.04  # in a step, as `Program.cost` counts them


@dataclass(frozen=True)
class _Fit:
    indices: list[Index]
    coefficients: Array
    variance: float  # of the residual, on the states that were held back


def least_squares(columns: Array, target: Array, weights: Array) -> tuple[Array, Array, float]:
    """The coefficients that cancel the target, the variance that each removes beside the others, and what is left."""
    shares = weights / weights.sum()
    centred, wanted = (columns - (columns @ shares)[:, None]) * shares**0.5, (target @ shares - target) * shares**0.5
    sizes = np.sqrt((centred**2).sum(axis=1)) + 1e-300
    centred /= sizes[:, None]
    factor = cho_factor(centred @ centred.T + _RIDGE * len(sizes) * np.eye(len(sizes)))
    solution = cho_solve(factor, centred @ wanted)
    removed = solution**2 / np.diag(cho_solve(factor, np.eye(len(sizes))))
    return (1 - _LEFT) * solution / sizes, removed, float(((solution @ centred - wanted) ** 2).sum())


def _ever_larger(basis: Basis, target: Array, sample: TrainingSample, most: int) -> Iterator[_Fit]:
    """Yield fits of growing size.

    Each round tries the neighbours of the functions that mattered most, and keeps the best.
    """
    merits: dict[Index, float] = {(0,) * len(basis.axes): 1.0}
    columns: dict[Index, Array] = {}
    tries: Counter[Index] = Counter()
    size, fitted = float(_FIRST_SIZE), sample.fitted
    floor = _LEFT**2 * sample.variance(target[fitted:])
    for _ in range(_MOST_ROUNDS):
        wishes: Counter[Index] = Counter()
        for index, merit in merits.items():
            for other in basis.neighbours(index):
                if any(other) and other not in merits:
                    wishes[other] += merit / 10 ** tries[other]
        new = [index for index, _ in wishes.most_common(int(2.2 * min(size, most)) + 4 * len(basis.axes) - len(merits))]
        tries.update(new)
        columns = {
            index: columns[index] if index in columns else basis.column(index)
            for index in (*merits, *new)
            if any(index)
        }
        indices, count = list(columns), min(max(_STATES_A_FUNCTION * len(columns), _FEWEST_STATES), fitted)
        table = np.array([columns[index][:count] for index in indices])
        _, removed, left = least_squares(table, target[:count], sample.weights[:count])
        best = np.argsort(-removed, kind="stable")[: int(min(size, most))]
        if not len(best := best[removed[best] > _NEGLIGIBLE * (left + floor)]):
            return
        coefficients, removed, _ = least_squares(table[best], target[:count], sample.weights[:count])
        merits = {indices[row]: merit**0.5 for row, merit in zip(best, removed, strict=True)}
        residual = target[fitted:] + coefficients @ np.array([columns[index][fitted:] for index in merits])
        yield _Fit(list(merits), coefficients, sample.variance(residual))
        if sample.variance(residual) < 4 * floor or len(merits) >= most:
            return
        size = _GROWTH * max(len(merits), _FIRST_SIZE)


def _best(basis: Basis, target: Array, sample: TrainingSample, most: int, work: Callable[[float, int], float]) -> _Fit:
    """The fit of the least `work`, which is a function of the residual's variance and of the number of functions."""
    if not np.isfinite(target).all() or not np.ptp(target):
        return _Fit([], np.zeros(0), 0.0)
    best, idle = _Fit([], np.zeros(0), sample.variance(target[sample.fitted :])), 0
    least = best.variance
    for fit in _ever_larger(basis, target, sample, most):
        idle = idle + 1 if fit.variance > _PROGRESS * least else 0
        least = min(least, fit.variance)
        if work(fit.variance, len(fit.indices)) < work(best.variance, len(best.indices)):
            best = fit
        if idle >= _PATIENCE:
            break
    return best


@dataclass(frozen=True)
class Fitter:
    """Fits polynomial control variates.

    `step_cost` is the plain step's nanoseconds, and `most` the functions in one polynomial.
    """

    model: Model
    sample: TrainingSample
    step_cost: float
    window: float
    most: int

    def fit(self, static: bool) -> PolynomialControls | None:
        """The control variates for a sliding estimator, or for the static one, which needs Ψ alone.

        None if none helps.
        """
        model, sample, states = self.model, self.sample, self.sample.states
        periods = {y: period for y, period in control_axes(model).items() if np.ptp(states[y])}
        basis = Basis(periods, model.process.generator, sample)
        observables = [evaluate(f, states) for f in model.responses.observables]
        each = _NANOSECONDS_A_FUNCTION * len(model.responses)
        fits = [
            _best(basis, f, sample, 0 if static else self.most, lambda left, n: left * (self.step_cost + 2 * each * n))
            for f in observables[: len(model.responses.labels["observable"])]
        ]
        first: list[Polynomial] = [basis.polynomial(one.indices, one.coefficients) for one in fits]
        second: list[Polynomial] = []
        for response in model.responses:
            (forcing, observable), own = response.pairs[0], response.explicit
            if static:
                f, change = observables[observable], evaluate(granted(energy_changes(model))[forcing], states)
                target, rest = (sample.mean(f) - f) * (change - sample.mean(change)), 0.0
            else:
                target = evaluate(
                    applied(
                        basis.features,
                        (model.process.perturbation(model.responses.forcings[forcing]), first[observable]),
                    ),
                    states,
                )
                # What the sliding sum of f + 𝓛Φ scatters by, as the variance of something that is merely averaged.
                rest = fits[observable].variance / linear_strength(model, forcing, self.window) ** 2
            cost = self.step_cost + each * len(fits[observable].indices)
            target = target if own is None else target + observables[own]
            fits.append(_best(basis, target, sample, self.most, _work_beside(rest, cost, each)))
            second.append(basis.polynomial(fits[-1].indices, fits[-1].coefficients))
        functions = sum(len(one.indices) for one in fits)
        return PolynomialControls(basis.features, first, second, functions) if functions else None


def _work_beside(variance: float, cost: float, each: float) -> Callable[[float, int], float]:
    return lambda left, functions: (variance + left) * (cost + each * functions)
