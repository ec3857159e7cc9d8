"""A Lennard-Jones fluid beside LAMMPS on one core, and at 10 times the particles: python benchmarks/fluid.py"""

import re
import shutil
import statistics
import subprocess
import tracemalloc
from functools import partial

from timing import ROOT, announce, interleaved, ratio, timed

import mpflow
from mpflow.batches.trajectories import Trajectories
from mpflow.batches.worker import steppers
from mpflow.planning.grid import Grid

TIMESTEP, SETTLING, STEPS = 0.005, 400, 2000
LAMMPS = f"""
units lj
lattice sc 0.6
region box block 0 10 0 10 0 10
create_box 1 box
create_atoms 1 box
mass 1 1
velocity all create 1.25 1
pair_style lj/smooth/linear 2.5
pair_coeff 1 1 1 1
neighbor {{skin}} bin
neigh_modify every 1 delay 0 check yes
timestep {TIMESTEP}
fix bath all langevin 1.25 1.25 1 1
fix move all nve
run {SETTLING}
run {STEPS}
"""


def lammps(skin: float) -> float:
    """Its own loop time, which leaves its set-up out."""
    words = ["lmp", "-log", "none"]
    printed = subprocess.run(words, input=LAMMPS.format(skin=skin), capture_output=True, text=True, check=True).stdout
    return float(re.findall(r"Loop time of (\S+)", printed)[-1]) / (1000 * STEPS)


def settled_run(particles: int, measure: str) -> Trajectories:
    study = mpflow.Study.from_file(ROOT / "config/examples/lj_mobility.yaml").to_dict()
    study["system"]["fluid"]["particles"] = particles
    changes = {"measure": measure, "reference": {}, "timesteps": TIMESTEP, "burn_in": SETTLING * TIMESTEP}
    (cell,) = Grid(mpflow.Study(**study | changes)).cells()
    run = Trajectories(cell, *steppers(cell), 0, 1)
    run.advance(SETTLING)
    return run


def ours(run: Trajectories, steps: int) -> float:
    """With the weights and sums of mp2-sliding and gk2-sliding, and the monitors."""
    return timed(lambda: run.advance(steps)) / (run.wiring.dynamics.count * steps)


def bytes_per_particle(particles: int) -> float:
    tracemalloc.start()
    settled_run(particles, "mobility").advance(10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / particles


def main() -> None:
    announce(one_core=True)
    if not shutil.which("lmp"):
        raise SystemExit("this needs LAMMPS as `lmp`: on Debian, the package lammps")
    skin = min((0.3, 0.4, 0.5, 0.6), key=lammps)
    measures = {
        f"LAMMPS, 1000 particles, skin {skin}": partial(lammps, skin),
        "mobility, 1000 particles": partial(ours, settled_run(1000, "mobility"), STEPS),
        "viscosity, 1000 particles": partial(ours, settled_run(1000, "viscosity"), STEPS),
        "mobility, 10000 particles": partial(ours, settled_run(10_000, "mobility"), STEPS // 5),
    }
    times = interleaved(measures, 5)
    peer, small, _, large = times.values()
    print("| | ns for each particle-step | LAMMPS's time over it |\n|---|---|---|")
    for name, seconds in times.items():
        print(f"| {name} | {statistics.median(seconds) * 1e9:.0f} | {ratio(peer, seconds)} |")
    few, many = bytes_per_particle(1000), bytes_per_particle(10_000)
    print(
        f"\nat 10 times the particles: time for each {ratio(large, small)}, memory {many / few:.2f} ({many:.0f} bytes)"
    )


if __name__ == "__main__":
    main()
