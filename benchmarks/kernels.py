"""The time of each kind of kernel, over that of the same study at an earlier commit, on one core and in one run.

Usage: python benchmarks/kernels.py [COMMIT]. Each commit's kernels run in a process of their own, and they take turns.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

SECOND_RELEASE = "ad25833"
ROUNDS, SECONDS = 21, 0.08

COSINE = {"potential": "-cos(q1) - cos(q2)/2 + cos(q1 - q2)/2", "period": "2*pi"}
PUSHED = {"forcing": [1, 0], "observables": "p1 + p2"}
WELL = {"system": {"potential": "(q1^2 - 1)^2 + a*q1", "parameters": {"a": 0.2}}, "forcing": {"parameter": "a"}}
LORENZ = {"size": 200, "drift": "(y[i+1] - y[i-2])*y[i-1] - y[i] + F", "diffusion": 1, "parameters": {"F": 8}}
RING = {"size": 200, "potential": "sum(q[i]^4/4 + (q[i+1] - q[i])^2/2, i)"}
LIQUID = {"particles": 1000, "density": 0.6, "pair": "4*eps*(r^-12 - r^-6)", "cutoff": 2.5}
FLUID = {"fluid": LIQUID, "beta": 0.8, "parameters": {"eps": 1}}
MELT = LIQUID | {"cutoff": 1.1225, "bonds": {"potential": "-33.75*log(1 - (r/1.5)^2)", "chain_length": 10}}
ACTIVE = LIQUID | {"dimensions": 2, "density": 0.4, "active": {"speed": 2, "persistence": 1}}
STUDIES: dict[str, dict[str, Any]] = {
    "two coordinates, mp2": {"system": COSINE, "estimators": "mp2"} | PUSHED,
    "the same, sliding MP and GK": {"system": COSINE, "estimators": ["mp2-sliding", "gk2-sliding"]} | PUSHED,
    "the same, CBABC and nemd": {"system": COSINE, "estimators": "nemd", "schemes": "CBABC", "eta": 0.1} | PUSHED,
    "a double well, static and tangent": WELL | {"observables": "q1", "estimators": ["static", "tangent"]},
    "an SDE with multiplicative noise": {
        "system": {"drift": "-y1^3", "diffusion": "sqrt(1 + y1^2)"},
        "forcing": 1,
        "observables": "y1",
    },
    "an SDE on a lattice": {"system": LORENZ, "forcing": {"parameter": "F"}, "observables": "mean(y[i], i)"},
    "a lattice with inertia": {"system": RING, "forcing": 1, "observables": "mean(q[i], i)"},
    "a chain": {"system": {"chain": {"sites": 64, "bond": "r^2/2 + r^4/4"}}, "measure": "conductance"},
    "a liquid's mobility": {"system": FLUID, "measure": "mobility"},
    "its viscosity": {"system": FLUID, "measure": "viscosity"},
    "its pressure's sensitivity": {"system": FLUID, "forcing": {"parameter": "eps"}, "observables": "pressure"},
    "a polymer melt": {"system": FLUID | {"fluid": MELT}, "measure": "mobility"},
    "active Brownian discs": {
        "system": FLUID | {"fluid": ACTIVE, "dynamics": "overdamped"},
        "measure": "mobility",
        "timesteps": 1e-4,
    },
}
LENGTHS = {"timesteps": 0.005, "time": 100, "window": 2, "burn_in": 1, "replicas": 2}


def serve() -> None:
    """For each line [study, steps] on the standard input, print the seconds that those steps take."""
    from mpflow import Study
    from mpflow.batches import worker
    from mpflow.batches.trajectories import Trajectories
    from mpflow.planning.grid import Grid

    compiled = getattr(worker, "propagators", None) or worker.steppers  # type: ignore[attr-defined]
    runs, done = {}, dict.fromkeys(STUDIES, 0)
    for name, steps in map(json.loads, sys.stdin):
        if name not in runs:
            study = Study(**LENGTHS | STUDIES[name])
            (cell,) = Grid(study).cells()
            replicas = 1 if study.system.fluid or study.system.chain else 8 if study.system.size else 256
            runs[name] = Trajectories(cell, *compiled(cell), 0, replicas)
        start = time.thread_time()
        for paths in runs[name].copies:
            paths.advance(done[name], steps, done[name])
        print(time.thread_time() - start, flush=True)
        done[name] += steps


def server(environment: dict[str, str], folder: str) -> Callable[[str, int], float]:
    words = [sys.executable, str(Path(__file__).resolve()), "--serve"]
    process = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, cwd=folder)

    def seconds(name: str, steps: int) -> float:
        assert process.stdin and process.stdout
        process.stdin.write(json.dumps([name, steps]).encode() + b"\n")
        process.stdin.flush()
        return float(process.stdout.readline())

    return seconds


def main(commit: str = SECOND_RELEASE) -> None:
    from release import checked_out
    from timing import announce, interleaved, ratio

    announce(one_core=True)
    with tempfile.TemporaryDirectory() as folder:
        now, then = server(dict(os.environ), folder), server(checked_out(commit, Path(folder, "then")), folder)
        print(f"| study | time over {commit}'s |\n|---|---|")
        for name in STUDIES:
            for seconds in (now, then):  # these compile, and melt the start
                seconds(name, 500)
            then(name, 200)
            steps = max(round(200 * SECONDS / now(name, 200)), 10)
            times = interleaved({"now": partial(now, name, steps), "then": partial(then, name, steps)}, ROUNDS)
            print(f"| {name} | {ratio(times['now'], times['then'])} |", flush=True)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main(*sys.argv[1:])
