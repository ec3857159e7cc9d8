"""Any other configuration that ASE reads, such as PDB, POSCAR and CIF.

ASE is not used for the formats beside this module, since it converts their lengths to ångströms, takes the names
of beads for elements, and drops the origin of a box.
"""

import warnings
from pathlib import Path

import numpy as np

from mpflow.study.files.frames import Frame, sides_of

_OWN_FORMATS = "a LAMMPS data file or dump, a .gro file, or XYZ"
_LABELS = {"label": "labels", "type": "types", "atomtypes": "atom names", "residuenames": "residue names"}
_USED = ("numbers", "positions", "masses", "initial_charges", *_LABELS)


def read_with_ase(path: Path, index: int) -> Frame:
    """Read one frame."""
    try:
        from ase.io import read
    except ImportError:
        remedy = "for other formats, install mpflow with its extra `ase`, or run `pip install ase`"
        raise ValueError(f"{path} is not {_OWN_FORMATS}; {remedy}") from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            atoms = read(path, index, do_not_split_by_at_sign=True)
    except Exception as error:  # each of ASE's readers fails in its own way
        cause = f"{type(error).__name__}: {str(error)[:120]}"
        raise ValueError(f"ASE cannot read {path} ({cause}); give {_OWN_FORMATS}") from None
    arrays = atoms.arrays
    named = {called: np.char.strip(arrays[key].astype(str)) for key, called in _LABELS.items() if key in arrays}
    chief = {called: named[called] for called in ("labels", "types") if called in named}
    unused = [f"its {name}" for name in arrays if name not in _USED]
    if atoms.constraints:
        unused.append("its constraints")
    return Frame(
        f"read by ASE, which gives lengths in ångströms, {'the last frame' if index == -1 else f'frame {index}'}",
        atoms.positions,
        chief | {"elements": np.array(atoms.get_chemical_symbols())} | named,
        sides_of(path, np.array(atoms.cell)) if atoms.cell.any() else None,
        np.ravel(atoms.info.get("Origin", atoms.get_celldisp())),
        arrays.get("masses"),
        arrays.get("initial_charges"),
        unused=tuple(unused),
    )
