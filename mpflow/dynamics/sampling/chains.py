"""The steady state of a chain. Its starts are close to the Gibbs measure, since heat from the ends arrives slowly."""

from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from mpflow.dynamics import streams
from mpflow.dynamics.landscape import confinement, lengths, smoothness, wells
from mpflow.dynamics.processes.base import Process
from mpflow.dynamics.sampling import gibbs
from mpflow.dynamics.sampling.gibbs import FixedDraws
from mpflow.dynamics.sampling.metropolis import metropolis_step
from mpflow.dynamics.sampling.steady_state import SteadyState
from mpflow.dynamics.spaces.lattice import OpenLattice
from mpflow.dynamics.spaces.line import Line
from mpflow.dynamics.step import Draws
from mpflow.dynamics.terms.chain import DISPLACEMENT, STRETCH, ChainBonds, OnSite
from mpflow.errors import StudyError
from mpflow.symbolic import Array, Expr, Symbol, evaluate, number

_SWEEPS = 40
_TYPICAL_SITES, _TYPICAL_NUMBERS = 1024, 2**14


@dataclass(frozen=True, eq=False)
class ChainSampler:
    """Draws the displacements of a chain, as arrays whose first axis runs over the sites.

    Attributes:
        bond: The energy of a bond in its stretch, at the parameters' values.
        onsite: The energy of a site in its displacement.
        beta: The inverse temperature.
        has_fixed_ends: Whether a bond ties each end to a wall.
        displacements: Equally likely displacements of one site between neighbours that are at rest.
        stretches: Equally likely stretches of one bond, where no potential at the sites couples the bonds.
    """

    bond: Expr
    onsite: Expr
    beta: float
    has_fixed_ends: bool
    displacements: Array
    stretches: Array | None

    def site_energies(self, moved: Array, q: Array, bond_share: float = 1.0) -> Array:
        """The energy of each site at `moved`, with its neighbours at `q`. A bond between two sites has that share."""
        walled = np.pad(q, [(1, 1)] + [(0, 0)] * (q.ndim - 1))
        left, right = np.array(evaluate(self.bond, {STRETCH: np.array([moved - walled[:-2], walled[2:] - moved])}))
        left[1:] *= bond_share
        right[:-1] *= bond_share
        if not self.has_fixed_ends:
            left[0] = right[-1] = 0
        return np.asarray(left + right + evaluate(self.onsite, {DISPLACEMENT: moved}))

    def drawn(self, draws: Draws) -> Array:
        """Independent bonds where they are independent, and then Metropolis sweeps over even and odd sites in turn."""
        first, second = (draws.uniform(streams.of_a_starting_position(index)) for index in range(2))
        q = np.zeros_like(first)
        if self.stretches is not None:
            stretches = self.stretches[(np.concatenate([first, second[:1]]) * len(self.stretches)).astype(np.int64)]
            q = np.cumsum(stretches - stretches.mean(axis=0) if self.has_fixed_ends else stretches, axis=0)[:-1]
            # The walls may have pulled a bond out of its domain.
            q = np.where(np.isfinite(self.site_energies(q, q)).all(axis=0), q, 0.0)
        for sweep in range(2 * _SWEEPS):
            moves, dice = streams.of_a_starting_sweep(sweep)
            trial = q + 2.5 * self.displacements.std() * draws.normal(moves)
            trial[1 - sweep % 2 :: 2] = q[1 - sweep % 2 :: 2]
            levels = (self.beta * self.site_energies(moved, q) for moved in (q, trial))
            q, _ = metropolis_step(q, next(levels), trial, next(levels), -np.log(draws.uniform(dice)))
        return q


class _DrawsOfSites:
    """Random numbers [site, replica], where the lanes are replicas. Each call gives new ones."""

    def __init__(self, draws: Draws, sites: int) -> None:
        seeds = (draws.uniform(streams.of_a_starting_position(0)) * 2**52).astype(np.int64)
        self._generators, self._sites = list(map(np.random.default_rng, seeds)), sites

    def uniform(self, stream: int) -> Array:
        return np.array([1 - one.random(self._sites) for one in self._generators]).T * (1 - 2**-53)

    def normal(self, stream: int) -> Array:
        return np.array([one.standard_normal(self._sites) for one in self._generators]).T


def sampler_of(space: Line | OpenLattice, process: Process) -> ChainSampler:
    """Tabulate a chain's two formulas, and refuse one that has no finite and continuous force at rest."""
    bonds, sites = process.terms
    assert isinstance(bonds, ChainBonds) and isinstance(sites, OnSite)
    bond, onsite, beta = process.given.fix(bonds.formula), process.given.fix(sites.formula), process.beta
    formulas = ((bonds.key, bond, STRETCH), (sites.key, onsite, DISPLACEMENT))
    for key, energy, symbol in formulas:
        if not np.isfinite([evaluate(part, {symbol: 0.0}) for part in (energy, energy.diff(symbol))]).all():
            raise StudyError("is not finite at rest; set chain.spacing to the rest length", key)
    cage = bond.xreplace({STRETCH: DISPLACEMENT}) + bond.xreplace({STRETCH: -DISPLACEMENT}) + onsite
    of_the_cage = gibbs.as_function(beta * cage, [DISPLACEMENT])
    unit = lengths.unit_of(lengths.thermal_length(of_the_cage, np.zeros(1), np.ones(1)))
    # Only the well at rest counts: a bond that is even in r has another at a negative length.
    displacements = gibbs.quantiles(wells.within_reach(of_the_cage), unit=unit)
    for key, energy, symbol in formulas:
        if smoothness.is_discontinuous(energy, {symbol: 2 * displacements[::16]}):
            raise StudyError("has a jump, where it has no force; make it continuous", key)
    of_a_bond = wells.within_reach(gibbs.as_function(beta * bond, [STRETCH]))
    has_free_bonds = onsite == 0 and gibbs.support(of_a_bond, gibbs.DEPTH, unit)
    stretches = gibbs.quantiles(of_a_bond, unit=unit) if has_free_bonds else None
    return ChainSampler(bond, onsite, beta, space.has_fixed_ends, displacements, stretches)


def steady_state_of_a_chain(space: Line | OpenLattice, process: Process, sampler: ChainSampler) -> SteadyState:
    """Survey a chain. With both baths at one temperature, it has the Gibbs measure."""

    def scatter(own: Line | OpenLattice, draws: Draws) -> dict[Symbol, Array]:
        for_positions = draws if isinstance(own, Line) else _DrawsOfSites(draws, own.count)
        state = {own.positions[0]: sampler.drawn(for_positions)} | own.fixed_fields()
        return state | process.thermal_momenta(draws, state)

    energy, unconfined = None, []
    if isinstance(space, Line):
        typical = scatter(replace(space, count=_TYPICAL_SITES), FixedDraws(_TYPICAL_SITES))
    else:
        typical = scatter(space, FixedDraws(int(np.clip(_TYPICAL_NUMBERS // space.count, 8, 256))))
        energy = number(process.beta) * process.given.fix(sp.Add(*(term.energy for term in process.terms)))
        units = np.full(space.count, lengths.unit_of(float(sampler.displacements.std())))
        unconfined = [direction for direction, _ in confinement.loose_directions(space, energy, units)]
    return SteadyState(
        space=space,
        typical=typical,
        scatter=lambda draws: scatter(space, draws),
        centring_states=None if isinstance(space, Line) else typical,
        why_no_gibbs_measure="",
        unconfined=unconfined,
        not_checked=("other wells than that of the chain at rest",),
        energy=energy,
    )
