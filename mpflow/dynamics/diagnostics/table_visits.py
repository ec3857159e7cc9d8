"""The points at which a state reads the model's tables, for the plot of their visited range."""

import numpy as np
import sympy as sp

from mpflow.dynamics.model import Model
from mpflow.dynamics.monitors.fluid import positions_in
from mpflow.dynamics.monitors.structure import visits_of_pairs_and_bonds
from mpflow.dynamics.spaces.lattice import Lattice
from mpflow.dynamics.step import State
from mpflow.dynamics.tabulated import Visits, visits_in
from mpflow.dynamics.terms.chain import DISPLACEMENT, STRETCH
from mpflow.symbolic import Array, Expr, evaluate, symbols_in


def table_visits(model: Model, state: State) -> list[Visits]:
    """The arguments of each call of a table in the force, the forcings and the observables."""
    space, responses = model.space, model.original.responses

    def values_of(argument: Expr) -> Array:
        if isinstance(space, Lattice):
            return space.sites.one_term_each(argument, state)
        is_kept = symbols_in([argument]) <= state.keys()  # a kernel drops what no result can feel
        return evaluate(argument, state) if is_kept else np.array(np.nan)

    read = [*responses.observables, *(part for forcing in responses.forcings for part in forcing.force)]
    if not model.chain:
        read += model.process.coefficients
    visits = visits_in(sp.Tuple(*read), values_of)
    if model.fluid:
        visits += visits_of_pairs_and_bonds(model.fluid, positions_in(model.fluid, state))
    if chain := model.chain:
        q = state[space.positions[0]]
        stretches = np.diff(q, axis=0, prepend=0, append=0) if chain.has_fixed_ends else np.diff(q, axis=0)
        visits += visits_in(chain.bond, lambda argument: evaluate(argument, {STRETCH: stretches}))
        visits += visits_in(chain.onsite, lambda argument: evaluate(argument, {DISPLACEMENT: q}))
    return visits
