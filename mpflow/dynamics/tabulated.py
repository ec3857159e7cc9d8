"""Where replicas read the tables of a system, and where they need one beyond what it holds."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from mpflow.symbolic import Array, Expr, Tabulated, Where, nodes
from mpflow.symbolic.indices import Total
from mpflow.symbolic.splines import Spline

VISIT_BINS = 576  # in the histogram of a table, whether it has one variable or two
_BEYOND_THE_ENDS = 0.1  # of a table's range: how far its histogram goes on, and where all further visits count


@dataclass(frozen=True)
class Visits:
    """Some points at which a table was read, as the array [variable, point]."""

    spline: Spline
    points: Array


def visits_in(expression: Expr, values_of: Callable[[Expr], Array]) -> list[Visits]:
    """The arguments of each call of a table in an expression. `values_of` evaluates one in the present state."""
    calls = {
        (node.args[0].value.spline, node.args[1:]): None for node in nodes([expression]) if isinstance(node, Tabulated)
    }
    found = []
    for spline, arguments in calls:
        points = np.array(np.broadcast_arrays(*map(values_of, arguments))).reshape(len(arguments), -1)
        found.append(Visits(spline, points[:, np.isfinite(points).all(axis=0)]))
    return found


def edges_of_the_histogram(spline: Spline) -> list[Array]:
    """The edges of the bins in which visits to a table are counted, for each of its variables."""
    count, edges = round(VISIT_BINS ** (1 / len(spline.axes))), []
    for axis in spline.axes:
        margin = 0 if axis.period else _BEYOND_THE_ENDS * np.ptp(axis.points)
        edges.append(np.linspace(axis.points[0] - margin, axis.points[-1] + margin, count + 1))
    return edges


def histograms(splines: Sequence[Spline], visits: Iterable[Visits]) -> Array:
    """The counts [table, bin] of these visits."""
    counts, digests = np.zeros((len(splines), VISIT_BINS)), [spline.digest for spline in splines]
    for one in visits:
        edges = edges_of_the_histogram(one.spline)
        inside = [
            own[0] + (x - own[0]) % axis.period if axis.period else np.clip(x, own[0], own[-1])
            for axis, own, x in zip(one.spline.axes, edges, one.points, strict=True)
        ]
        counts[digests.index(one.spline.digest)] += np.histogramdd(inside, edges)[0].ravel()
    return counts


def gaps_met(expression: Expr) -> Expr:
    """An expression that is positive where this one reads a table beyond its ends or in an empty bin, and else 0."""
    known: dict[Expr, frozenset[Expr]] = {}

    def visit(node: Expr) -> frozenset[Expr]:
        if node not in known:
            parts = [visit(part) for part in node.args]
            if isinstance(node, Where):
                parts = [parts[0], frozenset([Where(node.args[0], *(sp.Add(*part) for part in parts[1:]))])]
            elif isinstance(node, Total):
                parts = [frozenset([Total(sp.Add(*parts[0]), *node.args[1:])])] if parts[0] else []
            elif isinstance(node, Tabulated):
                parts.append(frozenset([Tabulated(node.args[0].value.spline.gaps.atom, *node.args[1:])]))
            known[node] = frozenset[Expr]().union(*parts) - {sp.S.Zero}
        return known[node]

    return sp.Add(*visit(expression))
