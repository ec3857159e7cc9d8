"""Independence Metropolis–Hastings moves, to a point drawn from a Gaussian in any well. They keep the Gibbs measure.

A poor fit only has them rejected. A well that the fit misses is still reached by replica exchange.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np
import sympy as sp

from mpflow.dynamics import streams
from mpflow.dynamics.forcing import Forcing
from mpflow.dynamics.landscape.lengths import Energy
from mpflow.dynamics.processes.base import Process
from mpflow.dynamics.step import Stage, Step
from mpflow.dynamics.transforms.base import StepOf, Transform
from mpflow.dynamics.transforms.replica_exchange import ENERGY, energies_between
from mpflow.symbolic import Array, Expr, Symbol, Where, apply, internal

Well = dict[str, Any]  # its share of the proposals, and their centre and Cholesky factor, as plain data

MOST_COORDINATES = 6  # beyond which few moves are accepted
_PATCHES, _MOST_WELLS = 24, 6
_RIDGE = 1.0  # kT between two patches, from which they lie in different wells


def wells_in(energy: Energy, points: Array) -> list[Well]:
    """A Gaussian for each well, from points [coordinate, member] of a warmer measure. One well alone gets none."""
    # These take a third of a second to import, and few studies need them.
    from scipy.cluster.vq import vq
    from scipy.sparse.csgraph import connected_components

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
    if len(groups) < 2:
        return []
    members = sum(group.shape[1] for group in groups)
    return [
        {
            "share": group.shape[1] / members,
            "centre": np.float32(group.mean(axis=1)).tolist(),
            "root": np.float32(np.linalg.cholesky(np.atleast_2d(np.cov(group)))).tolist(),
        }
        for group in groups
    ]


def _density(wells: Sequence[Well], point: Sequence[Expr]) -> Expr:
    """The density of the proposals at a point, up to a factor."""
    total, unit = sp.S.Zero, np.diag(wells[0]["root"])
    for well in wells:
        gaps = apply(np.linalg.inv(well["root"]), (x - c for x, c in zip(point, well["centre"], strict=True)))
        total += well["share"] * np.prod(unit / np.diag(well["root"])) * sp.exp(-sp.Add(*(g**2 for g in gaps)) / 2)
    return total


@dataclass(frozen=True)
class IndependenceMoves(Transform):
    """After each step of replica exchange, its first copy tries a move into one of the `wells`. `energy` is βV."""

    wells: Sequence[Well]
    energy: Expr

    def _proposal(self, pick: Symbol, normals: Sequence[Symbol]) -> list[Expr]:
        proposal, below = [sp.S.Zero] * len(normals), 0.0
        for well in self.wells:
            point = [c + shift for c, shift in zip(well["centre"], apply(np.array(well["root"]), normals), strict=True)]
            is_picked = pick - NormalDist().inv_cdf(below) if below else sp.S.One
            proposal = [Where(is_picked, new, old) for new, old in zip(point, proposal, strict=True)]
            below += well["share"]
        return proposal

    def step(self, step_of: StepOf, process: Process, forcings: Sequence[Forcing]) -> Step:
        step, positions = step_of(process), process.space.positions
        normals = [internal(f"proposal noise {index}") for index in range(len(positions) + 3)]
        pick, first, second, *shifts = normals
        there = {q: internal(f"proposed {q}") for q in positions}
        odds = sp.log(_density(self.wells, positions) / _density(self.wells, list(there.values())))
        accepted = ENERGY - self.energy.xreplace(there) + odds + (first**2 + second**2) / 2
        forces = {name: force for name, force in process.kept_forces.items() if name in step.forces.updates}
        moved = there | {name: force.xreplace(there) for name, force in forces.items()}
        stages = (
            Stage(dict(zip(there.values(), self._proposal(pick, shifts), strict=True))),
            Stage({symbol: Where(accepted, new, symbol) for symbol, new in moved.items()}),
        )
        noises = {normal: streams.of_a_proposal(index) for index, normal in enumerate(normals)}
        return replace(step, stages=(*step.stages, *stages), noises={**step.noises, **noises})
