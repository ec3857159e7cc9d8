"""Metropolis leaps to a point drawn from a Gaussian in any well, which keep the Gibbs measure exactly.

A poor fit only has them rejected. A well that the fit misses is still reached by replica exchange.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import numpy as np
import sympy as sp
from scipy.cluster.vq import vq
from scipy.sparse.csgraph import connected_components

from mpflow.dynamics.scales import Energy
from mpflow.dynamics.step import Stage, Step
from mpflow.dynamics.tempering import LEVEL, energies_between
from mpflow.symbolic import Array, Expr, Symbol, Where, apply, internal

Well = dict[str, Any]  # its share of the proposals, and their centre and Cholesky factor, as plain data

MOST_COORDINATES = 6  # beyond which few leaps are accepted
_PATCHES, _MOST_WELLS = 24, 6
_RIDGE = 1.0  # kT between two patches, from which they lie in different wells
_FIRST_STREAM = 5_000  # beyond a scheme's own, and below the next rung's


def wells_in(energy: Energy, points: Array) -> list[Well]:
    """From points [coordinate, member] of a warmer measure. Empty if they show one well alone."""
    scaled, seeds = (points / points.std(axis=1, keepdims=True)).T, [0]
    for _ in range(_PATCHES - 1):  # each the furthest from the rest, so that a well of few members gets one
        seeds.append(int(vq(scaled, scaled[seeds])[1].argmax()))
    patches, levels = vq(scaled, scaled[seeds])[0], energy(points)
    lowest = points[:, [np.where(patches == patch, levels, np.inf).argmin() for patch in range(_PATCHES)]]
    starts = np.repeat(lowest, _PATCHES, axis=1)
    ways = energies_between(energy, starts, np.tile(lowest, _PATCHES) - starts).reshape(_PATCHES, _PATCHES, -1)
    # Each patch joins the lowest one that it reaches downhill, so a patch on a ridge joins no two wells.
    downhill = np.where((ways - np.minimum.accumulate(ways, axis=-1)).max(axis=-1) < _RIDGE, ways[..., -1], np.inf)
    labels = connected_components(np.eye(_PATCHES)[downhill.argmin(axis=1)], directed=False)[1][patches]
    groups = sorted((points[:, labels == label] for label in set(labels)), key=lambda group: -group.shape[1])
    groups = [group for group in groups[:_MOST_WELLS] if np.unique(group[0]).size > 4 * len(points)]
    members = sum(group.shape[1] for group in groups)
    return [
        {
            "share": group.shape[1] / members,
            "centre": np.float32(group.mean(axis=1)).tolist(),
            "root": np.float32(np.linalg.cholesky(np.atleast_2d(np.cov(group)))).tolist(),
        }
        for group in groups * (len(groups) > 1)
    ]


def _density(wells: Sequence[Well], point: Sequence[Expr]) -> Expr:
    """Of the proposals, up to a factor."""
    total, unit = sp.S.Zero, np.diag(wells[0]["root"])
    for well in wells:
        gaps = apply(np.linalg.inv(well["root"]), (x - c for x, c in zip(point, well["centre"], strict=True)))
        total += well["share"] * np.prod(unit / np.diag(well["root"])) * sp.exp(-sp.Add(*(g**2 for g in gaps)) / 2)
    return total


def leaping(
    step: Step, wells: Sequence[Well], positions: Sequence[Symbol], energy: Expr, forces: Mapping[Symbol, Expr]
) -> Step:
    """A step of replica exchange, whose first copy then tries a leap. `energy` is βV, and `forces` are that copy's."""
    normals = [internal(f"leap noise {index}") for index in range(len(positions) + 3)]
    pick, first, second, *shifts = normals
    there = {q: internal(f"leap to {q}") for q in positions}
    proposal, below = [sp.S.Zero] * len(positions), 0.0
    for well in wells:
        point = [c + shift for c, shift in zip(well["centre"], apply(np.array(well["root"]), shifts), strict=True)]
        test = pick - NormalDist().inv_cdf(below) if below else sp.S.One
        proposal, below = [Where(test, *pair) for pair in zip(point, proposal, strict=True)], below + well["share"]
    odds = sp.log(_density(wells, positions) / _density(wells, list(there.values())))
    accepted = LEVEL - energy.xreplace(there) + odds + (first**2 + second**2) / 2
    moved = {**there, **{name: force.xreplace(there) for name, force in forces.items()}}
    stages = (
        Stage(dict(zip(there.values(), proposal, strict=True))),
        Stage({symbol: Where(accepted, new, symbol) for symbol, new in moved.items()}),
    )
    noises = {normal: stream for stream, normal in enumerate(normals, _FIRST_STREAM)}
    return replace(step, stages=(*step.stages, *stages), noises={**step.noises, **noises})
