"""A configuration as files that OVITO, ASE and LAMMPS open, and that can be another study's `start`."""

import io
from pathlib import Path

import numpy as np

from mpflow.records.configuration import Configuration
from mpflow.storage.files import write_text

# Extended XYZ needs an element for each particle. A species that is none gets one of the first.
_ELEMENTS = """H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr
Rb Sr Y Zr Nb Mo Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi""".split()  # noqa: SIM905


def _rows(formats: str, *columns: object) -> str:
    text = io.StringIO()
    text.writelines(formats % row + "\n" for row in zip(*(np.asarray(one).tolist() for one in columns), strict=True))
    return text.getvalue()


def _molecules(found: Configuration) -> object:
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(found.bonds)), tuple(found.bonds.T)), shape=(len(found.types),) * 2)
    return csgraph.connected_components(graph, directed=False)[1] + 1


def write_configuration(found: Configuration, stem: Path) -> None:
    """Write extended XYZ, and a LAMMPS data file, which also holds the bonds. A plane gets a thickness of 1."""
    (x, y, z), count = (*found.box, 1.0)[:3], len(found.types)
    points = [*found.nearest(found.positions), np.zeros(count)][:3]
    elements = np.array(found.names if set(found.names) <= set(_ELEMENTS) else _ELEMENTS)
    head = f'{count}\nLattice="{x!r} 0 0 0 {y!r} 0 0 0 {z!r}" Origin="{-x / 2!r} {-y / 2!r} {-z / 2!r}" '
    head += f'Properties=species:S:1:pos:R:3:label:S:1 pbc="T T {"T" if len(found.box) == 3 else "F"}"\n'
    rows = _rows("%s %.10g %.10g %.10g %s", elements[found.types], *points, np.array(found.names)[found.types])
    write_text(stem.with_suffix(".extxyz"), head + rows)

    bonds, numbers = len(found.bonds), np.arange(count) + 1
    text = f"the types are {', '.join(found.names)}\n\n{count} atoms\n{len(found.names)} atom types\n"
    text += f"{bonds} bonds\n1 bond types\n\n" if bonds else "\n"
    text += "".join(f"{-side / 2!r} {side / 2!r} {a}lo {a}hi\n" for a, side in zip("xyz", (x, y, z), strict=True))
    if not bonds:
        text += "\nAtoms # atomic\n\n" + _rows("%d %d %.10g %.10g %.10g", numbers, found.types + 1, *points)
    else:
        text += "\nAtoms # molecular\n\n"
        text += _rows("%d %d %d %.10g %.10g %.10g", numbers, _molecules(found), found.types + 1, *points)
        text += "\nBonds\n\n" + _rows("%d 1 %d %d", np.arange(bonds) + 1, *(found.bonds.T + 1))
    write_text(stem.with_suffix(".data"), text)
