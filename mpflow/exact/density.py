"""One coordinate: densities are pushed forward on a Fourier grid in (q, p).

A and B are shifts, and C is a Gaussian kernel. Weighting by the Hermite polynomial Heₙ of C's noise is
the n-th derivative of that kernel, so a density weighted by Δz needs no sum over the noise.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, gmres

from mpflow.exact.axes import finite, position_grid
from mpflow.exact.hermite import linear_response
from mpflow.exact.problem import Budget, Covariances, Kind, OutOfReach, Problem, Solver
from mpflow.symbolic import Array, Expr, evaluate

# (points in q, points in p) by level; the boxes widen too.
LEVELS = [(32, 40), (48, 54), (64, 72), (90, 96), (128, 128), (180, 180), (256, 256)]


def _step_seconds(word: str, numbers: int) -> float:
    return len(word) * (1.5e-5 + 4e-9 * numbers)


class _Grid:
    """One scheme and timestep as an operator on densities over a grid in (q, p)."""

    def __init__(self, problem: Problem, word: str, h: float, level: int, budget: Budget) -> None:
        self.problem, self.word, self.h, self.budget = problem, word, h, budget
        self.mass = mass = float(problem.mass[0, 0])
        q, length = position_grid(problem, 0, LEVELS[level][0], 24 * 1.22**level)
        reach = 7.5 * 1.11**level * math.sqrt(mass / problem.beta)
        p = np.linspace(-reach, reach, LEVELS[level][1], endpoint=False)
        self.mesh, self.shape = {problem.q[0]: q[:, None], problem.p[0]: p[None, :]}, (len(q), len(p))
        in_q, in_p = (
            2 * np.pi * np.fft.rfftfreq(len(q), length / len(q)),
            2 * np.pi * np.fft.rfftfreq(len(p), 2 * reach / len(p)),
        )
        time = {letter: h / word.count(letter) for letter in "ABC"}
        self.drift = np.exp(-1j * in_q[:, None] * time["A"] * p / mass)
        self.kick = np.exp(1j * in_p * time["B"] * self.on_grid(problem.potential.diff(problem.q[0]))[:, :1])
        rate = problem.gamma * time["C"] / mass
        spread = math.sqrt(-math.expm1(-2 * rate) * mass / problem.beta)
        kernel = np.exp(-1j * in_p * (math.exp(-rate) * p[:, None] - p[0]) - (in_p * spread) ** 2 / 2)
        self.baths = [fft.irfft(kernel * (-1j * in_p * spread) ** degree, len(p)) for degree in range(4)]

    def on_grid(self, function: Expr) -> Array:
        return finite(evaluate(function, self.mesh))

    def push(self, density: Array, degrees: tuple[int, int] = (0, 0)) -> Array:
        """One step, weighted by the Hermite polynomials of these degrees in its noises."""
        self.budget.spend(_step_seconds(self.word, density.size))
        remaining = iter(degrees)
        for letter in self.word:
            if letter == "A":
                density = fft.irfft(fft.rfft(density, axis=-2) * self.drift, self.shape[0], axis=-2)
            elif letter == "B":
                density = fft.irfft(fft.rfft(density) * self.kick, self.shape[1])
            else:
                density = density @ self.baths[next(remaining)]
        return density

    def stationary(self) -> Array:
        """The invariant density of the discrete chain."""
        problem = self.problem
        energy = problem.beta * self.on_grid(problem.potential + problem.p[0] ** 2 / (2 * self.mass))
        gibbs = np.exp(energy.min() - energy).ravel()
        gibbs /= gibbs.sum()
        stride = max(1, min(round(self.mass / problem.gamma / self.h), 200))  # fewer, longer moves converge sooner

        def defect(flat: Array) -> Array:
            density = flat.reshape(self.shape)
            for _ in range(stride):
                density = self.push(density)
            return np.asarray(flat - density.ravel() + gibbs * flat.sum())

        operator = LinearOperator((gibbs.size, gibbs.size), defect, dtype=float)
        flat, failed = gmres(operator, gibbs, x0=gibbs, rtol=1e-12, restart=120, maxiter=4)
        if failed:
            raise OutOfReach("no steady state was found at this timestep")
        return np.asarray(flat.reshape(self.shape))

    def weighted(self, density: Array, order: int, index: int) -> Array:
        """The density one step later, weighted by that step's Δz."""
        problem, h, mass = self.problem, self.h, self.mass
        (q,), (p,), (forcing,), gamma = problem.q, problem.p, problem.forcings[index], problem.gamma
        sigma = math.sqrt(2 * gamma / problem.beta)
        by_degree = {1: math.sqrt(h) / sigma * forcing}
        if order == 2:
            slope, bend = forcing.diff(p), forcing.diff(p, 2)
            moved = (
                p / mass * forcing.diff(q)
                - (problem.potential.diff(q) + gamma * p / mass) * slope
                + sigma**2 / 2 * bend
            )
            by_degree = {1: by_degree[1] + h**1.5 / (2 * sigma) * moved, 2: h / 2 * slope, 3: h**1.5 * sigma / 6 * bend}
        terms = [((n, 0), factor) for n, factor in by_degree.items()]
        if self.word.count("C") == 2:  # Heₙ((G₁ + G₂)/√2), by the binomial theorem for Hermite polynomials
            terms = [
                ((j, n - j), math.comb(n, j) / 2 ** (n / 2) * factor)
                for n, factor in by_degree.items()
                for j in range(n + 1)
            ]
        if order == 2 and self.word[0] == "C" and problem.positional[index]:
            lever = h**1.5 / 4 * math.sqrt(problem.beta / gamma) * (p * forcing.diff(q) - gamma / 2 * forcing) / mass
            terms += [((1, 0), lever), ((0, 1), -lever)]
        return np.sum([self.push(density * self.on_grid(factor), degrees) for degrees, factor in terms], axis=0)

    def conjugated(self, density: Array, index: int) -> Array:
        """The density weighted by h times the conjugate response, and centred."""
        (p,), (forcing,) = self.problem.p, self.problem.forcings[index]
        weighted = self.h * density * self.on_grid(self.problem.beta * forcing * p / self.mass - forcing.diff(p))
        return np.asarray(weighted - weighted.sum() * density)


class Density(Solver):
    """The solver for one coordinate in any smooth potential."""

    refines = True

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def response(self, budget: Budget) -> tuple[Array, Array]:
        return linear_response(self.problem, budget)

    def seconds(self, word: str, h: float, kinds: int, last_lag: int) -> float:
        problem = self.problem
        relaxation = 2 * float(problem.mass[0, 0]) / problem.gamma  # a barrier makes it longer
        copies = kinds * sum(forcing[0] != 0 for forcing in problem.forcings)
        steps, sizes = 23 * relaxation / h, [math.prod(size) for size in LEVELS[:2]]
        return sum(
            steps / 2 * _step_seconds(word, size) + min(steps, last_lag) * _step_seconds(word, copies * size)
            for size in sizes
        )

    def covariances(
        self, word: str, h: float, kinds: Sequence[Kind], last_lag: int, level: int, budget: Budget
    ) -> Covariances:
        problem = self.problem
        grid = _Grid(problem, word, h, level, budget)
        density = grid.stationary()
        values = np.array([grid.on_grid(f).ravel() for f in problem.observables])
        means = values @ density.ravel()
        centred = (values - means[:, None]).T
        active = [index for index, (forcing,) in enumerate(problem.forcings) if forcing != 0]
        first = np.zeros((len(kinds), len(active), *grid.shape))
        later = first.copy()
        for (slot, (name, order)), (column, index) in (
            (kind, forcing) for kind in enumerate(kinds) for forcing in enumerate(active)
        ):
            if name == "weight":
                later[slot, column] = grid.weighted(density, order, index)
            else:
                first[slot, column] = grid.conjugated(density, index)
                later[slot, column] = grid.push(first[slot, column])

        rows = [first.reshape(*first.shape[:2], density.size) @ centred]
        floor, decayed = 1e-10 * abs(later).sum(), not active
        while len(rows) <= last_lag and not decayed:
            rows.append(later.reshape(*later.shape[:2], density.size) @ centred)
            later = grid.push(later)
            if len(rows) % 16 == 0:
                later -= later.sum(axis=(2, 3), keepdims=True) * density  # mass from rounding would never decay
                decayed = bool(abs(later).sum() <= floor)
        by_lag = np.zeros((len(kinds), len(problem.forcings), len(means), len(rows)))
        by_lag[:, active] = np.stack(rows, axis=-1)
        return Covariances(by_lag, means, decayed)
