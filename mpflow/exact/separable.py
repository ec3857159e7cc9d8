"""Systems whose coordinates move independently, as a sum of one-coordinate problems.

Each f is a sum of products of one factor for each coordinate. A forcing's component acts on its own
coordinate alone, so each factor responds in turn while the others keep their means.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from mpflow.dynamics.sampling.gibbs import coupled_groups, restricted
from mpflow.exact.density import Density
from mpflow.exact.problem import Budget, Covariances, Kind, OutOfReach, Problem, Solver
from mpflow.symbolic import Array, Expr, nodes, symbols_in


def _small_enough_to_expand(term: Expr) -> bool:
    every = list(nodes([term]))
    powers = math.prod(abs(float(node.exp)) for node in every if node.is_Pow and node.exp.is_Number)
    wave_numbers = [abs(node) for node in every if node.is_Integer]
    return len(every) < 60 and powers <= 12 and len(symbols_in([term])) <= 6 and max(wave_numbers, default=0) <= 12


class Separable(Solver):
    """The solver for coordinates that move independently."""

    refines = True

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.axis_of = {symbol: axis for symbols in (problem.q, problem.p) for axis, symbol in enumerate(symbols)}
        potential = sp.Add(*self._terms(problem.potential))
        if any(len(group) > 1 for group in coupled_groups(potential, problem.q)):
            raise OutOfReach("the potential couples the coordinates, and the system is not harmonic")
        if np.any(problem.mass != np.diag(np.diag(problem.mass))):
            raise OutOfReach("the mass matrix couples the coordinates, and the system is not harmonic")
        if any(self._axes(part) - {axis} for forcing in problem.forcings for axis, part in enumerate(forcing)):
            raise OutOfReach("the forcing couples the coordinates, and the system is not harmonic")

        self.factors: dict[int, list[Expr]] = {}
        self.products = [[self._product(term) for term in self._terms(f)] for f in problem.observables]
        self.parts = {
            axis: Density(
                replace(
                    problem,
                    q=(problem.q[axis],),
                    p=(problem.p[axis],),
                    potential=restricted(potential, [problem.q[axis]]),
                    periods=(problem.periods[axis],),
                    mass=problem.mass[axis : axis + 1, axis : axis + 1],
                    forcings=[(forcing[axis],) for forcing in problem.forcings],
                    observables=factors,
                )
            )
            for axis, factors in self.factors.items()
        }

    def _axes(self, expression: Expr) -> set[int]:
        return {self.axis_of[symbol] for symbol in symbols_in([expression])}

    def _terms(self, expression: Expr) -> list[Expr]:
        """The terms of an expression, expanded where a factor mixes coordinates, as cos(q1 − q2) does."""
        terms: list[Expr] = []
        for term in sp.Add.make_args(expression):
            mixed = any(len(self._axes(factor)) > 1 for factor in sp.Mul.make_args(term))
            terms += sp.Add.make_args(sp.expand(term, trig=True)) if mixed and _small_enough_to_expand(term) else [term]
        return terms

    def _product(self, term: Expr) -> tuple[float, dict[int, int]]:
        """The coefficient of a term, and for each coordinate in it the number of its factor."""
        coefficient = 1.0
        by_axis: dict[int, Expr] = {}
        for factor in sp.Mul.make_args(term):
            if len(axes := self._axes(factor)) > 1:
                raise OutOfReach("an observable is no sum of products of functions of one coordinate")
            if axes:
                by_axis[min(axes)] = by_axis.get(min(axes), 1) * factor
            else:
                coefficient *= float(factor)
        for axis, factor in by_axis.items():
            if factor not in self.factors.setdefault(axis, []):
                self.factors[axis].append(factor)
        return coefficient, {axis: self.factors[axis].index(factor) for axis, factor in by_axis.items()}

    def _combine(self, parts: dict[int, tuple[Array, Array]], shape: tuple[int, ...]) -> tuple[Array, Array]:
        """The observables' responses and means, from each coordinate's responses [..., factor] and means [factor]."""
        responses, means = np.zeros((*shape, len(self.products))), np.zeros(len(self.products))
        for index, terms in enumerate(self.products):
            for coefficient, factors in terms:
                averages = {axis: parts[axis][1][factor] for axis, factor in factors.items()}
                means[index] += coefficient * math.prod(averages.values())
                for axis, factor in factors.items():
                    others = math.prod(mean for other, mean in averages.items() if other != axis)
                    responses[..., index] += coefficient * others * parts[axis][0][..., factor]
        return responses, means

    def response(self, budget: Budget) -> tuple[Array, Array]:
        return self._combine(
            {axis: part.response(budget) for axis, part in self.parts.items()}, (len(self.problem.forcings),)
        )

    def seconds(self, word: str, h: float, kinds: int, last_lag: int) -> float:
        return sum(part.seconds(word, h, kinds, last_lag) for part in self.parts.values())

    def covariances(
        self, word: str, h: float, kinds: Sequence[Kind], last_lag: int, level: int, budget: Budget
    ) -> Covariances:
        found = {axis: part.covariances(word, h, kinds, last_lag, level, budget) for axis, part in self.parts.items()}
        lags = max((part.by_lag.shape[-1] for part in found.values()), default=1)
        padded = {
            axis: (
                np.swapaxes(np.pad(part.by_lag, [(0, 0)] * 3 + [(0, lags - part.by_lag.shape[-1])]), 2, 3),
                part.means,
            )
            for axis, part in found.items()
        }
        by_lag, means = self._combine(padded, (len(kinds), len(self.problem.forcings), lags))
        return Covariances(np.swapaxes(by_lag, 2, 3), means, all(part.decayed for part in found.values()))
