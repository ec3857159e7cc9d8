"""The two forms in which a system hands its equations of motion to a scheme."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from mpflow.dynamics.step import Draws
from mpflow.symbolic import Array, Expr, Symbol, apply, coordinates, dot, gradient, internal, number, symbols_in
from mpflow.symbolic.indices import Sites

Vector = Sequence[Expr]
Matrix = Sequence[Vector]
Operator = Sequence[tuple[Expr, tuple[Symbol, ...]]]  # a sum of coefficients, each times the derivative in its symbols

_DIVERGED_MOMENTA = 1e3  # thermal momenta: nothing sound gets there, and an unstable step soon does


@dataclass(frozen=True)
class Sde:
    """dy = drift dt + diffusion dW, in Itô's sense. The diffusion has a row for each coordinate of `state`."""

    state: Sequence[Symbol]
    drift: Vector
    diffusion: Matrix

    def slopes(self, function: Expr) -> dict[Symbol, Expr]:
        """Its derivative in each coordinate that it holds."""
        held = [y for y in self.state if y in symbols] if (symbols := symbols_in([sp.sympify(function)])) else []
        return dict(zip(held, gradient(function, held), strict=True))

    def moved(self, function: Expr, state: Mapping[Symbol, Expr]) -> Expr:
        return sp.sympify(function, strict=True).xreplace(state)


@dataclass(frozen=True)
class SdeOfASite(Sde):
    """One coordinate with a noise of its own, which stands for those of all `sites`."""

    sites: Sites

    def slopes(self, function: Expr) -> dict[Symbol, Expr]:
        return {y: self.sites.slope(function, y) for y in self.state}

    def moved(self, function: Expr, state: Mapping[Symbol, Expr]) -> Expr:
        return self.sites.moved(function, state)


class Mechanics:
    """dq = M⁻¹p dt, dp = (force − γM⁻¹p) dt + σ dW, with σ = √(2γ/β), for a force that the system computes."""

    def __init__(self, beta: float, gamma: float, mass: float | Sequence[object], dimension: int) -> None:
        given = np.array(mass, float)
        self.mass = given if given.ndim == 2 else np.diag(np.broadcast_to(given, dimension))
        self.beta, self.gamma, self.dimension = beta, gamma, dimension
        self.q, self.p = coordinates("q", dimension), coordinates("p", dimension)
        self.force = tuple(internal(f"force{i}") for i in range(dimension))
        diagonal = not np.any(self.mass - np.diag(np.diag(self.mass)))
        self.axes: Array
        self.masses, self.axes = (np.diag(self.mass), np.eye(dimension)) if diagonal else np.linalg.eigh(self.mass)
        # Where a function of M may differ from 0.
        self.entries = [(i, j) for i in range(dimension) for j in range(dimension) if i == j or not diagonal]
        self.inverse_mass = self.of_mass(1 / self.masses)
        self.velocity = apply(self.inverse_mass, self.p)
        self.sigma = math.sqrt(2 * gamma / beta)
        self.friction_rate = gamma / float(self.masses.min())
        self.bounds = {p: _DIVERGED_MOMENTA * math.sqrt(self.mass[i, i] / beta) for i, p in enumerate(self.p)}

    def of_mass(self, values: Array) -> Array:
        """The matrix function of M that has these eigenvalues."""
        return np.asarray((self.axes * values) @ self.axes.T)

    def conjugate(self, forcing: Vector) -> Expr:
        """φ = β F·M⁻¹p − div_p F."""
        return number(self.beta) * dot(forcing, self.velocity) - self.divergence(forcing)

    def generator(self, function: Expr) -> Expr:
        """𝓛 = M⁻¹p·∇q + (force − γM⁻¹p)·∇p + (γ/β) Δp."""
        pulls = (force - number(self.gamma) * v for force, v in zip(self.force, self.velocity, strict=True))
        return (
            dot(self.velocity, (function.diff(q) for q in self.q))
            + dot(pulls, (function.diff(p) for p in self.p))
            + self.gamma / self.beta * self.laplacian(function)
        )

    def divergence(self, forcing: Vector) -> Expr:
        """In p."""
        return sp.Add(*(f.diff(p) for f, p in zip(forcing, self.p, strict=True)))

    def laplacian(self, function: Expr) -> Expr:
        """In p."""
        return sp.Add(*(function.diff(p).diff(p) for p in self.p))

    def momenta(self, draws: Draws) -> dict[Symbol, Array]:
        """Maxwell's distribution, from the even streams."""
        root = self.of_mass(np.sqrt(self.masses / self.beta))
        normals = [draws.normal(2 * i) for i in range(self.dimension)]
        momenta = dict.fromkeys(self.p, np.zeros(1))
        for i, j in self.entries:
            momenta[self.p[i]] = momenta[self.p[i]] + root[i, j] * normals[j]
        return momenta


@dataclass(frozen=True)
class LangevinEquations:
    """`forces` gives the symbols of `mechanics.force`, and whatever else depends on the positions alone.

    `driving` is added to the force in a driven step, each vector times its `strength`.
    """

    mechanics: Mechanics
    forces: Mapping[Symbol, Expr]
    driving: Sequence[Vector] = ()
