"""`system.fluid.start`: puts a file's particles, box and masses into a fluid's keys, and says what was read."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from mpflow.records.configuration import Configuration
from mpflow.study import fields, limits
from mpflow.study.files.frames import Frame
from mpflow.study.files.gro import is_gro, read_gro
from mpflow.study.files.lammps_data import STYLES, is_lammps_data, read_lammps_data
from mpflow.study.files.lammps_dump import is_lammps_dump, read_lammps_dump
from mpflow.study.files.opening import lines_of
from mpflow.study.files.other_formats import read_with_ase
from mpflow.study.files.species import Labelling, species_in
from mpflow.study.files.xyz import is_xyz, read_xyz
from mpflow.symbolic import Array

_HEAD_LINES = 200
_KEYS = ("file", "frame", "style")
_SAME_MASS = 1e-6  # relative
_MOST_FRAMES = 10**9


def read_frame(path: Path, index: int = -1, style: str | None = None) -> Frame:
    """Read one frame of a file, whose format is known by its contents."""
    with lines_of(path) as rest:
        first_lines = list(islice(rest, _HEAD_LINES))
        head, lines = [text for _, text in first_lines], chain(first_lines, rest)
        if not any(text.strip() for text in head):
            raise ValueError(f"{path} is empty; copy or write it again")
        if is_lammps_data(head):
            if index not in (0, -1):
                raise ValueError(f"{path} is a LAMMPS data file, which has one frame; remove `frame`")
            return read_lammps_data(path, lines, style)
        if style:
            raise ValueError(f"{path} is no LAMMPS data file, so it has no atom style; remove `style`")
        if is_lammps_dump(head):
            return read_lammps_dump(path, lines, index)
        if ".gro" in path.suffixes or (is_gro(head) and not is_xyz(head)):
            return read_gro(path, lines, index)
        if is_xyz(head) or {".xyz", ".extxyz"} & set(path.suffixes):
            return read_xyz(path, lines, index)
    return read_with_ase(path, index)


def with_the_start_read(system: Mapping[str, Any], entry: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """A system with the numbers of its start file in place of the file's name, and the lines that say what they are.

    Args:
        system: The keys as they were written. They are checked later, so any of them may be unsound.
        entry: The start as {file, frame, style}.
    """
    for key in entry.keys() - set(_KEYS):
        raise fields.InnerError(f"unknown key; the keys here are {', '.join(_KEYS)}", str(key))
    index, style = -1, None
    if entry.get("frame") is not None:
        index = fields.at("frame", fields.whole(-_MOST_FRAMES, _MOST_FRAMES), entry["frame"])
    if entry.get("style") is not None:
        style = fields.at("style", fields.one_of(*STYLES), entry["style"])
    path, fluid = Path(entry["file"]), dict(system["fluid"])
    frame = read_frame(path, index, style)
    if not 2 <= len(frame.positions) <= limits.PARTICLES or not np.isfinite(frame.positions).all():
        raise ValueError(f"{path} needs from 2 to {limits.PARTICLES} particles, at finite positions")

    is_boxed = frame.box is not None
    frame = frame if is_boxed else _in_the_box_of_the_study(path, frame, fluid)
    assert frame.box is not None
    if not (frame.box[:2] > 0).all():
        raise ValueError(f"{path} has a box with a side of 0")
    labelling = species_in(path, frame, _species_named_in(fluid))
    positions = (frame.positions - frame.corner - frame.box / 2).T
    found = Configuration(tuple(frame.box.tolist()), labelling.names, labelling.types, frame.bonds, positions)
    fluid["start"] = found.to_plain()
    if frame.charges is not None and frame.charges.any():
        fluid["start"]["charged"] = int(np.count_nonzero(frame.charges))

    species = _species_of_the_study(fluid, labelling)
    keys, about_masses = _with_masses(path, dict(system) | {"fluid": fluid}, frame.masses, labelling.types, species)
    lines = [
        f"start: {path} ({frame.kind}) has {_particles_in_words(frame, labelling, species)}",
        f"start: {_box_in_words(frame, is_boxed)}",
        f"start: {about_masses}",
    ]
    if frame.unused:
        lines.append(f"start: not used: {'; '.join(frame.unused)}")
    return keys, lines


def _species_named_in(fluid: Mapping[str, Any]) -> list[str]:
    """The names in `species`, or else those that `pairs` joins."""
    if isinstance(fluid.get("species"), Mapping):
        return list(map(str, fluid["species"]))
    pairs = fluid["pairs"] if isinstance(fluid.get("pairs"), Mapping) else ()
    return sorted({end.strip() for key in pairs for end in str(key).split("-")})


def _species_of_the_study(fluid: Mapping[str, Any], labelling: Labelling) -> list[str]:
    """The study's name for each of the file's species."""
    own = _species_named_in(fluid) if fluid.get("species") else []
    is_by_order = labelling.is_numbered and len(own) == len(labelling.names) and set(own) != set(labelling.names)
    return own if is_by_order else list(labelling.names)


def _in_the_box_of_the_study(path: Path, frame: Frame, fluid: Mapping[str, Any]) -> Frame:
    """Put a frame with no box into the study's. Its positions are kept, unless they fill a box that starts at 0."""
    try:
        if fluid.get("box") is not None:
            sides = list(fields.list_of(fields.positive, 3)(fluid["box"]))
        else:
            axes = fields.whole(2, 3)(fluid.get("dimensions") or 3)
            sides = [(len(frame.positions) / fields.positive(fluid.get("density"))) ** (1 / axes)] * axes
    except ValueError:
        raise ValueError(
            f"{path} has no box; give the fluid's `box`, as two or three sides, or its `density`"
        ) from None
    box, points = np.array([*sides, 0, 0][:3], float), frame.positions[:, : len(sides)]
    middle = np.array(sides) / 2
    # Particles may have strayed a little beyond a face, so the nearer of the two centres decides.
    is_from_zero = abs(points - middle).max() < abs(points).max() and (points > middle).any()
    return replace(frame, box=box, corner=np.zeros(3) if is_from_zero else -box / 2)


def _with_masses(
    path: Path, system: dict[str, Any], masses: Array | None, types: Array, species: list[str]
) -> tuple[dict[str, Any], str]:
    """The system with the file's masses wherever it gives none of its own, and a line that says so."""
    if masses is None:
        return system, "the file has no masses, so those of the study count"
    groups = {name: masses[types == place] for place, name in enumerate(species)}
    in_words = ", ".join(f"{_span(group)} for {name}" for name, group in groups.items())
    if str(system.get("dynamics")).strip().lower() == "overdamped":
        return system, f"the file's masses ({in_words}) play no part in overdamped dynamics"
    if system.get("mass") is not None:
        return system, f"the study's `mass` overrules the file's masses ({in_words})"

    fluid = system["fluid"]
    written = fluid.get("species") or {name: {} for name in species}
    if not isinstance(written, Mapping) or set(map(str, written)) != set(species):
        return system, ""  # the fluid's own check refuses these species
    own: dict[str, Any] = {str(name): {} if entry is None else entry for name, entry in written.items()}
    open_names = [name for name in species if isinstance(own[name], Mapping) and own[name].get("mass") is None]
    for name in open_names:
        if groups[name].min() <= 0 or np.ptp(groups[name]) > _SAME_MASS * groups[name].max():
            problem = f"gives the species {name} the mass {_span(groups[name])}, and a species has one positive mass"
            raise ValueError(f"{path} {problem}; give `mass` in the study")
    taken = {name: float(groups[name][0]) for name in open_names}
    line = f"the file's masses are {in_words}"
    if overruled := [name for name in species if name not in taken]:
        line += f"; the study overrules that of {', '.join(overruled)}"
    if len(set(taken.values())) == 1:
        return system | {"mass": taken[open_names[0]]}, line
    if not taken or fluid.get("particles") is not None:
        return system, line
    if odd := [name for name in species if not re.fullmatch(r"\w+", name)]:
        raise ValueError(f"{path} has the species {odd[0]}; list the `species` in the study, in letters and digits")
    with_masses = {name: {**entry, "mass": taken[name]} if name in taken else entry for name, entry in own.items()}
    return system | {"fluid": fluid | {"species": with_masses}}, line


def _span(values: Array) -> str:
    low, high = f"{values.min():.6g}", f"{values.max():.6g}"
    return low if low == high else f"{low} to {high}"


def _particles_in_words(frame: Frame, labelling: Labelling, species: list[str]) -> str:
    parts = []
    for name, own_name, count in zip(species, labelling.names, np.bincount(labelling.types), strict=True):
        parts.append(f"{count} of {name}" if name == own_name else f"{count} of {name} (type {own_name})")
    words = f"{len(frame.positions)} particles, by its {labelling.called}: {', '.join(parts)}"
    return f"{words}; and {len(frame.bonds)} bonds" if len(frame.bonds) else words


def _box_in_words(frame: Frame, is_of_the_file: bool) -> str:
    assert frame.box is not None
    sides = " × ".join(f"{side:.6g}" for side in frame.box if side)
    shift = -frame.corner - frame.box / 2 + 0.0
    whose = "the box is" if is_of_the_file else "the file has no box, and that of the study is"
    if math.isclose(abs(shift).max(), 0, abs_tol=1e-12 * frame.box.max()):
        return f"{whose} {sides}, with its centre at 0, so the positions are kept"
    corner, move = (", ".join(f"{x:.6g}" for x in point) for point in (frame.corner, shift))
    return f"{whose} {sides} from the corner ({corner}); all is moved by ({move}), so that its centre is at 0"
