"""What a run would do, and how long it would take: the dry run."""

import time
from pathlib import Path

from mpflow.batches.stopping import replicas_needed
from mpflow.batches.trajectories import Trajectories
from mpflow.batches.worker import compute, steppers
from mpflow.cluster.clients import default_workers
from mpflow.cluster.collect import Collector
from mpflow.cluster.pool import Pool
from mpflow.dynamics import build
from mpflow.messages import duration
from mpflow.planning.choices import listed
from mpflow.planning.grid import Grid
from mpflow.planning.planner import make_plan
from mpflow.records.cell import Cell
from mpflow.records.plan import PlannedCell
from mpflow.workflow.study_run import StudyRun, method_line, plans_in

_FOR_THE_LIMIT = 1.5  # times the work at which each cell meets the tolerance, as it usually comes out
_CLUSTER_AND_PLOTS = 1.5  # times the imports, which tell this machine's pace at such work
_TRIAL_SECONDS = 0.3
_FEWEST_TRIAL_STEPS = 30  # a fluid's first step builds its neighbour list


def _pace(cell: Cell) -> float:
    """This machine's seconds for each modelled second, from a short trial of the steps alone."""
    replicas = build(cell.physics).ensemble.trial_replicas
    step_seconds = replicas * cell.seconds / cell.schedule.total
    steps = max(int(_TRIAL_SECONDS / step_seconds), _FEWEST_TRIAL_STEPS)
    copies = Trajectories(cell, *steppers(cell), 0, replicas).copies
    start = time.perf_counter()
    for paths in copies:
        paths.advance(0, steps, 0)
    return (time.perf_counter() - start) / (steps * step_seconds)


def _replicas(planned: PlannedCell) -> tuple[int, str]:
    cell, target = planned.cell, planned.target
    if target.tolerance is None:
        return target.replicas, ""
    if target.fewest * cell.seconds < 1 and (sums := compute(cell, 0, target.fewest)):
        needed = replicas_needed(cell, sums, target.fewest, target.tolerance)
        return min(max(needed, target.fewest), target.replicas), "about "
    return target.replicas, "at most "


def forecast(grid: Grid, folder: Path, workers: int | None) -> list[str]:
    """It writes nothing. Automatic keys need the pilot, which runs here unless it is stored."""
    workers = default_workers() if workers is None else max(workers, 1)
    imports = time.process_time()
    plan = make_plan(grid, StudyRun(Collector(Pool()), folder, writable=False).simulate, plans_in(folder))
    lines = [f"chose {listed(plan.chosen)}"] if plan.chosen else []
    lines += method_line(plan)
    lines.append(f"{'scheme':8} {'timestep':>9} {'steps':>10} {'replicas':>18} {'replica-steps':>14}  estimators")
    finest = {one.cell.scheme: one.cell for one in sorted(plan.cells, key=lambda one: -one.cell.schedule.timestep)}
    paces = {scheme: _pace(cell) for scheme, cell in finest.items()}
    planning = time.process_time()
    work = seconds = longest = 0.0
    for planned in plan.cells:
        (replicas, hedge), cell = _replicas(planned), planned.cell
        steps, each = cell.schedule.total, cell.seconds * paces[cell.scheme]
        work, seconds, longest = work + replicas * steps, seconds + replicas * each, max(longest, each)
        sizes = f"{cell.schedule.timestep:9g} {steps:10} {hedge + str(replicas):>18} {replicas * steps:14.3g}"
        lines.append(f"{cell.scheme:8} {sizes}  {' '.join(cell.estimators)}")
    if grid.study.tolerance and not grid.study.timesteps:
        seconds *= _FOR_THE_LIMIT
    wait = duration(planning + _CLUSTER_AND_PLOTS * imports + max(seconds / workers, longest))  # a replica has a thread
    total = f"{len(plan.cells)} cells, {work:.3g} replica-steps: about {wait} on {workers} worker(s)"
    return [*lines, f"{total} from an empty folder"]
