"""What the processes with a drift and a diffusion share: dy = (b + ηF) dt + σ dW."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product

import numpy as np
import sympy as sp

from mpflow.dynamics.equations import Operator, Sde
from mpflow.dynamics.forcing import Forcing
from mpflow.dynamics.landscape.rates import matrix_values
from mpflow.dynamics.processes.base import Process
from mpflow.dynamics.refusal import Refusal
from mpflow.dynamics.schemes.base import Scheme
from mpflow.dynamics.spaces.particles import Particles
from mpflow.dynamics.step import Draws, Matrix, State, Step, Vector, strength
from mpflow.symbolic import Array, Expr, Symbol, Where, dot, symbols_in

_SOME_STATES = 32


class Diffusion(Process):
    """A process whose state is its positions alone."""

    form = Sde

    @abstractmethod
    def drift_under(self, force: Vector) -> Vector:
        """The drift that a force gives."""

    @property
    @abstractmethod
    def diffusion(self) -> Matrix:
        """The matrix σ, with a row for each coordinate of a site."""

    @cached_property
    def drift(self) -> Vector:
        """The drift b. A fluid keeps its forces in symbols, since they are sums over partners."""
        return self.drift_under(list(self._kept) or self.force)

    @property
    def _kept(self) -> Mapping[Symbol, Expr]:
        return self.kept_forces if isinstance(self.space, Particles) else {}

    @property
    def momenta(self) -> Sequence[Symbol]:
        return ()

    def kinetic_energy(self) -> Expr:
        return sp.S.Zero

    def thermal_momenta(self, draws: Draws, state: State) -> dict[Symbol, Array]:
        return {}

    @cached_property
    def coefficients(self) -> list[Expr]:
        drift = [part.xreplace(self._kept) for part in self.drift]
        return [*drift, *{entry: None for row in self.diffusion for entry in row}]

    def couplings(self) -> dict[Symbol, set[Symbol]]:
        rows = zip(self.space.positions, self.drift, self.diffusion, strict=True)
        return {y: symbols_in([drift, *row]) for y, drift, row in rows}

    def equations(self, forcings: Sequence[Forcing] = ()) -> Sde:
        drift, diffusion = list(self.drift), [list(row) for row in self.diffusion]
        for index, forcing in enumerate(forcings):
            for axis, part in enumerate(self.drift_under(forcing.force)):
                drift[axis] += strength(index) * part
            for axis, row in enumerate(forcing.diffusion or ()):
                diffusion[axis] = [own + strength(index) * more for own, more in zip(diffusion[axis], row, strict=True)]
        return Sde(self.space, drift, diffusion, self._kept)

    def plain_step(self, scheme: Scheme, forcings: Sequence[Forcing]) -> Step:
        return scheme.step(self.equations(forcings))

    def constants(self, scheme: Scheme, timestep: float) -> dict[Symbol, float]:
        return scheme.constants(self.equations(), timestep)

    def _operator(self, drift: Vector, left: Matrix, right: Matrix) -> Operator:
        """The operator drift·∇ + (left rightᵀ):∇∇."""
        positions = self.space.positions
        terms: list[tuple[Expr, tuple[Symbol, ...]]] = [(b, (y,)) for y, b in zip(positions, drift, strict=True)]
        for (y, row), (z, other) in product(*(zip(positions, rows, strict=False) for rows in (left, right))):
            terms.append((dot(row, other), (y, z)))
        return [term for term in terms if term[0] != 0]

    @cached_property
    def generator(self) -> Operator:
        return self._operator(self.drift, self.diffusion, [[entry / 2 for entry in row] for row in self.diffusion])

    def perturbation(self, forcing: Forcing) -> Operator:
        return self._operator(self.drift_under(forcing.force), self.diffusion, forcing.diffusion or ())

    def weight(self, scheme: Scheme, order: int, vector: Vector) -> Expr:
        return scheme.weight(self.equations(), order, vector)

    def weighted_vector(self, forcing: Forcing, typical: State) -> Vector | Refusal:
        push = self.drift_under(forcing.force)
        if not self._is_in_the_range(push, typical):
            return Refusal(
                "cannot work here: the forcing is outside the range of the diffusion, so it has no weight",
                "use `estimators: auto`, tangent or nemd",
            )
        return self._in_noises(push, typical)

    def steering(self, tangents: Mapping[Symbol, Expr], rate: float, typical: State) -> Vector:
        if not rate:
            return [sp.S.Zero] * len(self.diffusion[0])
        return self._in_noises([rate * tangents[y] for y in self.space.positions], typical)

    @cached_property
    def _diagonal(self) -> Vector | None:
        """Each coordinate's own noise, or None if a noise is shared or a coordinate has several."""
        rows = list(enumerate(self.diffusion))
        if any(entry != 0 for axis, row in rows for entry in (*row[:axis], *row[axis + 1 :])):
            return None
        return [row[axis] if axis < len(row) else sp.S.Zero for axis, row in rows]

    def _is_in_the_range(self, push: Vector, typical: State) -> bool:
        if self._diagonal is not None:
            for noise, part in zip(self._diagonal, push, strict=True):
                is_silent = (self.space.evaluate(noise, typical) == 0).all(axis=-1, keepdims=True)
                if is_silent.any() and (is_silent & (self.space.evaluate(part, typical) != 0)).any():
                    return False
            return True
        some = {y: values[:: 1 + self.space.dimension**2 // 200] for y, values in typical.items()}
        sigma, pushes = matrix_values(self.diffusion, some), matrix_values([[part] for part in push], some)
        residual = pushes - sigma @ np.linalg.pinv(sigma) @ pushes
        return not np.mean(abs(residual).max(axis=1) > 1e-7 * abs(pushes).max(axis=1)) > 0.002

    def _in_noises(self, push: Vector, typical: State) -> Vector:
        """The least u with σu = push, or that of least squares if there is none."""
        noises = len(self.diffusion[0])
        if self._diagonal is not None:
            own = [self._over_its_noise(*pair, typical) for pair in zip(push, self._diagonal, strict=True)]
            return [*own, *[sp.S.Zero] * noises][:noises]
        # At full rank no pivot of σᵀσ or σσᵀ is 0.
        rows = self._independent_rows(typical)
        if not rows:
            return [sp.S.Zero] * noises
        if len(rows) < noises:
            sigma, column = sp.Matrix([self.diffusion[row] for row in rows]), sp.Matrix([push[row] for row in rows])
            return list(sigma.T * (sigma * sigma.T).LUsolve(column, iszerofunc=lambda entry: entry == 0))
        sigma, column = sp.Matrix(self.diffusion), sp.Matrix(push)
        if sigma.is_square and (sigma.is_lower or sigma.is_upper):
            return list((sigma.lower_triangular_solve if sigma.is_lower else sigma.upper_triangular_solve)(column))
        return list((sigma.T * sigma).LUsolve(sigma.T * column, iszerofunc=lambda entry: entry == 0))

    def _over_its_noise(self, push: Expr, noise: Expr, typical: State) -> Expr:
        """A push over its own noise. A site with no noise is not pushed either."""
        is_silent = self.space.evaluate(noise, typical) == 0
        if is_silent.all():
            return sp.S.Zero
        return Where(noise**2, push / noise, 0) if is_silent.any() else push / noise

    def _independent_rows(self, typical: State) -> list[int]:
        """The independent rows of σ, each in its own unit. A conservation law leaves fewer than all."""
        sigma = np.nan_to_num(matrix_values(self.diffusion, {y: x[:_SOME_STATES] for y, x in typical.items()}))
        sigma, rows = sigma / (abs(sigma).max(axis=(0, 2), keepdims=True) + 1e-300), list[int]()
        for row in range(self.space.dimension):
            if np.median(np.linalg.matrix_rank(sigma[:, [*rows, row]])) > len(rows):
                rows.append(row)
        return rows
