"""What systems in a user's potential share: their steady state is its Gibbs measure."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from mpflow.dynamics import checks
from mpflow.dynamics.gibbs import FixedDraws, Gibbs
from mpflow.dynamics.systems.base import Ability
from mpflow.dynamics.systems.few_coordinates import FewCoordinates
from mpflow.errors import Key, StudyError
from mpflow.study import Study
from mpflow.symbolic import Array, Expr, Symbol, evaluate, number

BETA = sp.Symbol("beta")


class PotentialSystem(FewCoordinates):
    """A subclass sets up its equations from `gradient`, then calls `define_potential_responses`."""

    keys = frozenset({"potential", "dynamics", "period", "beta", "gamma"})
    measures = ("mobility",)

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.beta, self.gamma = study.system.beta, study.system.gamma
        self.potential = self.given.fix(self.given.system["potential"]).as_coeff_Add()[1]
        self.gradient = tuple(self.potential.diff(q) for q in self.positions)
        energy = number(self.beta) * self.potential
        loose = checks.loose_directions(energy, self.positions, self.open_axes)
        self.unconfined = [direction for direction, _ in loose]
        self.has_gibbs_measure = not any(falls for _, falls in loose)
        if not self.has_gibbs_measure:
            self.lacks[Ability.CONJUGATE] = (
                "needs the Gibbs measure, and this potential has no lower bound; use mp2-sliding"
            )
        # The force of log(q) goes on below 0, where a step may land although the potential has no value.
        self.domain = tuple(term for term in sp.Add.make_args(self.potential) if term.has(sp.log, sp.atanh))
        self.gibbs = Gibbs(energy, self.periods, {q for direction in self.unconfined for q in direction})

    def define_potential_responses(self) -> None:
        key = ("system", "potential")
        start = self.start(FixedDraws())
        checks.require_finite([(key, part) for part in (self.potential, *self.gradient, *self.positions)], start)
        if checks.jumps(self.potential, self.scatter(FixedDraws())):
            raise StudyError("jumps at one of its conditions, where it has no force; make it continuous", key)
        self.define_responses([(key, self.potential)])

    def potential_forcing(self, parameter: Symbol, key: Key) -> list[Expr]:
        """−∂∇V/∂θ."""
        potential = self.given.system["potential"]
        return [-self.derivative(potential.diff(q), parameter, key) for q in self.positions]

    def stiffness(self) -> Array:
        """The mean Hessian, as β⟨∇V ∇Vᵀ⟩, which also sees kinks; a period counts as a spring too."""
        gradients = np.nan_to_num([evaluate(part, self.typical) for part in self.gradient], nan=0, posinf=0, neginf=0)
        springs = [(2 * np.pi / period) ** 2 / self.beta if period else 0 for period in self.periods.values()]
        hessian = self.beta * gradients @ gradients.T / gradients.shape[1]
        return np.asarray(hessian + np.diag(np.maximum(springs - np.diag(hessian), 0)))

    def refuse_green_kubo_across_jumps(self, symbols: Sequence[Symbol]) -> None:
        components = (pair for forcing in self.forcings for pair in zip(forcing, symbols, strict=True))
        if any(checks.jumps(component, self.typical, [symbol]) for component, symbol in components):
            self.lacks[Ability.CONJUGATE] = (
                "needs the divergence of the forcing, and this one jumps; use mp1-sliding or nemd"
            )
