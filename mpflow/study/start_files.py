"""`system.fluid.start`: a configuration, read with ASE. It becomes plain text, so that workers need no file."""

import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mpflow.records.configuration import Configuration
from mpflow.study import limits
from mpflow.symbolic import Array

_HEAD_BYTES = 4096
_FLAT = 1e-9  # of the box: a smaller tilt is rounding


def _atoms(path: Path) -> Any:
    try:
        from ase.io import read
    except ImportError:
        raise ValueError("is read with ASE; install mpflow with its extra `ase`, or run `pip install ase`") from None
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES).decode(errors="replace")
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}; a path is relative to the study") from None
    options: list[dict[str, Any]] = [{}]
    if re.search(r"(?m)xlo\s+xhi", head):  # its `Atoms` line need not name a style, and two styles have six columns
        _refuse_more_than_bonds(path, head)
        options = [{"format": "lammps-data"}, {"format": "lammps-data", "atom_style": "molecular"}]
    problems = []
    for option in options:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return read(path, do_not_split_by_at_sign=True, **option)
        except Exception as error:  # each of ASE's readers fails in its own way
            problems.append(f"{type(error).__name__}: {str(error)[:120]}")
    raise ValueError(f"ASE cannot read {path} ({problems[0]}); give a LAMMPS data file, or extended XYZ")


def _refuse_more_than_bonds(path: Path, head: str) -> None:
    if found := re.search(r"(?m)^\s*[1-9]\d*\s+(angles|dihedrals|impropers)", head):
        raise ValueError(f"{path} has {found[1]}, which a fluid would not feel; remove them from the file")
    if re.search(r"(?m)^\s*([2-9]|\d\d+)\s+bond types", head):
        raise ValueError(f"{path} has several types of bond, and a fluid has one; give them all type 1")


def _bonds(atoms: Any) -> Array:
    """ASE lists each particle's partners as text, such as 4(1),5(1)."""
    rows = enumerate(atoms.arrays.get("bonds", ()))
    pairs = [sorted((first, int(other))) for first, text in rows for other in re.findall(r"(\d+)\(", str(text))]
    return np.unique(np.array(pairs, np.int64).reshape(-1, 2), axis=0)


def _configuration(path: Path) -> Configuration:
    atoms = _atoms(path)
    cell = np.array(atoms.cell)
    box = np.diag(cell)
    if not 2 <= len(atoms) <= limits.PARTICLES or not np.isfinite(atoms.positions).all():
        raise ValueError(f"{path} needs from 2 to {limits.PARTICLES} particles, at finite positions")
    if not (box[:2] > 0).all():
        raise ValueError(f'{path} has no box; in extended XYZ, give it as Lattice="Lx 0 0 0 Ly 0 0 0 Lz"')
    if abs(cell - np.diag(box)).max() > _FLAT * box.max():
        raise ValueError(f"{path} has a tilted box, and a fluid's has right angles")
    corner = np.ravel(atoms.info.get("Origin", atoms.get_celldisp()))
    labels = next((atoms.arrays[key] for key in ("label", "type") if key in atoms.arrays), atoms.get_chemical_symbols())
    names, types = np.unique(labels, return_inverse=True)
    if len(names) > limits.SPECIES:
        raise ValueError(f"{path} has {len(names)} species; the limit is {limits.SPECIES}")
    positions = (atoms.positions - corner - box / 2).T
    return Configuration(tuple(box.tolist()), tuple(map(str, names)), types, _bonds(atoms), positions)


def read_start(value: Any) -> dict[str, Any]:
    if isinstance(value, str | os.PathLike):
        return _configuration(Path(value)).to_plain()
    try:
        return Configuration.from_plain(value).to_plain()
    except (LookupError, TypeError, ValueError):
        raise ValueError("expected the path of a LAMMPS data file, or of another file that ASE reads") from None


def start_as_written(system: Any) -> str | None:
    """The path in a `system` that is yet to be checked."""
    fluid = system.get("fluid") if isinstance(system, Mapping) else None
    start = fluid.get("start") if isinstance(fluid, Mapping) else None
    return os.fspath(start) if isinstance(start, str | os.PathLike) else None
