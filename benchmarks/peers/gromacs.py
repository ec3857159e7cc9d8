"""A Lennard-Jones fluid in GROMACS, with nm, ps and kJ/mol as the reduced units."""

import re
import subprocess
from pathlib import Path

import numpy as np

_BOLTZMANN = 0.008314462618
_TOPOLOGY = """[ defaults ]
1 2
[ atomtypes ]
LJ 1.0 0.0 A 1.0 1.0
[ moleculetype ]
LJ 0
[ atoms ]
1 LJ 1 LJ LJ 1 0.0 1.0
[ system ]
fluid
[ molecules ]
LJ {count}
"""
_OPTIONS = """integrator = sd
dt = {timestep}
nsteps = {steps}
cutoff-scheme = Verlet
nstlist = {nstlist}
verlet-buffer-tolerance = {drift}
rvdw = 2.5
rcoulomb = 2.5
vdw-modifier = potential-shift
coulombtype = cut-off
tc-grps = system
tau-t = 1
ref-t = {kelvin}
gen-vel = yes
gen-temp = {kelvin}
gen-seed = 1
ld-seed = 1
comm-mode = none
nstcalcenergy = 1000
nstenergy = 0
nstlog = 0
"""
# Its default tolerance, 0.005 kJ/mol/ps for each atom, lets it miss some pairs. Our list misses none.
_DRIFT = 0.005


def build() -> str:
    printed = subprocess.run(["gmx", "--version"], capture_output=True, text=True, check=True).stdout
    return ", ".join(re.findall(r"(?m)^(?:GROMACS version|Precision|SIMD instructions): +(.*)", printed))


def prepared(folder: Path, points: np.ndarray, side: float, steps: int, nstlist: int, **physics: float) -> Path:
    """`physics` has the timestep and the temperature."""
    (folder := folder / f"{points.shape[1]}-{nstlist}").mkdir()
    rows = (f"{1:5}{'LJ':5}{'LJ':>5}{1:5}{x:8.3f}{y:8.3f}{z:8.3f}\n" for x, y, z in points.T % side)
    (folder / "conf.gro").write_text(f"fluid\n{points.shape[1]}\n{''.join(rows)}{side:.5f} {side:.5f} {side:.5f}\n")
    (folder / "topol.top").write_text(_TOPOLOGY.format(count=points.shape[1]))
    options = {"timestep": physics["timestep"], "kelvin": physics["temperature"] / _BOLTZMANN, "drift": _DRIFT}
    (folder / "grompp.mdp").write_text(_OPTIONS.format(steps=2 * steps, nstlist=nstlist, **options))
    subprocess.run(["gmx", "grompp", "-maxwarn", "5"], cwd=folder, capture_output=True, check=True)
    return folder


def seconds_a_step(folder: Path) -> float:
    """By its own clock, over the second half of the run, which leaves its set-up out."""
    nstlist = folder.name.partition("-")[2]
    words = ["gmx", "-nobackup", "mdrun", "-nt", "1", "-pin", "off", "-resethway", "-noconfout", "-nstlist", nstlist]
    subprocess.run(words, cwd=folder, capture_output=True, check=True)
    nanoseconds_a_day = float(re.findall(r"Performance: +(\S+)", (folder / "md.log").read_text())[-1])
    timestep = float(re.findall(r"dt = (\S+)", (folder / "grompp.mdp").read_text())[0])
    return 86400 * timestep / (1000 * nanoseconds_a_day)
