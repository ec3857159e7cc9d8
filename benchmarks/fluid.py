"""A Lennard-Jones fluid beside GROMACS, and as it grows: python benchmarks/fluid.py [speed | threads | size]

Both run Langevin dynamics at ρ = 0.6 and T = 1.25 with the energy shifted at 2.5, with float32 pair forces.
We also keep float64 states, and each particle's weights and sums for the mobility.
"""

import os
import shutil
import statistics
import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from peers import gromacs
from timing import announce, interleaved, ratio, timed

import mpflow
from mpflow.batches.trajectories import Trajectories
from mpflow.batches.worker import propagators
from mpflow.kernels import threads
from mpflow.kernels.jit import register_width
from mpflow.planning.grid import Grid

TIMESTEP, TEMPERATURE, SETTLING = 0.005, 1.25, 400
PARTICLE_STEPS = 4_000_000  # in one timing
LISTS_EVERY = (5, 10, 20, 40, 80)  # steps, for GROMACS
KOB_ANDERSEN = {"A-A": {"eps": 1, "s": 1}, "A-B": {"eps": 1.5, "s": 0.8}, "B-B": {"eps": 0.5, "s": 0.88}}


def run_of(particles: int, is_mixed: bool = False, **lengths: float) -> Trajectories:
    fluid: dict[str, Any] = {"density": 0.6, "cutoff": 2.5, "shift": "energy"}
    if is_mixed:  # with one cutoff, so that it has as many pairs
        fluid |= {"species": {"A": {"count": particles * 4 // 5}, "B": {"count": particles // 5}}}
        fluid |= {"pair": "4*eps*((s/r)^12 - (s/r)^6)", "pairs": KOB_ANDERSEN}
    else:
        fluid |= {"particles": particles, "pair": "4*(r^-12 - r^-6)"}
    study = {"system": {"fluid": fluid, "beta": 1 / TEMPERATURE}, "measure": "mobility", "timesteps": TIMESTEP}
    study |= {"replicas": 2, "time": 2000, "window": 4, "burn_in": SETTLING * TIMESTEP} | lengths
    (cell,) = Grid(mpflow.Study(**study)).cells()
    return Trajectories(cell, *propagators(cell), 0, 1)


def settled(particles: int, is_mixed: bool = False) -> Trajectories:
    (run := run_of(particles, is_mixed)).advance(SETTLING + 100)
    return run


def ours(run: Trajectories, cores: int = 1) -> float:
    """Seconds for each particle-step."""
    steps = max(PARTICLE_STEPS // (count := run.layout.model.space.count), 200)
    with threads.sharing(cores):
        return timed(lambda: run.advance(steps)) / (count * steps)


def speed() -> None:
    if not shutil.which("gmx"):
        raise SystemExit("this needs GROMACS as `gmx`: on Debian, the package gromacs")
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    print(f"GROMACS {gromacs.build()}; mpflow, {['SSE2', 'AVX2', 'AVX-512'][register_width() // 4]}\n")
    print(
        "| particles | GROMACS, ns | its list every | mpflow, ns | speed over GROMACS | a mixture's cost |\n"
        + "|---" * 6
        + "|"
    )
    for count in (1000, 32_000):
        run, steps = settled(count), max(PARTICLE_STEPS // count // 160, 1) * 80
        space, physics = run.layout.model.space, {"timestep": TIMESTEP, "temperature": TEMPERATURE}
        points = np.array([run.paths.state()[q] for q in space.positions])
        with tempfile.TemporaryDirectory() as scratch:
            side = space.contents.box[0]
            folders = {
                every: gromacs.prepared(Path(scratch), points, side, steps, every, **physics) for every in LISTS_EVERY
            }
            best = min(folders, key=lambda every: gromacs.seconds_a_step(folders[every]))
            measures = {"peer": partial(gromacs.seconds_a_step, folders[best]), "one": partial(ours, run)}
            peer, one, two = interleaved(measures | {"two": partial(ours, settled(count, True))}, 5).values()
        peer = [seconds / count for seconds in peer]
        times = [f"{statistics.median(seconds) * 1e9:.0f}" for seconds in (peer, one)]
        print(
            f"| {count} | {times[0]} | {best} steps | {times[1]} | {ratio(peer, one)} | {ratio(two, one)} |", flush=True
        )
    os.sched_setaffinity(0, cores)


def two_threads() -> None:
    run = settled(32_000)
    one, two = interleaved({cores: partial(ours, run, cores) for cores in (1, 2)}, 7).values()
    print(f"\n32 000 particles on 2 threads are {ratio(one, two)} times as fast as on 1")


def size() -> None:
    """All that NumPy holds at the peak of a whole replica: its start, its lists, its sums and its monitors."""
    run_of(1000).advance(1)  # compiling is no part of it
    for count, length in ((32_000, 1.0), (1_000_000, 0.25)):
        tracemalloc.start()
        run = run_of(count, time=4 * length, window=length * 0.4, burn_in=length / 2)
        with threads.sharing(len(os.sched_getaffinity(0))):
            seconds = timed(partial(run.advance, run.schedule.total))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        lags, each = run.schedule.lags, seconds / (count * run.schedule.total) * 1e9
        print(f"{count} particles, {lags} lags: {peak / count:.0f} bytes each,", end=" ")
        print(f"and {run.schedule.total} steps of {each:.0f} ns each", flush=True)
        del run


if __name__ == "__main__":
    announce(one_core=False)
    for name, part in {"speed": speed, "threads": two_threads, "size": size}.items():
        if name in sys.argv[1:] or not sys.argv[1:]:
            part()
