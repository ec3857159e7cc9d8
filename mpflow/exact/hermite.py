"""Lin(f) = ⟨φ, (−𝓛)⁻¹(f − c)⟩, by Fourier grids in q and Hermite functions in p, for one or two coordinates.

On functions multiplied by the root of the Gibbs density, −𝓛 = Γ − T. The friction Γ is diagonal, and the
transport T is antisymmetric and changes the Hermite degree by one. Eliminating the odd degrees leaves a
symmetric positive system, for conjugate gradients.
"""

import math
from itertools import product

import numpy as np
from scipy import fft, linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from mpflow.exact.axes import finite, position_grid
from mpflow.exact.problem import Budget, Problem, refined
from mpflow.symbolic import Array, Expr, evaluate

# (grid points, Hermite degrees) by level, for one coordinate and for two.
_LEVELS = {
    1: [(25, 24), (35, 40), (49, 64), (75, 100), (105, 160), (147, 260), (225, 420), (315, 680)],
    2: [(15, 14), (21, 20), (27, 28), (35, 38), (45, 52), (55, 70)],
}


def linear_response(problem: Problem, budget: Budget) -> tuple[Array, Array]:
    """The responses [forcing, observable] and the means [observable], on grids that are refined until they agree."""
    dimension = len(problem.q)
    budget.expect(3.0 if dimension == 2 else 0.1)
    table, _ = refined(lambda level: _Basis(problem, level, budget).solve(), range(len(_LEVELS[dimension])))
    return table[:-1], table[-1]


class _Basis:
    """The generator in one truncated basis."""

    def __init__(self, problem: Problem, level: int, budget: Budget) -> None:
        self.problem, self.budget = problem, budget
        d = len(problem.q)
        points, self.degrees = _LEVELS[d][level]
        grids, lengths = zip(*(position_grid(problem, axis, points, 40 + 6 * level) for axis in range(d)), strict=True)
        self.shape = tuple(map(len, grids))
        self.mesh = dict(zip(problem.q, np.meshgrid(*grids, indexing="ij"), strict=True))
        energy = problem.beta * finite(evaluate(problem.potential, self.mesh))
        root = np.exp((energy.min() - energy) / 2)
        self.root = root / np.linalg.norm(root)
        self.half_slopes = [
            problem.beta / 2 * finite(evaluate(problem.potential.diff(q), self.mesh)) for q in problem.q
        ]
        waves = [2 * np.pi * np.fft.fftfreq(n, length / n) for n, length in zip(self.shape, lengths, strict=True)]
        self.derivatives = [
            np.fft.ifft(1j * k[:, None] * np.fft.fft(np.eye(len(k)), axis=0), axis=0).real for k in waves
        ]

        self.masses, self.axes = np.linalg.eigh(problem.mass)
        every = [n for n in product(range(self.degrees), repeat=d) if sum(n) < self.degrees]
        self.modes = [[n for n in every if sum(n) % 2 == parity] for parity in (0, 1)]
        self.friction = [
            (np.array(modes) @ (problem.gamma / self.masses)).reshape(-1, *[1] * d) for modes in self.modes
        ]
        self.ladders = [[self._ladders(axis, parity) for axis in range(d)] for parity in (0, 1)]
        # Roughly the system's diagonal in Fourier space.
        squared = sum(k**2 for k in np.meshgrid(*waves, indexing="ij")) + sum(
            (self.root**2 * w**2).sum() for w in self.half_slopes
        )
        self.diagonal = (
            self.friction[0] + (squared + (2 * np.pi / max(lengths)) ** 2) / (problem.beta * problem.gamma)
        )[..., : self.shape[-1] // 2 + 1]

    def _ladders(self, axis: int, parity: int) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The raising part of the velocity along an axis, minus and plus its lowering part."""
        rows = {n: row for row, n in enumerate(self.modes[1 - parity])}
        up, down = (sparse.dok_array((len(rows), len(self.modes[parity]))) for _ in range(2))
        for (column, n), (a, mass) in product(enumerate(self.modes[parity]), enumerate(self.masses)):
            for matrix, change in ((up, 1), (down, -1)):
                if (moved := (*n[:a], n[a] + change, *n[a + 1 :])) in rows:
                    matrix[rows[moved], column] = self.axes[axis, a] * math.sqrt(
                        max(n[a], moved[a]) / (self.problem.beta * mass)
                    )
        return (up - down).tocsr(), (up + down).tocsr()

    def _transport(self, u: Array, parity: int) -> Array:
        total = 0
        for axis, (difference, both) in enumerate(self.ladders[parity]):
            last = axis == len(self.shape) - 1
            slope = u.reshape(-1, u.shape[-1]) @ self.derivatives[axis].T if last else self.derivatives[axis] @ u
            total = (
                total
                + both @ slope.reshape(len(u), -1)
                + (difference @ u.reshape(len(u), -1)) * self.half_slopes[axis].ravel()
            )
        return np.reshape(total, (-1, *self.shape))

    def _expand(self, function: Expr) -> tuple[list[Array], float]:
        """The even and the odd Hermite coefficients of a centred function, and its mean."""
        problem, d = self.problem, len(self.shape)
        count = self.degrees + 8
        nodes, transform = linalg.eigh_tridiagonal(np.zeros(count), np.sqrt(np.arange(1, count)))
        near = abs(nodes) < 12  # beyond, the weights are below rounding
        nodes, projector = nodes[near], (transform * transform[0])[: self.degrees, near]
        unit = np.array(np.meshgrid(*[nodes] * d, indexing="ij"))
        momenta = np.tensordot(self.axes * np.sqrt(self.masses / problem.beta), unit, 1).reshape(
            d, *unit.shape[1:], *[1] * d
        )
        values = finite(evaluate(function, self.mesh | dict(zip(problem.p, momenta, strict=True)))) * self.root
        for axis in range(d):
            values = np.moveaxis(np.tensordot(projector, values, (1, axis)), 0, axis)
        parts = [values[tuple(np.array(modes).T)] for modes in self.modes]
        mean = float((parts[0][0] * self.root).sum())
        parts[0][0] -= mean * self.root
        return parts, mean

    def _invert(self, even: Array, odd: Array) -> tuple[Array, Array]:
        """Solve −𝓛u = f, for the even and the odd coefficients of f."""
        over = tuple(range(1, even.ndim))

        def apply(flat: Array) -> Array:
            self.budget.spend(1e-4 + 4e-8 * flat.size * len(over))
            u = flat.reshape(even.shape)
            result = self.friction[0] * u - self._transport(self._transport(u, 0) / self.friction[1], 1)
            result[0] += self.root * (self.root * u[0]).sum() * self.diagonal.min()  # lifts the constants' eigenvalue 0
            return np.asarray(result.ravel())

        def precondition(flat: Array) -> Array:
            return np.asarray(
                fft.irfftn(
                    fft.rfftn(flat.reshape(even.shape), axes=over) / self.diagonal, self.shape, axes=over
                ).ravel()
            )

        operators = [
            LinearOperator((even.size, even.size), function, dtype=float) for function in (apply, precondition)
        ]
        source = even + self._transport(odd / self.friction[1], 1)
        flat, failed = cg(operators[0], source.ravel(), rtol=1e-10, maxiter=20_000, M=operators[1])
        u = flat.reshape(even.shape) * (np.nan if failed else 1)
        return u, (odd + self._transport(u, 0)) / self.friction[1]

    def solve(self) -> Array:
        """A table with a row of responses for each forcing, and then a row of means."""
        problem = self.problem
        velocity = np.linalg.inv(problem.mass) @ np.array(problem.p)
        conjugates = [
            self._expand(
                sum(problem.beta * f * v - f.diff(p) for f, v, p in zip(forcing, velocity, problem.p, strict=True))
            )[0]
            for forcing in problem.forcings
        ]
        table = np.zeros((len(conjugates) + 1, len(problem.observables)))
        for column, observable in enumerate(problem.observables):
            parts, table[-1, column] = self._expand(observable)
            if any(part.any() for conjugate in conjugates for part in conjugate):
                even, odd = self._invert(*parts)
                table[:-1, column] = [
                    (even * conjugate[0]).sum() + (odd * conjugate[1]).sum() for conjugate in conjugates
                ]
        return table
