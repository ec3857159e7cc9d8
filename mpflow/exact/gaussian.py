"""Harmonic systems with a polynomial f and a forcing linear in (q, p), in any dimension.

The state stays Gaussian. Weighting it by a quadratic Δz or φ shifts its mean by δm and its covariance
by δS to first order, and f answers with ⟨∇f⟩·δm + ½⟨∇²f⟩:δS.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import sympy as sp
from scipy import linalg

from mpflow.exact.problem import Budget, Covariances, Kind, OutOfReach, Problem, Solver
from mpflow.symbolic import Array, Expr, Symbol, symbols_in

_MOST_TERMS = 20_000
_SECONDS_A_LAG = 2e-5


def _degree(expression: Expr) -> float:
    """The degree of a polynomial, found without expanding it. It is infinite for what is no polynomial."""
    if not expression.args:
        return int(expression.is_Symbol)
    if expression.is_Add or expression.is_Mul:
        degrees = [_degree(part) for part in expression.args]
        return max(degrees) if expression.is_Add else sum(degrees)
    if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        return _degree(expression.base) * int(expression.exp)
    return math.inf if symbols_in([expression]) else 0


def _terms(expression: Expr) -> int:
    """A bound on the number of terms that an expression expands to."""
    if expression.is_Pow and expression.exp.is_Integer:
        return math.comb(_terms(expression.base) + int(expression.exp) - 1, int(expression.exp))
    counts = [_terms(part) for part in expression.args]
    return sum(counts) if expression.is_Add else math.prod(counts)


def is_harmonic(problem: Problem) -> bool:
    """Whether the Gaussian solver covers a problem."""
    return (
        _degree(problem.potential) <= 2
        and all(_degree(part) <= 1 for forcing in problem.forcings for part in forcing)
        and all(_degree(f) <= 16 and _terms(f) <= _MOST_TERMS for f in problem.observables)
    )


def _affine(vector: Sequence[Expr], state: Sequence[Symbol]) -> tuple[Array, Array]:
    """The offset and the matrix of a vector that is linear in the state."""
    origin = dict.fromkeys(state, sp.S.Zero)
    slopes = [[float(part.diff(y).xreplace(origin)) for y in state] for part in vector]
    return np.array([float(part.xreplace(origin)) for part in vector]), np.array(slopes)


class Gaussian(Solver):
    """The solver for harmonic systems."""

    instant = True

    def __init__(self, problem: Problem) -> None:
        self.problem, d = problem, len(problem.q)
        state = (*problem.q, *problem.p)
        self.inverse_mass = np.linalg.inv(problem.mass)
        self.velocity = np.hstack([np.zeros((d, d)), self.inverse_mass])
        self.to_p = np.vstack([np.zeros((d, d)), np.eye(d)])
        self.to_q = self.to_p[::-1, ::-1]
        self.force = _affine([-problem.potential.diff(q) for q in problem.q], state)
        self.drift = self.to_q @ self.velocity + self.to_p @ (self.force[1] - problem.gamma * self.velocity)
        self.forcings = [_affine(forcing, state) for forcing in problem.forcings]
        # A position that nothing depends on may wander freely: it is held at 0 and left out.
        felt = symbols_in([problem.potential, *problem.observables, *(part for f in problem.forcings for part in f)])
        self.kept = np.diag([float(y in felt or y in problem.p) for y in state])
        self.polynomials = [
            [(powers, float(c)) for powers, c in sp.Poly(f, *state).terms()] for f in problem.observables
        ]

    def _averages(self, mean: Array, covariance: Array) -> tuple[Array, Array, Array]:
        """The Gaussian means of each f, of its gradient and of its Hessian."""

        def lower(powers: tuple[int, ...], index: int) -> tuple[int, ...]:
            return (*powers[:index], powers[index] - 1, *powers[index + 1 :])

        def present(powers: tuple[int, ...]) -> list[int]:
            return [index for index, power in enumerate(powers) if power]

        @cache
        def moment(powers: tuple[int, ...]) -> float:  # by Gaussian integration by parts
            if not any(powers):
                return 1.0
            i = present(powers)[0]
            rest = lower(powers, i)
            return float(
                mean[i] * moment(rest) + sum(covariance[i, j] * rest[j] * moment(lower(rest, j)) for j in present(rest))
            )

        count, size = len(self.polynomials), len(mean)
        values, gradients, hessians = np.zeros(count), np.zeros((count, size)), np.zeros((count, size, size))
        for index, terms in enumerate(self.polynomials):
            for powers, coefficient in terms:
                values[index] += coefficient * moment(powers)
                for i in present(powers):
                    once = lower(powers, i)
                    gradients[index, i] += coefficient * powers[i] * moment(once)
                    for j in present(once):
                        hessians[index, i, j] += coefficient * powers[i] * once[j] * moment(lower(once, j))
        return values, gradients, hessians

    def response(self, budget: Budget) -> tuple[Array, Array]:
        problem = self.problem
        drift = self.kept @ self.drift + self.kept - np.eye(len(self.kept))
        rates = np.linalg.eigvals(drift).real
        if rates.max() > 1e-11 * rates.min():
            raise OutOfReach("the harmonic potential does not confine every direction")
        mean = -np.linalg.solve(drift, self.to_p @ self.force[0])
        covariance = linalg.solve_continuous_lyapunov(
            drift, -2 * problem.gamma / problem.beta * self.to_p @ self.to_p.T
        )
        values, gradients, hessians = self._averages(mean, covariance)
        responses = []
        for offset, slope in self.forcings:
            shift = -np.linalg.solve(drift, self.to_p @ (offset + slope @ mean))
            source = self.to_p @ slope @ covariance
            spread = linalg.solve_continuous_lyapunov(drift, -source - source.T)
            responses.append(gradients @ shift + (hessians * spread).sum(axis=(1, 2)) / 2)
        return np.array(responses), values

    def _step(self, word: str, h: float) -> tuple[Array, Array, Array]:
        """The arrays A, b and B of the step y' = Ay + b + BG, where G is the noise of both C stages."""
        problem, d = self.problem, len(self.problem.q)
        whole = np.hstack([np.eye(2 * d), np.zeros((2 * d, 1 + 2 * d))])
        noise = 2 * d + 1
        for letter in word:
            t = h / word.count(letter)
            if letter == "A":
                whole[:d] += t * self.velocity @ whole
            elif letter == "B":
                whole[d:] += t * self.force[1] @ whole
                whole[d:, 2 * d] += t * self.force[0]
            else:
                masses, axes = np.linalg.eigh(problem.mass)
                rates = problem.gamma * t / masses
                whole[d:] = axes @ np.diag(np.exp(-rates)) @ axes.T @ whole[d:]
                whole[d:, noise : noise + d] = (
                    axes @ np.diag(np.sqrt(-np.expm1(-2 * rates) * masses / problem.beta)) @ axes.T
                )
                noise += d
        whole = self.kept @ whole
        return whole[:, : 2 * d], whole[:, 2 * d], whole[:, 2 * d + 1 :]

    def _weight(self, order: int, word: str, h: float, index: int) -> tuple[Array, Array, Array]:
        """The arrays l, L and Q of the weight's increment Δz = (l + Ly)·G + G·QG − tr Q."""
        problem, d = self.problem, len(self.problem.q)
        offset, slope = self.forcings[index]
        identity = np.eye(d)
        average = (
            np.vstack([identity, identity]) / 2**0.5 if word.count("C") == 2 else np.vstack([identity, 0 * identity])
        )
        scale = math.sqrt(h * problem.beta / (2 * problem.gamma))
        second = h / 2 if order == 2 else 0.0
        constant = scale * average @ (offset + second * slope @ self.to_p @ self.force[0])
        linear = scale * average @ (slope + second * slope @ self.drift)
        if order == 2 and word[0] == "C" and problem.positional[index]:
            lever = (
                h**1.5
                / 4
                * math.sqrt(problem.beta / problem.gamma)
                * np.vstack([identity, -identity])
                @ self.inverse_mass
            )
            constant = constant - problem.gamma / 2 * lever @ offset
            linear = linear + lever @ (slope[:, :d].T @ self.to_p.T - problem.gamma / 2 * slope)
        return constant, linear, second * average @ slope[:, d:] @ average.T

    def _lags(self, transition: Array, last_lag: int) -> int:
        radius = abs(np.linalg.eigvals(transition)).max()
        return last_lag if radius >= 1 - 1e-12 else min(last_lag, 4 + int(-36 / math.log(max(radius, 1e-9))))

    def seconds(self, word: str, h: float, kinds: int, last_lag: int) -> float:
        size = len(self.kept)
        each = _SECONDS_A_LAG + 1e-9 * size**2 * len(self.polynomials) * (size / 4 + kinds * len(self.forcings))
        return self._lags(self._step(word, h)[0], last_lag) * each + 3e-5 * sum(map(len, self.polynomials))

    def covariances(
        self, word: str, h: float, kinds: Sequence[Kind], last_lag: int, level: int, budget: Budget
    ) -> Covariances:
        budget.spend(self.seconds(word, h, len(kinds), last_lag))
        transition, offset, noise = self._step(word, h)
        if abs(np.linalg.eigvals(transition)).max() >= 1 - 1e-12:
            raise OutOfReach("the scheme has no steady state at this timestep")
        mean = np.linalg.solve(np.eye(len(offset)) - transition, offset)
        covariance = linalg.solve_discrete_lyapunov(transition, noise @ noise.T)
        values, gradients, hessians = self._averages(mean, covariance)

        shifts = []
        for name, order in kinds:
            for index, (constant, slope) in enumerate(self.forcings):
                if name == "weight":  # first felt one step later
                    level_term, linear, quadratic = self._weight(order, word, h, index)
                    half = transition @ covariance @ linear.T @ noise.T + noise @ quadratic @ noise.T
                    shift = noise @ (level_term + linear @ mean)
                else:
                    form = h * self.problem.beta * slope.T @ self.velocity
                    half = covariance @ form @ covariance
                    shift = covariance @ (h * self.problem.beta * self.velocity.T @ constant + (form + form.T) @ mean)
                shifts.append(np.concatenate([shift, (half + half.T).ravel() / 2]))
        sources = np.array(shifts).reshape(len(kinds), len(self.forcings), -1)

        lags = self._lags(transition, last_lag)
        by_lag = np.zeros((len(kinds), len(self.forcings), len(values), lags + 1))
        for lag in range(lags + 1):
            by_lag[..., lag] = sources @ np.hstack([gradients, hessians.reshape(len(values), -1)]).T
            gradients, hessians = gradients @ transition, transition.T @ hessians @ transition
        for index, (name, _) in enumerate(kinds):
            if name == "weight":
                by_lag[index] = np.concatenate(
                    [np.zeros_like(by_lag[index, ..., :1]), by_lag[index, ..., :-1]], axis=-1
                )
        return Covariances(by_lag, values, lags < last_lag)
