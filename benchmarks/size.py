"""How set-up and the step grow with the number of variables: python benchmarks/size.py"""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import yaml
from timing import ROOT, announce, interleaved, ratio, timed

import mpflow
from mpflow.batches.trajectories import Trajectories
from mpflow.batches.worker import propagators
from mpflow.planning.grid import Grid

LORENZ = yaml.safe_load((ROOT / "config/gallery/lorenz96.yaml").read_text(encoding="utf-8"))
SITE_STEPS = 2e7  # in one timing
# The whole command, until its first batch has taken a step. That is the pilot's, where the study leaves it anything.
UNTIL_SAMPLING = """
import os, sys
from mpflow.batches.trajectories import Trajectories
from mpflow.cli import main
advance = Trajectories.advance
Trajectories.advance = lambda self, steps: (advance(self, 1), os._exit(42))
main()
"""


def lorenz(size: int) -> dict[str, Any]:
    return dict(LORENZ) | {"system": LORENZ["system"] | {"size": size}}


def typed_out() -> dict[str, dict[str, Any]]:
    drift = [f"(y{(i + 1) % 40 + 1} - y{(i - 2) % 40 + 1})*y{(i - 1) % 40 + 1} - y{i + 1} + F" for i in range(40)]
    system = {"drift": drift, "diffusion": 1, "parameters": {"F": 8}}
    rotors = {"potential": " - ".join(["0", *(f"cos(q{i} - q{i % 32 + 1})" for i in range(1, 33))]), "period": "2*pi"}
    return {
        "Lorenz 96, 40 variables typed out": dict(LORENZ) | {"system": system, "observables": "y1"},
        "32 rotors typed out": {"system": rotors, "forcing": [1] + [0] * 31, "observables": "p1"},
    }


def seconds_until_sampling(study: dict[str, Any]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "study.yaml")).write_text(yaml.safe_dump(study))
        words, start = [sys.executable, "-c", UNTIL_SAMPLING, "run", str(path), "--out", folder], time.perf_counter()
        if (done := subprocess.run(words, capture_output=True, text=True)).returncode != 42:
            raise SystemExit(done.stderr)
        return time.perf_counter() - start


def step_timer(size: int) -> partial[float]:
    """Seconds for one replica's step."""
    lengths = {"timesteps": 0.005, "time": 1e5, "window": 4, "burn_in": 0.1}
    (cell,) = Grid(mpflow.Study(**lorenz(size) | lengths)).cells()
    run, steps = Trajectories(cell, *propagators(cell), 0, 8), int(SITE_STEPS / (8 * size))
    run.advance(50)
    return partial(lambda: timed(partial(run.advance, steps)) / (8 * steps))


def main() -> None:
    announce(one_core=False)
    for name, study in ({f"Lorenz 96, {size} variables": lorenz(size) for size in (40, 4000)} | typed_out()).items():
        print(f"{name}: sampling starts after {seconds_until_sampling(study):.1f} s", flush=True)
    times = interleaved({str(size): step_timer(size) for size in (40, 400, 4000)}, 7)
    for small, large in (("40", "400"), ("400", "4000")):
        print(f"a step of {large} variables over one of {small}: {ratio(times[large], times[small])}")


if __name__ == "__main__":
    main()
