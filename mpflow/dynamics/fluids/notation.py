"""What a particle's expressions need beyond its own coordinates."""

from collections.abc import Sequence

import sympy as sp

from mpflow.symbolic import Expr, Where, internal

SPECIES = internal("species")  # its index


class Summed(sp.Function):
    """Over all particles. A reading with no such sum is itself summed, unless each particle keeps its own."""


def by_species(values: Sequence[Expr | float]) -> Expr:
    found, *others = map(sp.sympify, values)
    for index, (before, value) in enumerate(zip([found, *others], others, strict=False)):
        found = found if value == before else Where(SPECIES - index, value, found)
    return found
