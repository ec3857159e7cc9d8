"""Where the particles start: on a lattice, or at random and then pushed apart. The burn-in does the rest."""

import math
from functools import partial

import numpy as np

from mpflow.dynamics.sampling.metropolis import metropolis
from mpflow.dynamics.spaces.particles import tree_of
from mpflow.dynamics.terms.fluid_energies import COMMON, Energies
from mpflow.errors import MpflowError
from mpflow.symbolic import Array

# By dimension: simple, body-centred and face-centred cells.
_BASES = {
    2: ([(0, 0)], [(0, 0), (0.5, 0.5)]),
    3: ([(0, 0, 0)], [(0, 0, 0), (0.5, 0.5, 0.5)], [(0, 0, 0), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]),
}
_GENTLE = 2  # kT, to which overlaps are pushed
_MOST_ROUNDS, _PUSHES_A_ROUND = 300, 6
_ROUNDS_TO_A_KICK = 12  # at random, for what is still caught: two bonds that cross hold each other for ever
_SEARCH = 1.3  # times the largest core: the pairs that one round looks at


def _lattice(count: int, box: Array) -> Array:
    """The points of the cubic lattice that keeps that many particles furthest apart."""

    def cells_and_gap(basis: Array) -> tuple[Array, float]:
        cells = np.maximum((box * (count / len(basis) / box.prod()) ** (1 / len(box))).astype(int), 1)
        while cells.prod() * len(basis) < count:
            cells[np.argmax(box / cells)] += 1
        return cells, min((box / cells).min(), np.linalg.norm(basis[1:] * box / cells, axis=1).min(initial=math.inf))

    basis = max(map(np.array, _BASES[len(box)]), key=lambda basis: cells_and_gap(basis)[1])
    cells = cells_and_gap(basis)[0]
    corners = np.indices(tuple(cells)).reshape(len(box), -1, 1)
    sites = (corners + basis.T[:, None, :] + 0.25).reshape(len(box), -1) * (box / cells)[:, None] - box[:, None] / 2
    return np.asarray(sites[:, np.arange(count) * sites.shape[1] // count])  # vacancies are spread evenly


def _chains(energies: Energies, firsts: Array, rng: np.random.Generator) -> Array:
    """Lay out each polymer as a random walk from its first particle."""
    length = energies.count // firsts.shape[1]
    steps = rng.standard_normal((*firsts.shape, length))
    steps *= rng.choice(energies.stretches, steps.shape[1:]) / np.linalg.norm(steps, axis=0)
    steps[..., 0] = firsts
    return np.asarray(steps.cumsum(axis=-1).reshape(len(firsts), -1))


def _pushed_apart(energies: Energies, points: Array, rng: np.random.Generator) -> Array:
    """Remove overlaps.

    Each overlap, and each bond that is far from its usual lengths, moves its two ends by a part of its excess.
    """
    contents, types = energies.contents, energies.contents.types
    wanted, allowed = (energies.pairs.cores(energies.pair, depth / energies.beta) for depth in (_GENTLE, COMMON))
    wanted = np.where(allowed > 0, wanted, 0)  # a soft core may overlap
    usual = np.quantile(energies.stretches, [0.1, 0.9]) if len(contents.bonds) else np.zeros(2)
    for turn in range(1, _MOST_ROUNDS if wanted.any() else 0):
        pairs = tree_of(contents, points).query_pairs(_SEARCH * wanted.max(), output_type="ndarray")
        first, second = np.concatenate([pairs[np.lexsort(pairs.T)], contents.bonds]).T
        is_bond, kinds = np.arange(len(first)) >= len(pairs), (types[first], types[second])
        low, high = np.where(is_bond, usual[0], wanted[kinds]), np.where(is_bond, usual[1], np.inf)
        for push in range(_PUSHES_A_ROUND):
            gaps = contents.nearest(points[:, first] - points[:, second])
            distances = np.linalg.norm(gaps, axis=0)
            is_bad = (distances < allowed[kinds]) | (is_bond & (distances > energies.bonds.length))
            if not push and not is_bad.any():
                return points
            moves = gaps * (0.4 * (np.clip(distances, low, high) / distances - 1))
            points = points + [
                np.bincount(first, move, energies.count) - np.bincount(second, move, energies.count) for move in moves
            ]
        if turn % _ROUNDS_TO_A_KICK == 0:
            points[:, first[is_bad]] += rng.normal(0, wanted.max() / 2, (len(points), is_bad.sum()))
    if wanted.any():
        raise MpflowError("found no start without overlaps; lower the fluid's `density`, or give it a `start` file")
    return points


def settled_in_the_field(energies: Energies, points: Array, species: Array, rng: np.random.Generator) -> Array:
    """Free particles after Metropolis steps of all sizes in the external potential."""

    def move(size: float, now: Array) -> Array:
        return energies.contents.nearest(now + size * energies.contents.sides * rng.uniform(-0.5, 0.5, now.shape))

    sizes = np.tile(np.geomspace(1, 1e-3, 12), 12) if energies.external.free_symbols else ()
    return metropolis(lambda now: energies.in_the_field(now, species), points, (partial(move, x) for x in sizes), rng)


def starting_points(energies: Energies, rng: np.random.Generator) -> Array:
    """The positions [axis, particle] of one replica."""
    contents, bonds = energies.contents, energies.fluid.bonds
    if contents.positions.size:
        return contents.positions
    # A lattice would bias a gas's profile, and a mixture might never melt.
    if energies.pair != 0 and energies.species == 1 and not bonds and not energies.external.free_symbols:
        return _lattice(energies.count, np.array(contents.box))
    species = contents.types[:: bonds.chain_length if bonds else 1] + 0.0
    anywhere = contents.sides * rng.uniform(-0.5, 0.5, (energies.dimension, len(species)))
    points = settled_in_the_field(energies, anywhere, species, rng)
    points = _chains(energies, points, rng) if bonds else points
    return points if energies.pair == 0 else _pushed_apart(energies, points, rng)
