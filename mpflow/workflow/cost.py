"""Measures what each estimator costs on a study: its time per replica, its variance, and its exact bias."""

import time
from typing import Any

import numpy as np
import pandas as pd

from mpflow.batches.worker import compute
from mpflow.cluster.collect import Collector
from mpflow.cluster.pool import Pool
from mpflow.dynamics.physics import build, physics_of
from mpflow.estimators.registry import ESTIMATORS
from mpflow.exact.solve import Request, solve
from mpflow.planning.grid import Grid
from mpflow.planning.planner import make_plan
from mpflow.records.method import AUTO
from mpflow.study import Study
from mpflow.study.names import estimator_names
from mpflow.workflow.study_run import StudyRun

_REPLICAS = 4096
_PLANNED_REPLICAS = 10_000  # for which `auto` chooses its method; a shorter run is not worth its control variates
# The static covariance cannot do a mobility, so the figure has this problem too.
_DOUBLE_WELL: dict[str, Any] = {
    "system": {"potential": "(q1^2 - 1)^2 + tilt*q1", "parameters": {"tilt": 0.2}},
    "forcing": {"parameter": "tilt"},
    "observables": "q1",
    "timesteps": [0.2, 0.1],
    "time": 400,
    "window": 30,
    "burn_in": 40,
}
_ON_THE_WELL = ("mp2-sliding", "gk2-sliding", "nemd", "static", "tangent", AUTO)


def measure_costs(study: Study) -> pd.DataFrame:
    """Time each estimator alone, on a scheme of its own order, for a study and for a double well.

    No pilot is counted.
    """
    usable = [name for name in estimator_names() if not ESTIMATORS[name].refusal(build(physics_of(study)))]
    runs = [("Example 3: a mobility", study, name) for name in (*usable, AUTO)]
    runs += [("a double well: a sensitivity", Study(**_DOUBLE_WELL), name) for name in _ON_THE_WELL]
    return pd.concat([_measure(one, name).assign(problem=title) for title, one, name in runs], ignore_index=True)


def _measure(study: Study, name: str) -> pd.DataFrame:
    estimator = ESTIMATORS["mp2-sliding" if name == AUTO else name]
    order = estimator.bias_order(2)
    scheme = "BAC" if order == 1 else "BACAB"
    # Green-Kubo from one origin has no use for a run beyond its window.
    length = study.window if estimator.uses_window and not estimator.sliding else study.time
    grid = Grid(study.replace(schemes=scheme, estimators=name, time=length, replicas=_PLANNED_REPLICAS))
    cells = [one.cell for one in make_plan(grid, StudyRun(Collector(Pool())).simulate).cells]
    estimator, replicas = ESTIMATORS[cells[0].estimators[0]], _REPLICAS // (8 if name == AUTO else 1)
    compute(cells[0], 0, 1)  # the compile is not timed
    rows = []
    for cell in cells:
        start = time.thread_time()  # other programs may share the core
        sums = compute(cell, 0, replicas)
        seconds = (time.thread_time() - start) / replicas
        if sums:
            found = estimator.estimate_of(sums, replicas)
            rows.append((name, scheme, order, cell.schedule.timestep, seconds, found.variance[0], found.value[0]))
    table = pd.DataFrame(rows, columns=["estimator", "scheme", "order", "timestep", "seconds", "variance", "estimate"])

    requests = [Request(scheme, cell.estimators, cell.schedule) for cell in cells if name != AUTO]
    exact = solve(build(physics_of(study)), requests)
    assert exact.reference
    if not exact.expected:  # the leading term is fitted; the bias from the window or from eta is left out
        power = table["timestep"] ** order
        step_bias = power * ((table["estimate"] - exact.reference[0]) @ power) / (power @ power)
        return table.assign(step_bias=step_bias, lasting_bias=np.nan)
    mean = table["timestep"].map({row.timestep: row.mean[0] for row in exact.expected})
    endless = table["timestep"].map({row.timestep: row.long_time[0] for row in exact.expected}).fillna(mean)
    return table.assign(step_bias=endless - exact.reference[0], lasting_bias=mean - endless)
