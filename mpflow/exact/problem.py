"""What the exact solvers are given and give back, and the limits that they work under."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpflow.symbolic import Array, Expr, Symbol

ACCURACY = 1e-6
_PATIENCE = 2  # times a budget, in processor time

# What f is correlated with: the weight of order 1 or 2, or the conjugate response (order 0).
Kind = tuple[str, int]


class OutOfReach(Exception):
    """Why there is no exact value, in one line."""


class TooCostly(OutOfReach):
    """An exact value that would take longer than its budget."""

    pass


class Budget:
    """Seconds of work as modelled from operation counts, so that what is skipped does not depend on the load.

    Should the model be far off, the clock ends it.
    """

    def __init__(self, seconds: float) -> None:
        self.left, self._deadline = seconds, time.thread_time() + _PATIENCE * seconds

    def expect(self, seconds: float) -> None:
        if seconds > self.left or time.thread_time() > self._deadline:
            raise TooCostly(f"it would take about {max(seconds, 2):.0f} s or more")

    def spend(self, seconds: float) -> None:
        self.expect(seconds)
        self.left -= seconds


@dataclass(frozen=True)
class Problem:
    """A Langevin system in equilibrium, with its forcings and observables, as the exact solvers take it."""

    q: tuple[Symbol, ...]
    p: tuple[Symbol, ...]
    potential: Expr
    periods: tuple[float | None, ...]
    beta: float
    gamma: float
    mass: Array
    forcings: Sequence[Sequence[Expr]]
    observables: Sequence[Expr]
    # Whether each whole forcing is free of p: the last term of the second-order weight depends on it.
    positional: Sequence[bool]


@dataclass(frozen=True)
class Covariances:
    """The covariances of f at each lag, from a stationary start. With `decayed`, all later lags vanish."""

    by_lag: Array  # [kind, forcing, observable, lag]; the conjugate response is multiplied by h
    means: Array  # [observable]
    decayed: bool


class Solver(ABC):
    """A way to the exact values of some problems."""

    refines = False  # whether its results depend on a level of resolution
    instant = False  # whether a dense curve in h costs next to nothing

    @abstractmethod
    def response(self, budget: Budget) -> tuple[Array, Array]:
        """Lin [forcing, observable], and the means [observable], as h → 0."""

    @abstractmethod
    def covariances(
        self, word: str, h: float, kinds: Sequence[Kind], last_lag: int, level: int, budget: Budget
    ) -> Covariances: ...

    @abstractmethod
    def seconds(self, word: str, h: float, kinds: int, last_lag: int) -> float:
        """A forecast of what one cell will spend."""


def refined(solve: Callable[[int], Array], levels: range) -> tuple[Array, int]:
    """Solve at ever finer levels until two agree. Return the result, and the coarser of those two levels."""
    previous = None
    for level in levels:
        current = solve(level)
        if previous is not None and np.all(abs(current - previous) <= 0.7 * ACCURACY * np.maximum(1, abs(current))):
            return current, level - 1
        previous = current
    raise OutOfReach(f"the finest grid does not reach an accuracy of {ACCURACY:g}")
