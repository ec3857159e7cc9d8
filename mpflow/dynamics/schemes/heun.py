"""Heun's scheme in Itô's sense: weak order 2 from a second look at the drift, and none of its derivatives."""

from collections.abc import Mapping

import sympy as sp

from mpflow.dynamics.equations import Sde
from mpflow.dynamics.schemes.base import Scheme
from mpflow.dynamics.schemes.taylor import Expansion
from mpflow.dynamics.step import H, Stage, Step, Vector
from mpflow.symbolic import Expr, Symbol, dot, internal


def _second_half(sde: Sde, expansion: Expansion, ahead: Mapping[Symbol, Expr], drift: Expr, row: Vector) -> Expr:
    """The trapezoid's half at the point `ahead`. What is taken off is the exact mean of its noise, by Stein's lemma."""
    pulls = (
        expansion.rows[y][noise] * sde.space.moved(slope, ahead)
        for noise, entry in enumerate(row)
        for y, slope in expansion.slopes(entry).items()
    )
    noise = dot((sde.space.moved(entry, ahead) for entry in row), expansion.normals)
    return H / 2 * (sde.space.moved(drift, ahead) - sp.Add(*pulls) + expansion.areas(row)) + sp.sqrt(H) / 2 * noise


def _in_place(sde: Sde) -> Step:
    """The step for a constant noise, with the predicted point in the state itself, where partners can see it."""
    expansion, refresh = Expansion(sde), Stage(sde.forces, "force")
    predicted: dict[Symbol, Expr] = {}
    corrected = {}
    for y, drift, row in zip(sde.state, sde.drift, sde.diffusion, strict=True):
        first_move = internal(f"first drift {y}")
        predicted |= {y: y + expansion.increment(1, drift, row), first_move: H * drift}
        corrected[y] = y + (H * drift - first_move) / 2
    return Step((Stage(predicted), refresh, Stage(corrected), refresh), expansion.noises, refresh)


class Heun(Scheme):
    """Euler's step predicts a point, and the trapezoid rule corrects it. A step costs two drifts."""

    integrates = Sde
    looks_ahead = True

    def step(self, equations: Sde) -> Step:
        if equations.forces:
            return _in_place(equations)
        expansion, ahead = Expansion(equations), {y: internal(f"ahead {y}") for y in equations.state}
        rows = list(zip(equations.state, equations.drift, equations.diffusion, strict=True))
        predicted = {ahead[y]: y + expansion.increment(1, b, row) for y, b, row in rows}
        corrected = {y: (y + ahead[y]) / 2 + _second_half(equations, expansion, ahead, b, row) for y, b, row in rows}
        return Step((Stage(predicted), Stage(corrected)), expansion.noises)

    def weight(self, equations: Sde, order: int, forcing: Vector) -> Expr:
        expansion = Expansion(equations)
        first = expansion.increment(1, sp.S.Zero, forcing)
        if order == 1 or not any(sp.sympify(entry).free_symbols for entry in forcing):
            return first
        rows = zip(equations.state, equations.drift, equations.diffusion, strict=True)
        ahead = {y: y + expansion.increment(1, b, row) for y, b, row in rows}
        return first / 2 + _second_half(equations, expansion, ahead, sp.S.Zero, forcing)
