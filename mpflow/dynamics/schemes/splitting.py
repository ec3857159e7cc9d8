"""Langevin splitting schemes from their words, with the weights that go with them (docs/method.md)."""

import math

import numpy as np
import sympy as sp

from mpflow.dynamics import streams
from mpflow.dynamics.equations import LangevinEquations, Mechanics, applied_to
from mpflow.dynamics.schemes.base import Scheme
from mpflow.dynamics.step import H, Stage, Step, Vector, bath_constant, strength
from mpflow.symbolic import Expr, Symbol, apply, dot, internal, symbols_in


def _noise(mechanics: Mechanics, kick: int) -> Vector:
    return tuple(internal(f"G{kick}_{i}") for i in range(mechanics.dimension))


class Splitting(Scheme):
    """A scheme whose name is a word, applied from left to right: A moves q, B kicks p, and C is the bath.

    A letter that occurs twice takes h/2 each time. A step costs one force, and d normals for each C.
    """

    integrates = LangevinEquations

    def constants(self, equations: LangevinEquations, timestep: float) -> dict[Symbol, float]:
        mechanics = equations.mechanics
        rates = mechanics.gamma * timestep / self.name.count("C") / mechanics.masses
        matrices = {
            "decay": mechanics.of_mass(np.exp(-rates)),
            "spread": mechanics.of_mass(np.sqrt(-np.expm1(-2 * rates) * mechanics.masses / mechanics.beta)),
        }
        return {H: timestep} | {
            bath_constant(name, i, j): float(matrix[i, j])
            for name, matrix in matrices.items()
            for i, j in mechanics.entries
        }

    def step(self, equations: LangevinEquations) -> Step:
        """One step, in which the forces are worked out again only when a B follows a move of the positions."""
        word, mechanics, refresh = self.name, equations.mechanics, Stage(equations.forces, "force")
        fresh = ends_fresh = word.rindex("B") > word.rindex("A")
        noises = [_noise(mechanics, kick) for kick in range(word.count("C"))]
        unused, stages = iter(noises), []
        for letter in word:
            time = H / word.count(letter)
            if letter == "A":
                stages.append(Stage({q: q + time * v for q, v in zip(mechanics.q, mechanics.velocity, strict=True)}))
                fresh = False
            elif letter == "B":
                stages += [_kick(equations, time)] if fresh else [refresh, _kick(equations, time)]
                fresh = True
            else:
                stages.append(_bath(mechanics, next(unused)))
        numbers = {g: streams.of_the_bath(i, kick) for kick, noise in enumerate(noises) for i, g in enumerate(noise)}
        return Step(tuple(stages), numbers, refresh, ends_fresh)

    def weight(self, equations: LangevinEquations, order: int, forcing: Vector) -> Expr:
        mechanics = equations.mechanics
        first, second = _noise(mechanics, 0), _noise(mechanics, 1)
        twice = self.name.count("C") == 2
        noise = [(a + b) * math.sqrt(0.5) for a, b in zip(first, second, strict=True)] if twice else first
        scale = sp.sqrt(H) / mechanics.sigma
        if order == 1:
            return scale * dot(forcing, noise)

        def along_noise(function: Expr) -> Expr:
            return dot((function.diff(p) for p in mechanics.p), noise)

        def laplacian(function: Expr) -> Expr:
            return sp.Add(*(function.diff(p).diff(p) for p in mechanics.p))

        generator = mechanics.generator(list(equations.forces))
        weight = scale * dot((f + H / 2 * applied_to(generator, f) for f in forcing), noise)
        if symbols_in(forcing) & set(mechanics.p):
            divergence = _divergence(forcing, mechanics.p)
            slope = along_noise(dot(forcing, noise))
            cubic = along_noise(slope) - dot(map(laplacian, forcing), noise) - 2 * along_noise(divergence)
            return weight + H / 2 * (slope - divergence) + H * sp.sqrt(H) * mechanics.sigma / 6 * cubic
        if self.name in ("CBABC", "CABAC"):
            # This term changes only the constant before h², so it may leave out how the forcing feels other sites.
            work = dot(mechanics.p, forcing)
            lever = [work.diff(q) - mechanics.gamma / 2 * f for q, f in zip(mechanics.q, forcing, strict=True)]
            difference = apply(mechanics.inverse_mass, (a - b for a, b in zip(first, second, strict=True)))
            weight += H * sp.sqrt(H) * (math.sqrt(mechanics.beta / mechanics.gamma) / 4) * dot(lever, difference)
        return weight


def _divergence(forcing: Vector, momenta: Vector) -> Expr:
    """The divergence of a forcing with respect to the site's own momenta."""
    return sp.Add(*(part.diff(p) for part, p in zip(forcing, momenta, strict=True)))


def _kick(equations: LangevinEquations, time: Expr) -> Stage:
    momenta = equations.mechanics.p
    total = [
        force + sp.Add(*(strength(index) * forcing[i] for index, forcing in enumerate(equations.driving)))
        for i, force in enumerate(equations.forces)
    ]
    # The midpoint rule keeps order 2 when the forcing depends on p.
    midpoint = {p: p + time / 2 * force for p, force in zip(momenta, total, strict=True)}
    return Stage({p: p + time * force.xreplace(midpoint) for p, force in zip(momenta, total, strict=True)})


def _bath(mechanics: Mechanics, noise: Vector) -> Stage:
    p = mechanics.p
    updates = dict.fromkeys(p, sp.S.Zero)
    for i, j in mechanics.entries:
        updates[p[i]] += bath_constant("decay", i, j) * p[j] + bath_constant("spread", i, j) * noise[j]
    return Stage(updates, "bath")
