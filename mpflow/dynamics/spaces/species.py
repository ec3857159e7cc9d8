"""What a particle's expressions need beyond its own coordinates."""

from collections.abc import Sequence

import sympy as sp

from mpflow.symbolic import Expr, Where, internal

SPECIES = internal("species")  # the index of a particle's species
TAGGED = internal("tagged")  # 1 on the first particle of each species, which nemd pushes for its mobility


class Summed(sp.Function):
    """The sum of its argument over all particles."""


def by_species(values: Sequence[Expr | float]) -> Expr:
    """The expression that takes each species' own value."""
    found, *others = map(sp.sympify, values)
    for index, (before, value) in enumerate(zip([found, *others], others, strict=False)):
        if value != before:
            found = Where(SPECIES - index, value, found)
    return found
