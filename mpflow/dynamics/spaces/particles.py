"""Particles in a periodic box, which feel each other through sums over their partners."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from mpflow.dynamics.spaces.base import LocalView, Space
from mpflow.dynamics.spaces.partner_sums import Interaction, PartnerSum
from mpflow.dynamics.spaces.species import SPECIES, TAGGED, Summed, by_species
from mpflow.dynamics.step import State
from mpflow.records.configuration import Configuration
from mpflow.symbolic import Array, Expr, Floor, Symbol, evaluate, internal, number, symbols_in

_FIELD = "field "
_STEP_NANOSECONDS, _SEARCH_NANOSECONDS, _PARTNER_NANOSECONDS = 60, 8, 0.5
_LONG_FUNCTION = 5  # times the cost of a few powers of r


def field_named(name: str) -> Symbol:
    """The symbol of a function of the positions that needs a sum over partners, and is worked out with the forces."""
    return internal(_FIELD + name)


def fields_in(expressions: Sequence[Expr]) -> list[Symbol]:
    """The symbols of such functions in these expressions."""
    return sorted((symbol for symbol in symbols_in(expressions) if symbol.name.startswith(f"#{_FIELD}")), key=str)


def earlier(field: Symbol) -> Symbol:
    """The symbol of a field's value one step before."""
    return internal(f"earlier {field.name}")


def late_weight(forcing: int) -> Symbol:
    """The symbol of what a forcing's fields added to its weight in the last step."""
    return internal(f"weight {forcing} through each {_FIELD}")


def images_in_the_box(positions: Sequence[Symbol], box: Sequence[float]) -> dict[Symbol, Expr]:
    """For each coordinate, that of the particle's image in the box. A state's own coordinates are never wrapped."""
    return {q: q - number(side) * Floor(q * (1 / side) + 0.5) for q, side in zip(positions, box, strict=True)}


def tree_of(contents: Configuration, points: Array) -> Any:
    """A periodic k-d tree of the points [axis, particle], for searches of neighbours outside a kernel."""
    from scipy.spatial import KDTree

    return KDTree((points % contents.sides % contents.sides).T, boxsize=contents.box)


@dataclass(frozen=True, eq=False, kw_only=True)
class Particles(Space):
    """The particles of one replica. Each variable of a state is an array [particle].

    Attributes:
        contents: The box, the species and the bonds.
        pairs: The sums over the particles within the cutoff.
        bonds: The sums over a particle's bonds.
        is_collective: Whether readings are summed over the particles. Otherwise each particle keeps sums of its own.
    """

    contents: Configuration
    pairs: Interaction
    bonds: Interaction
    is_collective: bool

    @property
    def density(self) -> float:
        return self.count / math.prod(self.contents.box)

    def total(self, expression: Expr) -> Expr:
        return Summed(expression) if self.is_collective and expression != 0 else expression

    def mean(self, expression: Expr) -> Expr:
        """The average over the particles. Where each keeps its own sums, those are averaged afterwards."""
        return self.total(expression) / self.count if self.is_collective else expression

    def needs_partners(self, expression: Expr) -> bool:
        """Whether an expression holds a sum over partners, which only the stage of the forces can read."""
        return bool(self.sums_in(expression))

    def sums_in(self, expression: Expr) -> list[tuple[Interaction, PartnerSum]]:
        """The sums over partners that an expression holds, each with its interaction."""
        held = symbols_in([expression])
        every = [(interaction, one) for interaction in (self.pairs, self.bonds) for one in interaction.sums]
        return [(interaction, one) for interaction, one in every if not held.isdisjoint(one.symbols)]

    def divergence(self, vector: Sequence[Expr], variables: Sequence[Symbol]) -> Expr:
        """One particle's part of the divergence. A vector sum over partners must have one factor along all axes."""
        own = super().divergence(vector, variables)
        if tuple(variables) != self.positions:
            return own
        for interaction, one in self.sums_in(vector[0]):
            own += vector[0].diff(one.symbols[0]) * interaction.divergence(one)
        return own

    def evaluate(self, expression: Expr, state: State) -> Array:
        """The value for each particle as if it were alone: sums over partners and over the box are left out."""
        return evaluate(self._of_one_particle(expression, state), state)

    def _of_one_particle(self, expression: Expr, state: State) -> Expr:
        own = sp.sympify(expression, strict=True).replace(Summed, lambda inner: inner)
        unknown = [symbol for symbol in symbols_in([own]) - state.keys() if symbol.name.startswith("#")]
        return sp.sympify(own.xreplace(dict.fromkeys(unknown, sp.S.Zero)))

    def unwrapped(self, expression: Expr) -> Expr:
        """An expression that holds only inside the box, without the jumps that its periodic images have."""
        images = images_in_the_box(self.positions, self.contents.box).values()
        return sp.sympify(expression).xreplace({floor: sp.S.Zero for one in images for floor in one.atoms(Floor)})

    def local_views(self, expression: Expr, typical: State) -> Iterator[LocalView]:
        plain = self.unwrapped(self._of_one_particle(expression, typical))
        states = {symbol: values for symbol, values in typical.items() if symbol != SPECIES}
        for one in {sp.sympify(plain.xreplace({SPECIES: index})): None for index in range(len(self.species))}:
            yield LocalView(one, states, {symbol: symbol for symbol in states})

    def along(self, expression: Expr, velocities: Mapping[Symbol, Expr]) -> Expr:
        """The directional derivative.

        A reading is linear in its sums over the box, so the derivative goes inside them.
        """
        if not expression.has(Summed):
            return self._along_one_particle(expression, velocities)
        return expression.replace(Summed, lambda inner: self.total(self._along_one_particle(inner, velocities)))

    def _along_one_particle(self, expression: Expr, velocities: Mapping[Symbol, Expr]) -> Expr:
        rates = dict(velocities)
        if self.positions[0] in velocities:  # these are variables of the state, which a kernel can fetch for a partner
            moving = tuple(velocities[q] for q in self.positions)
            for interaction, one in self.sums_in(expression):
                rates |= zip(one.symbols, interaction.rate_of_change(one, moving), strict=True)
        return super().along(expression, rates)

    def change_through_others(self, expression: Expr, velocities: Mapping[Symbol, Expr]) -> Expr:
        """A sum over partners has no derivative in the kernel, so its change over the last step stands in for one."""
        return sp.Add(*(expression.diff(field) * (field - earlier(field)) for field in fields_in([expression])))

    def feels_others(self, expression: Expr, variable: Symbol) -> bool:
        return variable in self.positions and (self.needs_partners(expression) or bool(fields_in([expression])))

    def by_species(self, values: Sequence[Expr | float]) -> Expr:
        return by_species(values)

    def fixed_fields(self) -> dict[Symbol, Array]:
        tagged = np.zeros(self.count)
        tagged[np.unique(self.contents.types, return_index=True)[1]] = 1
        return {SPECIES: self.contents.types, TAGGED: tagged}

    def always_kept(self, variables: Sequence[Symbol]) -> Sequence[Symbol]:
        """All variables but the fields and their earlier values, since the monitors and the checks read them."""
        return [SPECIES, *(symbol for symbol in variables if _FIELD not in symbol.name)]

    def step_cost(self, lane_cost: float, force_evaluations: int) -> float:
        forces = 0.0
        if self.pairs.sums:
            neighbours = self.density * (math.pi if self.dimension == 2 else 4.19) * self.pairs.length**self.dimension
            each = _PARTNER_NANOSECONDS * (1 if all(one.is_short for one in self.pairs.sums) else _LONG_FUNCTION)
            forces += _SEARCH_NANOSECONDS + neighbours * each
        if self.bonds.sums:
            forces += 2 * _LONG_FUNCTION * _PARTNER_NANOSECONDS
        return _STEP_NANOSECONDS + self.count * (lane_cost + force_evaluations * forces)
