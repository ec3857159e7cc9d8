"""Makes this folder's configurations and values with LAMMPS: python tests/data/lammps/make.py

The kept files are from Debian's LAMMPS of 29 September 2021, update 2. Each system runs at kT = 1 for 2000 steps,
is written as NAME.data, and is read back. NAME.csv has each particle's force, energy and part of the virial pressure.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
ATOMS = "create_box {} box\ncreate_atoms 1 box\n"
# For each system: its header, its first particles, and its forces.
SYSTEMS = {
    "mixture": (
        "",
        f"lattice fcc 1.2\nregion box block 0 4 0 4 0 5\n{ATOMS.format(2)}set type 1 type/ratio 2 0.2 7",
        """pair_style lj/cut 2.5
        pair_coeff 1 1 1 1 2.5
        pair_coeff 1 2 1.5 0.8 2
        pair_coeff 2 2 0.5 0.88 2.2
        pair_modify shift yes""",
    ),
    "plane": (
        "dimension 2",
        f"lattice hex 0.7\nregion box block 0 14 0 6 -0.1 0.1\n{ATOMS.format(1)}",
        "pair_style lj/smooth/linear 2.5\npair_coeff 1 1 1 1",
    ),
    "melt": (
        "atom_style bond",
        "read_data chains.data",
        """pair_style lj/cut 1.122462048309373
        pair_coeff 1 1 1 1
        pair_modify shift yes
        bond_style fene
        bond_coeff 1 30 1.5 1 1
        special_bonds fene""",
    ),
    "table": (
        "",
        f"lattice sc 0.7\nregion box block 0 6 0 6 0 6\n{ATOMS.format(1)}",
        "pair_style table spline 4000\npair_coeff 1 1 pair.table PAIR 2.4",
    ),
}
RUN = """{}
{}
mass * 1
{}
velocity all create 1 1
fix 1 all nve
fix 2 all langevin 1 1 1 2 zero yes
{}
timestep 0.004
run 2000
velocity all set 0 0 0
write_data {}.data nocoeff
"""
MEASURE = """{}
read_data {}.data
{}
compute energy all pe/atom
compute stress all stress/atom NULL virial
variable virial atom -(c_stress[1]+c_stress[2]+c_stress[3])/({}*vol)
dump 1 all custom 1 values fx fy fz c_energy v_virial
dump_modify 1 sort id format float %.12g
run 0
"""


def write_inputs(folder: Path) -> None:
    """A Morse potential with a bump, and straight chains of six beads."""
    r = np.linspace(0.4, 2.6, 441)
    well, bump = np.exp(-4 * (r - 1.1)), 0.5 * np.exp(-(((r - 1.7) / 0.2) ** 2))
    energy, force = well**2 - 2 * well + bump, 8 * (well**2 - well) + 50 * (r - 1.7) * bump
    np.savetxt(HERE / "pair.dat", np.column_stack([r, energy]), "%.12g", header="r energy")
    rows = np.column_stack([np.arange(len(r)) + 1, r, energy, force])
    np.savetxt(folder / "pair.table", rows, "%d %.12g %.12g %.12g", header=f"PAIR\nN {len(r)}\n", comments="")
    text = "chains\n\n216 atoms\n1 atom types\n180 bonds\n1 bond types\n\n"
    text += "".join(f"0 6.3 {axis}lo {axis}hi\n" for axis in "xyz") + "\nAtoms\n\n"
    for i, site in enumerate(np.ndindex(6, 6, 6)):
        text += f"{i + 1} {i // 6 + 1} 1 {' '.join(f'{1.05 * x:.2f}' for x in site)}\n"
    firsts = (i for i in range(1, 216) if i % 6)
    text += "\nBonds\n\n" + "".join(f"{n} 1 {i} {i + 1}\n" for n, i in enumerate(firsts, 1))
    (folder / "chains.data").write_text(text)


def main(folder: Path) -> None:
    write_inputs(folder)
    for name, (header, particles, forces) in SYSTEMS.items():
        is_flat = name == "plane"
        run = RUN.format(header, particles, forces, "fix 3 all enforce2d" * is_flat, name)
        for script in (run, MEASURE.format(header, name, forces, 3 - is_flat)):
            subprocess.run(["lmp", "-screen", "none"], input=script, text=True, cwd=folder, check=True)
        (HERE / f"{name}.data").write_text((folder / f"{name}.data").read_text())
        values = np.loadtxt(folder / "values", skiprows=9)
        np.savetxt(HERE / f"{name}.csv", values, "%.12g", ",", header="fx,fy,fz,energy,virial", comments="")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
