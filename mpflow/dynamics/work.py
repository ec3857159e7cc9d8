"""The potential of a force that has one."""

from collections.abc import Sequence

import sympy as sp

from mpflow.dynamics.equations import Vector
from mpflow.symbolic import Expr, Symbol, symbols_in


def work_from_the_origin(force: Vector, positions: Sequence[Symbol]) -> Expr | None:
    """Along a straight line, for a polynomial force. Its gradient is the force only if that is a gradient."""
    if any(symbol.name.startswith("p") and symbol.name[1:].isdecimal() for symbol in symbols_in(force)):
        return None
    if not all(part.is_polynomial(*positions) for part in force):
        return None
    share = sp.Dummy()
    pulls = (q * part.xreplace({y: share * y for y in positions}) for q, part in zip(positions, force, strict=True))
    return sp.Poly(sp.Add(*pulls), share).integrate().as_expr().xreplace({share: 1})
