"""Sums over a particle's partners: each lane is a particle, and walks its own list.

Gaps and sums are float32, in units that keep them near 1. So is a function that is a few powers of r.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mpflow.dynamics.spaces.partner_sums import SQUARED, Interaction, PartnerSum
from mpflow.kernels.jit import Arguments
from mpflow.kernels.lowering import Scope
from mpflow.kernels.points import FULL_TURN, READ_AHEAD, WIDTH, length_squared, load_points
from mpflow.kernels.vector import F32, F64, I32, Pointer, Variable, Vec
from mpflow.symbolic import Array, Symbol, internal, symbols_in

_FETCHED = 5  # numbers for a partner: its squared distance, its gap and its species
_CUTOFF = internal("squared cutoff")


class Partners:
    """The sums of one interaction that a program needs."""

    def __init__(self, interaction: Interaction, needed: set[Symbol], box: Sequence[float]) -> None:
        self.name, self.species, self.is_cubic = interaction.name, interaction.species, len(set(box)) == 1
        self.sums = [one for one in interaction.sums if not needed.isdisjoint(one.symbols)]
        self.symbols = [symbol for one in self.sums for symbol in one.symbols]
        used = symbols_in(one.function for one in self.sums)
        tables = {symbol: values for symbol, values in interaction.coefficients.items() if symbol in used}
        if interaction.cutoffs is not None:
            tables[_CUTOFF] = (interaction.cutoffs / interaction.length) ** 2
        # One number stands for all pairs where they are alike.
        self.tables = {symbol: values if np.ptp(values) else values[:1, :1] for symbol, values in tables.items()}
        self.scales = [side / (FULL_TURN * interaction.length) for side in box]

    @property
    def shape(self) -> tuple[object, ...]:
        """Everything that the code for these sums depends on."""
        sizes = tuple((symbol, len(values)) for symbol, values in self.tables.items())
        return self.is_cubic, len(self.scales), sizes, tuple((one.symbols, one.function) for one in self.sums)

    def arguments(self) -> dict[Any, float]:
        """The numbers that the kernel is called with for these sums."""
        found: dict[Any, float] = {(self.name, "scale", axis): scale for axis, scale in enumerate(self.scales)}
        found |= {
            (self.name, symbol, *at): x for symbol, table in self.tables.items() for at, x in np.ndenumerate(table)
        }
        return found | {symbol: one.unit for one in self.sums for symbol in one.symbols}


def _by_species(species: Vec, values: Sequence[Vec]) -> Vec:
    found = values[0]
    for index, value in enumerate(values[1:]):
        found = (species > index).select(value, found)
    return found


class PartnerWriter:
    """Writes the loop over the partners of one group of particles."""

    def __init__(self, code: Arguments, partners: Partners) -> None:
        self.code, self.partners, name = code, partners, partners.name
        self._scales = [code.number((name, "scale", axis)).to(F32) for axis in range(len(partners.scales))]
        self._units = {symbol: code.number(symbol) for symbol in partners.symbols}
        self._ring = code.scratch((READ_AHEAD + 1) * _FETCHED * WIDTH, F32)
        precise = symbols_in(one.function for one in partners.sums if not one.is_short)

        def rows(symbol: Symbol, table: Array) -> list[list[Vec]]:
            size, kind = range(len(table)), F64 if symbol in precise else F32
            return [[code.number((name, symbol, s, t)).to(kind) for s in size] for t in size]

        self._tables = {symbol: rows(symbol, table) for symbol, table in partners.tables.items()}

    def sums(self, own: Sequence[Vec], count: Vec, places: Callable[[Vec], Sequence[Pointer]]) -> list[Vec]:
        """Sum over `count` partners for each of a group's points.

        `places` gives the partners at one entry of their lists.

        Gaps are fetched ahead, beyond the last entry too, and wait in a ring. That halves the chain of dependent steps.
        """
        code, scales, is_cubic = self.code, self._scales, self.partners.is_cubic
        tables = {symbol: [_by_species(own[3], row) for row in rows] for symbol, rows in self._tables.items()}
        totals = [[Variable(code.real(0, WIDTH).to(F32)) for _ in one.symbols] for one in self.partners.sums]

        def slot(entry: Vec, number: int) -> Pointer:
            return self._ring + ((entry & READ_AHEAD) * _FETCHED + number) * WIDTH

        def fetch(entry: Vec) -> None:
            theirs = load_points(places(entry))
            gaps = [(mine - other).to(F32) for mine, other, _ in zip(own, theirs, scales, strict=False)]
            gaps = gaps if is_cubic else [gap * scale for gap, scale in zip(gaps, scales, strict=True)]
            squared = length_squared(gaps) * (scales[0] * scales[0]) if is_cubic else length_squared(gaps)
            fetched = [squared, *gaps, theirs[3].bits_as(F32)] if is_mixed else [squared, *gaps]
            for number, value in enumerate(fetched):
                slot(entry, number).store(value)

        is_mixed = any(len(rows) > 1 for rows in tables.values())
        with code.when(count > 0), code.loop(READ_AHEAD) as entry:
            fetch(entry)
        with code.loop(count) as entry:
            squared, *gaps, species = (slot(entry, number).load(WIDTH) for number in range(len(scales) + 2))
            fetch(entry + READ_AHEAD)
            known = {symbol: _by_species(species.bits_as(I32), row) for symbol, row in tables.items()}
            counts = (squared > 0) & (squared < known[_CUTOFF]) if _CUTOFF in known else squared > 0
            for one, parts, value in zip(self.partners.sums, totals, self._values(known, squared), strict=True):
                for total, gap in zip(parts, gaps, strict=False):
                    total.add(counts.select(value, 0) * gap if len(one.symbols) > 1 else counts.select(value, 0))
        return [
            total.get() * scales[0] if is_cubic and len(parts) > 1 else total.get()
            for parts in totals
            for total in parts
        ]

    def _values(self, known: Mapping[Symbol, Vec], squared: Vec) -> list[Vec]:
        short, precise = (Scope(self.code, {**known, SQUARED: squared.to(kind)}) for kind in (F32, F64))

        def value(one: PartnerSum) -> Vec:
            return (short if one.is_short else precise).value(one.function).to(F32).widen(WIDTH)

        return list(map(value, self.partners.sums))

    def in_units(self, sums: Sequence[Vec]) -> dict[Symbol, Vec]:
        """The sums by their symbols, in the study's own units."""
        return {
            symbol: value.to(F64) * self._units[symbol]
            for symbol, value in zip(self.partners.symbols, sums, strict=False)
        }
