"""How many replicas a cell needs for its tolerance."""

import math

from mpflow.dynamics.physics import build
from mpflow.estimators.registry import ESTIMATORS
from mpflow.records.cell import Cell
from mpflow.records.moments import Sums
from mpflow.records.plan import PlannedCell

_HOPELESS = 2  # times the cap: nobody asked for hours of work that cannot succeed
_JUDGED_SECONDS = 0.5  # of work, before a forecast is trusted that far


def worst_stderr(cell: Cell, sums: Sums, replicas: int) -> float:
    """The largest standard error of any response or derived quantity, by any of the cell's estimators."""
    worst = 0.0
    for name in cell.estimators:
        found = ESTIMATORS[name].estimate_of(sums, replicas)
        slopes = (abs(derived.slope(found.value)).max() for derived in build(cell.physics).responses.derived)
        worst = max(worst, float(found.stderr.max() * max([1, *slopes])))
    return worst


def replicas_needed(cell: Cell, sums: Sums, replicas: int, tolerance: float) -> int:
    """The number of replicas at which the worst standard error would meet the tolerance."""
    return math.ceil(replicas * min(worst_stderr(cell, sums, replicas) / tolerance, 1e20) ** 2)


def replicas_wanted(planned: PlannedCell, sums: Sums, replicas: int) -> int:
    """The number of replicas that a cell should have, given its sums so far.

    It sees only the batches that were merged in their order, so where a cell stops depends on nothing else.
    """
    cell, target = planned.cell, planned.target
    if target.tolerance is None:
        return target.replicas
    if replicas < target.fewest:
        return min(target.fewest, target.replicas)
    needed = replicas_needed(cell, sums, replicas, target.tolerance)
    if target.gives_up and needed > _HOPELESS * target.replicas and replicas * cell.seconds > _JUDGED_SECONDS:
        return replicas
    return min(needed, target.replicas)
