"""A step together with its own derivative in η, along the same path.

Part of the change is undone by shifting the normals, G → G − ηa, and is paid for by the weight Δz = a·G. This is exact
for the discrete chain whatever a is, so the response keeps the order of the scheme.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import sympy as sp

from mpflow.dynamics.step import Stage, Step, strength
from mpflow.symbolic import Expr, Symbol, internal, symbols_in


def tangent(symbol: Symbol, forcing: int) -> Symbol:
    """The derivative of a variable in that forcing's η."""
    return internal(f"tangent{forcing} {symbol}")


def along_tangent(expression: Expr, variables: set[Symbol], forcing: int) -> Expr:
    """∇f·v."""
    used = sorted(symbols_in([expression]) & variables, key=str)
    return sp.Add(*(expression.diff(symbol) * tangent(symbol, forcing) for symbol in used))


def with_tangents(plain: Step, driven: Step, weights: Sequence[Expr]) -> Step:
    """`weights` has the increment a·G for each forcing, in the state before the step and its tangents."""
    shifts = {
        tangent(noise, forcing): -weight.diff(noise) for forcing, weight in enumerate(weights) for noise in plain.noises
    }
    still: Mapping[Symbol, Expr] = {symbol: shift for symbol, shift in shifts.items() if shift == 0}
    variables = {symbol for stage in (plain.forces, *plain.stages) for symbol in stage.updates} | set(plain.noises)
    undriven = {strength(forcing): sp.S.Zero for forcing in range(len(weights))}

    def extended(stage: Stage, pushed: Stage) -> Stage:
        derivatives = {
            tangent(symbol, forcing): along_tangent(new, variables, forcing).xreplace(still)
            + pushed.updates[symbol].diff(strength(forcing)).xreplace(undriven)
            for symbol, new in stage.updates.items()
            for forcing in range(len(weights))
        }
        return replace(stage, updates={**stage.updates, **derivatives})

    steering = Stage({symbol: shift for symbol, shift in shifts.items() if symbol not in still})
    stages = (steering, *map(extended, plain.stages, driven.stages))
    return replace(plain, stages=stages, forces=extended(plain.forces, driven.forces))
