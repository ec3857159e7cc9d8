"""How often the 95% interval holds the exact value: python benchmarks/intervals.py [SEEDS [CASE ...]]

The system is an oscillator made softer, with f = q²: cheap, and with skewed samples.
"""

import contextlib
import io
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import mpflow
from mpflow.api import exact_means as exact_table
from mpflow.planning.grid import checked_points
from mpflow.study.names import estimator_names

ETA = 0.005
BASE: dict[str, Any] = {
    "system": {"potential": "q1**2/2"},
    "forcing": ["q1"],
    "observables": ["q1**2"],
    "estimators": [name for name in estimator_names() if name not in ("static", "tangent")],
    "timesteps": [0.4],
    "replicas": 5000,
    "time": 200,
    "window": 15,
    "burn_in": 20,
    "eta": ETA,
}
CASES = {
    "5000 replicas": {},
    "200 replicas": {"replicas": 200},
    # Just what a whole number of batches gives, so that the rule stops there in about half of the runs.
    "tolerance": {"replicas": None, "tolerance": 0.00474, "estimators": ["mp2-sliding"]},
    "window: auto": {"window": None, "time": None, "burn_in": None, "estimators": ["mp2-sliding"], "replicas": 2000},
    "the limit": {"timesteps": [0.4, 0.3, 0.2, 0.1], "replicas": 2000},
    "a chain": {
        "system": {"chain": {"sites": 2, "bond": "r**2/2"}},
        "measure": "conductance",
        "estimators": ["mp1", "mp2", "mp2-sliding"],
        "timesteps": [0.05],
        "time": 4000,
    }
    | dict.fromkeys(("forcing", "observables", "replicas")),
}


def exact_means(case: str) -> dict[str, float]:
    if case == "the limit":
        return dict.fromkeys(estimator_names(), 1.0)
    if case == "a chain":  # from Lyapunov's equation; the timestep's bias is a small part of the error
        return dict.fromkeys(estimator_names(), 1 / 6)
    endless = {"window": 100, "time": 1000} if case == "window: auto" else {}
    table = pd.read_csv(io.StringIO(exact_table(checked_points(mpflow.Study(**BASE | CASES[case] | endless)))))
    # BACAB has ⟨q²⟩ = 1/(1 − η) at any timestep.
    return dict(zip(table["estimator"], table["expected"].fillna(1 / (1 - ETA**2)), strict=True))


def trial(case: str, exact: dict[str, float], seed: int) -> dict[str, float]:
    with contextlib.redirect_stderr(io.StringIO()):
        found = mpflow.run(BASE | CASES[case] | {"seed": seed, "exact": "never"}, workers=0)
    value, error = (
        found[name].values.ravel()
        for name in (("limit", "limit_stderr") if case == "the limit" else ("estimate", "stderr"))
    )
    names = found["estimator"].values
    held = abs(value - [exact[name] for name in names]) <= 1.96 * error
    return dict(zip(names, held, strict=True)) | {"any warning": bool(found.attrs["warnings"])}


def main() -> None:
    seeds = range(1, 1 + int(sys.argv[1] if sys.argv[1:] else 1000))
    with ProcessPoolExecutor() as processes:
        shares = {
            case: 100 * pd.DataFrame(processes.map(partial(trial, case, exact_means(case)), seeds, chunksize=20)).mean()
            for case in sys.argv[2:] or CASES
        }
    print(f"percent of {len(seeds)} seeds; one standard error is {100 * np.sqrt(0.95 * 0.05 / len(seeds)):.1f}")
    print(pd.DataFrame(shares).to_string(float_format="{:.1f}".format, na_rep=""))


if __name__ == "__main__":
    main()
