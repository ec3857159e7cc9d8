"""A user's observable of a fluid, which may hold a particle's share of the energy and of the pressure."""

import sympy as sp

from mpflow.dynamics.processes.langevin import Langevin
from mpflow.dynamics.responses.drafts import Draft
from mpflow.dynamics.terms.fluid import External, Radial
from mpflow.dynamics.terms.fluid_energies import Energies
from mpflow.errors import Key, StudyError
from mpflow.study.fluid_equations import KINETIC_ENERGY, POTENTIAL_ENERGY, PRESSURE, R
from mpflow.symbolic import Expr, Symbol, symbols_in

SHARES = (POTENTIAL_ENERGY, KINETIC_ENERGY, PRESSURE)


def of_one_particle(draft: Draft, energies: Energies, observable: Expr, key: Key) -> Expr:
    """A particle's value of an observable, in the symbols of the state. It may still hold varied parameters."""
    for share in SHARES:
        if symbols_in([observable.diff(share)]) & set(SHARES):
            raise StudyError(f"is averaged over the particles, so it must be linear in {share}", key)
    return energies.of_a_particle(observable).xreplace(_shares(draft, energies, observable, None))


def explicit_slope(draft: Draft, energies: Energies, observable: Expr, parameter: Symbol, key: Key) -> Expr:
    """The derivative of a particle's value in a parameter, at a given state."""
    at_the_cutoff = {POTENTIAL_ENERGY: energies.reported_pair, PRESSURE: energies.pair.diff(R)}
    for share, function in at_the_cutoff.items():
        if (
            observable.has(share)
            and energies.moves_the_cutoff(parameter)
            and not energies.is_zero_at_the_cutoff(function)
        ):
            raise StudyError(f"jumps at the cutoff, which {parameter} moves; set `shift: force`", key)
    slopes = _shares(draft, energies, observable, parameter)
    total = observable.diff(parameter) + sp.Add(*(observable.diff(share) * slope for share, slope in slopes.items()))
    return energies.of_a_particle(total).xreplace(_shares(draft, energies, total, None))


def _shares(draft: Draft, energies: Energies, observable: Expr, parameter: Symbol | None) -> dict[Symbol, Expr]:
    """The expression of each share that an observable holds, or with a parameter, its derivative in that."""
    process, fix = draft.process, draft.process.given.fix
    terms = [term if parameter is None else term.derivative(parameter) for term in process.terms]
    of_a_fluid = [term for term in terms if isinstance(term, Radial | External)]
    if isinstance(process, Langevin):
        kinetic = process.kinetic_energy() if parameter is None else process.kinetic_energy_slope(parameter)
        temperature = 2 / energies.dimension * kinetic
    else:
        kinetic = sp.S.Zero
        temperature = 1 / process.beta if parameter is None else -process.given.shifts[parameter].beta / process.beta**2
    found = {KINETIC_ENERGY: kinetic}
    if observable.has(POTENTIAL_ENERGY):
        found[POTENTIAL_ENERGY] = draft.kept("energy", fix(sp.Add(*(term.reported_energy for term in of_a_fluid))))
    if observable.has(PRESSURE):
        virial = draft.kept("virial", sp.Add(*(term.virial for term in of_a_fluid)))
        found[PRESSURE] = energies.density * (virial / energies.dimension + (temperature or 0))
    return found
