"""A step together with its own derivative in η, along the same path.

Part of the change is undone by shifting the normals, G → G − ηa, and is paid for by the weight Δz = a·G. This is exact
for the discrete chain whatever a is, so the response keeps the order of the scheme.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import sympy as sp

from mpflow.dynamics.spaces.base import Space
from mpflow.dynamics.step import Stage, Step, strength
from mpflow.symbolic import Expr, Symbol, internal


def tangents_of(variables: Iterable[Symbol], forcing: int) -> dict[Symbol, Expr]:
    """For each variable, the symbol of its derivative in that forcing's η."""
    return {variable: internal(f"tangent{forcing} {variable}") for variable in variables}


def variables_of(step: Step) -> list[Symbol]:
    """Every variable that a step assigns to."""
    return list(dict.fromkeys(symbol for stage in (step.forces, *step.stages) for symbol in stage.updates))


def with_tangents(space: Space, plain: Step, driven: Step, weights: Sequence[Expr]) -> Step:
    """The step with a tangent for each forcing.

    `weights` has one site's increment a·G for each, in the state before the step and its tangents.
    """
    undriven = {strength(forcing): sp.S.Zero for forcing in range(len(weights))}
    shifts: dict[Symbol, Expr] = {}
    velocities = []
    for forcing, weight in enumerate(weights):
        shifted = tangents_of((noise for noise in plain.noises if weight.diff(noise) != 0), forcing)
        shifts |= {tangent: -weight.diff(noise) for noise, tangent in shifted.items()}
        velocities.append(tangents_of(variables_of(plain), forcing) | shifted)

    def extended(stage: Stage, pushed: Stage) -> Stage:
        derivatives = {
            own[symbol]: space.along(new, own) + pushed.updates[symbol].diff(strength(forcing)).xreplace(undriven)
            for symbol, new in stage.updates.items()
            for forcing, own in enumerate(velocities)
        }
        return replace(stage, updates={**stage.updates, **derivatives})

    stages = (Stage(shifts), *map(extended, plain.stages, driven.stages))
    return replace(plain, stages=stages, forces=extended(plain.forces, driven.forces))
