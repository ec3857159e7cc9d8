"""Measures what each estimator costs on a study: its time per replica, its variance, and its exact bias."""

import time

import numpy as np
import pandas as pd

from mpflow.batches.worker import compute
from mpflow.dynamics import dynamics_of
from mpflow.exact.solve import Request, solve
from mpflow.planning.grid import Grid
from mpflow.registry import ESTIMATORS
from mpflow.study import Study
from mpflow.study.names import estimator_names

_REPLICAS = 4096


def measure_costs(study: Study) -> pd.DataFrame:
    """For the first response, with each estimator alone on a scheme of its own order."""
    usable = (name for name in estimator_names() if not ESTIMATORS[name].refusal(dynamics_of(study)))
    return pd.concat([_measure(study, name) for name in usable], ignore_index=True)


def _measure(study: Study, name: str) -> pd.DataFrame:
    estimator = ESTIMATORS[name]
    order = estimator.bias_order(2)
    scheme = "BAC" if order == 1 else "BACAB"
    # Green-Kubo from one origin has no use for a run beyond its window.
    length = study.window if estimator.uses_window and not estimator.sliding else study.time
    cells = Grid(study.replace(schemes=scheme, estimators=name, time=length)).cells()
    compute(cells[0].to_plain(), 0, 1)  # the compile is not timed
    rows = []
    for cell in cells:
        start = time.thread_time()  # other programs may share the core
        sums = compute(cell.to_plain(), 0, _REPLICAS)
        seconds = (time.thread_time() - start) / _REPLICAS
        if isinstance(sums, dict):
            found = estimator.estimate_of(sums, _REPLICAS)
            rows.append((name, scheme, order, cell.schedule.timestep, seconds, found.variance[0], found.value[0]))
    table = pd.DataFrame(rows, columns=["estimator", "scheme", "order", "timestep", "seconds", "variance", "estimate"])

    exact = solve(dynamics_of(study), [Request(scheme, cell.estimators, cell.schedule) for cell in cells])
    assert exact.reference
    if not exact.expected:  # nemd has no exact mean, so its leading term is fitted; its bias in eta is left out
        power = table["timestep"] ** order
        step_bias = power * ((table["estimate"] - exact.reference[0]) @ power) / (power @ power)
        return table.assign(step_bias=step_bias, lasting_bias=np.nan)
    mean = table["timestep"].map({row.timestep: row.mean[0] for row in exact.expected})
    endless = table["timestep"].map({row.timestep: row.long_time[0] for row in exact.expected}).fillna(mean)
    return table.assign(step_bias=endless - exact.reference[0], lasting_bias=mean - endless)
