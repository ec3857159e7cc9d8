"""Where a replica needs a table beyond what the table holds."""

import sympy as sp

from mpflow.symbolic import Expr, Tabulated, Where
from mpflow.symbolic.indices import Total


def gaps_met(expression: Expr) -> Expr:
    """Positive if the expression reads a table beyond its ends, or in a bin with no value. Else it is 0."""
    known: dict[Expr, frozenset[Expr]] = {}

    def visit(node: Expr) -> frozenset[Expr]:
        if node not in known:
            parts = [visit(part) for part in node.args]
            if isinstance(node, Where):
                parts = [parts[0], frozenset([Where(node.args[0], *(sp.Add(*part) for part in parts[1:]))])]
            elif isinstance(node, Total):
                parts = [frozenset([Total(sp.Add(*parts[0]), *node.args[1:])] * bool(parts[0]))]
            elif isinstance(node, Tabulated):
                parts.append(frozenset([Tabulated(node.args[0].value.spline.gaps.atom, *node.args[1:])]))
            known[node] = frozenset[Expr]().union(*parts) - {sp.S.Zero}
        return known[node]

    return sp.Add(*visit(expression))
