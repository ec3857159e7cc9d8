"""What a look at one configuration shows: its energy, g(r), and whether it has become a crystal."""

import math

import numpy as np

from mpflow.dynamics.spaces.particles import tree_of
from mpflow.dynamics.tabulated import Visits, visits_in
from mpflow.dynamics.terms.fluid_energies import Energies
from mpflow.symbolic import Array, Expr

_MONITORED = 500  # particles around which the energy and g(r) are measured
_BINS = 80
_FLUID_PEAK = 30  # S(k) of a dense liquid peaks near 3, and the highest of one snapshot's values is ten times that
_MANY, _MOST_BINS = 4096, 384  # particles, beyond which S(k) has three bins to a gap and not four; and bins to a side


def _reach(energies: Energies) -> float:
    cutoff = 0.0 if energies.pair == 0 else energies.pairs.length
    return min(min(energies.contents.box) / 2, max(4 * energies.gap, cutoff))


def distances_of_the_bins(energies: Energies) -> Array:
    return (np.arange(_BINS) + 0.5) * _reach(energies) / _BINS


def _monitored_pairs(energies: Energies, points: Array) -> tuple[Array, tuple[Array, Array], int]:
    """The distances from some particles to all near them, the species of both ends, and the number of the former."""
    contents, every = energies.contents, math.ceil(energies.count / _MONITORED)
    centres = tree_of(contents, points[:, ::every])
    found = centres.sparse_distance_matrix(tree_of(contents, points), _reach(energies), output_type="ndarray")
    found = found[found["v"] > 0]
    return found["v"], (contents.types[::every][found["i"]], contents.types[found["j"]]), centres.n


def visits_of_pairs_and_bonds(energies: Energies, points: Array) -> list[Visits]:
    """The points at which the pairs and the bonds read their tables."""
    distances, species, _ = _monitored_pairs(energies, points)
    is_near = distances < (0 if energies.pairs.cutoffs is None else energies.pairs.cutoffs[species])
    lengths = energies.contents.bond_lengths(points)

    def of_pairs(argument: Expr) -> Array:
        return energies.pairs.between(argument, distances, *species)[is_near]

    of_bonds = visits_in(energies.bond, lambda argument: energies.bonds.values(argument, lengths)[0, 0])
    return visits_in(energies.given.system["pair"], of_pairs) + of_bonds


def energy_and_pairs(energies: Energies, points: Array) -> tuple[float, Array]:
    """The potential energy of a particle, and g(r) over all species."""
    contents, dimension = energies.contents, energies.dimension
    distances, kinds, centres = _monitored_pairs(energies, points)
    counts, edges = np.histogram(distances, _BINS, (0, _reach(energies)))
    shells = (math.pi if dimension == 2 else 4 / 3 * math.pi) * np.diff(edges**dimension)
    ideal = shells * (energies.count - 1) / math.prod(contents.box) * centres
    energy = energies.pairs.between(energies.reported_pair, distances, *kinds).sum() / (2 * centres)
    energy += energies.bonds.values(energies.bond, contents.bond_lengths(points)).sum() / energies.count
    return float(energy + energies.in_the_field(points, contents.types + 0.0).mean() / energies.beta), counts / ideal


def order_of(energies: Energies, points: Array) -> float:
    """The highest peak of S(k)/N beyond a fluid's."""
    from scipy import fft

    box, each = np.array(energies.contents.box), 4 if energies.count <= _MANY else 3
    most = _MOST_BINS ** (3 / len(box))
    bins = np.clip(np.round(each * box / energies.gap), 1, most).astype(int)
    density = np.zeros(bins, np.float32)
    np.add.at(density, tuple((points / box[:, None] % 1 * bins[:, None]).astype(int) % bins[:, None]), 1)
    peaks = abs(fft.rfftn(density))
    waves = [
        abs(fft.fftfreq(count, side / count))[:kept] for count, side, kept in zip(bins, box, peaks.shape, strict=True)
    ]
    squares = sum(wave.astype(np.float32) ** 2 for wave in np.meshgrid(*waves, indexing="ij", sparse=True))
    # Longer waves show droplets, and no lattice.
    highest = peaks.max(initial=0, where=squares > (0.7 / energies.gap) ** 2)
    return max(float(highest) ** 2 / energies.count - _FLUID_PEAK, 0) / energies.count
