"""Replica exchange: copies of a system in ever weaker multiples of its potential, which trade states after each step.

The first copy keeps the Gibbs measure, and crosses barriers by way of the others. Its path is no longer the dynamics.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import sympy as sp

from mpflow.dynamics.scales import Energy, walled
from mpflow.dynamics.step import Stage, Step
from mpflow.symbolic import Array, Expr, Symbol, Where, internal

LEVEL = internal("energy")  # βV, after each step

_CROSSED = 3.0  # kT: a barrier that low is crossed often enough with no help
_MOST_RUNGS = 10
_STREAMS_A_RUNG = 10_000  # more than any scheme has
_POINTS_ON_A_WAY = 33


def on_rung(symbol: Symbol, rung: int) -> Symbol:
    return internal(f"rung{rung} {symbol}") if rung else symbol


def _ratio(dimension: int) -> float:
    """Between the potentials of neighbouring rungs, at which about half of the trades are accepted."""
    return 1 + 2.5 / dimension**0.5


def ladder(rungs: int, dimension: int) -> list[float]:
    """The multiple of the potential on each rung."""
    return [_ratio(dimension) ** -rung for rung in range(rungs)]


def energies_between(energy: Energy, points: Array, gaps: Array) -> Array:
    """[member, place] on the straight ways that lead from points [coordinate, member] across these gaps."""
    ways = points[..., None] + gaps[..., None] * np.linspace(0, 1, _POINTS_ON_A_WAY)
    return walled(energy(ways.reshape(len(points), -1))).reshape(-1, _POINTS_ON_A_WAY)


def rungs_needed(energy: Energy, points: Array, gaps: Array) -> int:
    """From the barriers between typical points."""
    energies = energies_between(energy, points, gaps)
    peaks, ends = energies.max(axis=1), energies[:, [0, -1]]
    if not (blocked := np.isfinite(ends).all(axis=1) & (peaks > ends.max(axis=1) + _CROSSED)).any():
        return 1
    height = np.median(peaks[blocked] - ends[blocked].min(axis=1))
    return int(min(1 + np.ceil(np.log(height / _CROSSED) / np.log(_ratio(len(points)))), _MOST_RUNGS))


def exchanging(steps: Sequence[Step], multiples: Sequence[float], energy: Expr) -> Step:
    """From each rung's own step, in the system's own symbols, and βV."""
    first = steps[0]
    variables = list(dict.fromkeys(symbol for stage in (first.forces, *first.stages) for symbol in stage.updates))
    names = [{symbol: on_rung(symbol, rung) for symbol in (*variables, *first.noises)} for rung in range(len(steps))]

    def together(*stages: Stage) -> Stage:
        pairs = zip(stages, names, strict=True)
        updates = {own[symbol]: new.xreplace(own) for stage, own in pairs for symbol, new in stage.updates.items()}
        return replace(stages[0], updates=updates)

    noises = {own[g]: rung * _STREAMS_A_RUNG + at for rung, own in enumerate(names) for g, at in first.noises.items()}
    stages = [*map(together, *(step.stages for step in steps))]
    stages.append(Stage({on_rung(LEVEL, rung): energy.xreplace(own) for rung, own in enumerate(names)}))
    for rung, (strong, weak) in enumerate(pairwise(multiples)):
        dice = {internal(f"trade{rung}_{k}"): (rung + 1) * _STREAMS_A_RUNG - 1 - k for k in (0, 1)}
        noises |= dice
        exponential = sp.Add(*(g**2 for g in dice)) / 2
        accepted = (strong - weak) * (on_rung(LEVEL, rung) - on_rung(LEVEL, rung + 1)) + exponential
        factors = {symbol: strong / weak if symbol in first.forces.updates else 1 for symbol in (*variables, LEVEL)}
        stages.append(Stage(_traded(accepted, rung, factors)))
    return replace(first, stages=tuple(stages), noises=noises, forces=together(*(step.forces for step in steps)))


def _traded(accepted: Expr, rung: int, factors: Mapping[Symbol, float]) -> dict[Symbol, Expr]:
    updates: dict[Symbol, Expr] = {}
    for symbol, factor in factors.items():
        here, there = on_rung(symbol, rung), on_rung(symbol, rung + 1)
        updates |= {here: Where(accepted, factor * there, here), there: Where(accepted, here / factor, there)}
    return updates
