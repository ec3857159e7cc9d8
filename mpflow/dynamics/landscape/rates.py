"""How fast an SDE moves in given states: from its Jacobian for a few coordinates, and by differences on a lattice."""

from functools import cached_property

import numpy as np

from mpflow.dynamics.equations import Sde
from mpflow.dynamics.step import Matrix, State
from mpflow.symbolic import Array, Expr, dot, evaluate_each, gradient, symbols_in

_SIGN_PATTERNS = 6  # of which the worst is close to a row's sum of absolute slopes


def matrix_values(rows: Matrix, states: State) -> Array:
    """A matrix of expressions in a few coordinates, as the array [state, row, column]."""
    entries = {(i, j): entry for i, row in enumerate(rows) for j, entry in enumerate(row) if entry != 0}
    found = np.zeros((len(rows), len(rows[0]), len(next(iter(states.values())))))
    for place, values in zip(entries, evaluate_each(entries.values(), states), strict=True):
        found[place] = values
    return np.moveaxis(found, -1, 0)


class Linearisation:
    """The Jacobians of an SDE in a few coordinates."""

    def __init__(self, sde: Sde) -> None:
        self.sde = sde

    @cached_property
    def of_the_drift(self) -> Matrix:
        return [gradient(entry, self.sde.state) for entry in self.sde.drift]

    @cached_property
    def _of_the_noises(self) -> list[Matrix]:
        columns = (column for column in zip(*self.sde.diffusion, strict=True) if symbols_in(column))
        return [[gradient(entry, self.sde.state) for entry in column] for column in columns]

    def rates(self, states: State) -> Array:
        """Return the SDE's fastest rate in each state: that of the drift, plus those of the noise and of the walls."""

        def norm(rows: Matrix) -> Array:
            return np.asarray(abs(matrix_values(rows, states)).sum(axis=2).max(axis=1))

        with np.errstate(all="ignore"):
            of_the_noises = sum(norm(rows) ** 2 for rows in self._of_the_noises)
            return np.asarray(norm(self.of_the_drift) + of_the_noises + self._rate_at_walls(states))

    def _rate_at_walls(self, states: State) -> Array | float:
        """The rate of diffusion across the room between two walls, or across a layer that is pressed against one."""
        rates: Array | float = 0.0
        for y, (low, high) in self.sde.space.walls.items():
            axis = self.sde.state.index(y)
            row = self.sde.diffusion[axis]
            drift, variance = evaluate_each([self.sde.drift[axis], dot(row, row)], states)
            if low is not None and high is not None:
                rates = rates + (np.pi / (high - low)) ** 2 * variance / 2
            is_pressed = (drift < 0) & (low is not None) | (drift > 0) & (high is not None)
            rates = rates + np.median(np.where(is_pressed, drift**2, 0) / variance)
        return rates


def _slopes(sde: Sde, expression: Expr, points: Array, directions: list[Array]) -> list[Array]:
    """The derivatives of each site's expression along these directions [site, 1], by differences."""
    (y,), nudge = sde.state, 1e-5 * (float(points.std()) or 1.0)
    here = sde.space.evaluate(expression, {y: points})
    changes = (sde.space.evaluate(expression, {y: points + nudge * direction}) - here for direction in directions)
    return [np.nan_to_num(change / nudge, nan=0, posinf=0, neginf=0) for change in changes]


def fastest_rate_of_a_lattice(sde: Sde, points: Array) -> float:
    """The rate of the stiffest site in the mean over points [site, member], with that of its noise and its walls."""
    (drift,), ((noise,),) = sde.drift, sde.diffusion
    signs = np.random.default_rng([2, 2]).choice([-1.0, 1.0], (_SIGN_PATTERNS, len(points), 1))
    signs[0], signs[1, ::2], signs[1, 1::2] = 1, 1, -1
    rates = abs(np.array(_slopes(sde, drift, points, list(signs)))).max(axis=0)
    rates = rates + _slopes(sde, noise, points, [signs[0]])[0] ** 2
    if sde.space.walls:
        variance = np.median(sde.space.evaluate(noise, {sde.state[0]: points}) ** 2)
        rates = rates + variance / (2 * points.var() or np.inf)
    # A few members cannot tell a stiff site from a passing state.
    return float(np.quantile(rates.mean(axis=1), 1 if rates.shape[1] > 16 else 0.99))


def slowest_rate_of_a_lattice(sde: Sde, points: Array) -> float:
    """The rate of a common shift or of the longest wave, whichever is slower. It is infinite if both are free."""
    angles = 2 * np.pi * np.arange(len(points))[:, None] / len(points)
    modes, rates = [np.ones_like(angles), np.cos(angles)], []
    for mode, slopes in zip(modes, _slopes(sde, sde.drift[0], points, modes), strict=True):
        along = (mode * slopes).mean(axis=0) / (mode**2).mean()
        rates.append(float(np.sqrt((along**2).mean())))
    negligible = 1e-8 * fastest_rate_of_a_lattice(sde, points)
    return min((rate for rate in rates if rate > negligible), default=np.inf)
