"""The data files of LAMMPS, as `write_data`, Moltemplate, VMD and OVITO write them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mpflow.study.files.frames import Columns, Frame, numbers_in, order_by_id, particle_count, sides_of
from mpflow.study.files.opening import Line
from mpflow.symbolic import Array

# The columns of each atom style, before any image flags. Where a file names none, the earlier of two is preferred.
_MOLECULAR = ("id", "molecule", "type", "x", "y", "z")
STYLES = {
    "atomic": ("id", "type", "x", "y", "z"),
    "molecular": _MOLECULAR,
    "bond": _MOLECULAR,
    "angle": _MOLECULAR,
    "charge": ("id", "type", "charge", "x", "y", "z"),
    "full": ("id", "molecule", "type", "charge", "x", "y", "z"),
    "sphere": ("id", "type", "diameter", "density", "x", "y", "z"),
}
_COUNT = re.compile(r"(\d+)\s+([a-z][a-z ]*)")
_BOUNDS = re.compile(r"(.*?)\s+([xyz]lo\s+[xyz]hi|xy\s+xz\s+yz|[abc]vec|abc\s+origin)")
_OUR_TITLE = "the types are "  # as mpflow writes its last configuration


@dataclass
class _Data:
    """The file's text, by part, with comments set apart."""

    path: Path
    title: str = ""
    counts: dict[str, int] = field(default_factory=dict)
    bounds: dict[str, Line] = field(default_factory=dict)
    sections: dict[str, list[Line]] = field(default_factory=dict)
    style: str = ""  # from the comment after the word Atoms
    mass_comments: list[str] = field(default_factory=list)

    def rows(self, section: str, counted: str) -> list[Line]:
        """The rows of a section, which must be as many as the header counts."""
        rows, count = self.sections.get(section, []), self.counts.get(counted, 0)
        if len(rows) < count:
            missing = f"{count - len(rows)} of its {count} {counted} are missing from the section {section}"
            raise ValueError(f"{self.path} ends early: {missing}; copy or write it again")
        if len(rows) > count:
            raise ValueError(f"{self.path} has {len(rows)} rows of {section}, and its header counts {count} {counted}")
        return rows


def is_lammps_data(head: list[str]) -> bool:
    """Whether a file with these first lines has the header of a data file."""
    return any(re.match(r"\s*\d+\s+atoms\b", line) for line in head) and any("atom types" in line for line in head)


def read_lammps_data(path: Path, lines: Iterator[Line], style: str | None) -> Frame:
    """Read the particles, with their masses, charges and bonds. `style` overrules the one that the file names."""
    data = _split(path, lines)
    _refuse_more_than_bonds(data)
    corner, box = _box(data)
    if not data.counts.get("atoms"):
        raise ValueError(f"{path} has no particles")
    columns, type_labels = Columns(path, data.rows("Atoms", "atoms")), _type_labels(data)
    is_named = bool(style or data.style)
    style = style or data.style or _style_that_fits(data, columns, type_labels)
    if style not in STYLES:
        raise ValueError(f"{path} has the atom style {style[:30]}; a fluid can start from {', '.join(STYLES)}")
    layout = STYLES[style]
    if columns.count not in (len(layout), len(layout) + 3):
        problem = f"has {columns.count} columns of Atoms, and the style {style} has {len(layout)}, or 3 more"
        raise ValueError(f"{path} {problem}; give the right `style`")

    ids = columns.numbers(0)[:, 0]
    order = order_by_id(path, ids)
    types = _type_numbers(data, columns.words(layout.index("type")), type_labels)[order]
    if not types.all():
        problem = f"has a particle whose type is none of its {data.counts.get('atom types', 0)} atom types"
        raise ValueError(f"{path} {problem}; check the `style`, which was taken to be {style}")
    positions = columns.numbers(*range(layout.index("x"), len(layout)))[order]
    if columns.count > len(layout):  # image flags
        positions += columns.numbers(*range(len(layout), columns.count))[order] * box
    charges = columns.numbers(layout.index("charge"))[order, 0] if "charge" in layout else None
    masses = _masses(data, types, type_labels)
    if style == "sphere":
        diameters, densities = columns.numbers(2, 3)[order].T
        masses = np.where(diameters > 0, densities * np.pi / 6 * diameters**3, densities)

    kind = f"LAMMPS data, in the style {style}" + ("" if is_named else ", which its columns suggest")
    labels, bonds = _labels(data, types, type_labels), _bonds(data, ids[order])
    return Frame(kind, positions, labels, box, corner, masses, charges, bonds, _unused(data, layout, types))


def _split(path: Path, lines: Iterator[Line]) -> _Data:
    data, section = _Data(path, next(lines, (0, ""))[1].strip()), ""
    for number, written in lines:
        text, _, comment = written.partition("#")
        if not (text := text.strip()):
            continue
        is_a_labelled_mass = section == "Masses" and re.fullmatch(r"\S+\s+[-+.\d]\S*", text)
        if section and (text[0].isdecimal() or is_a_labelled_mass):
            data.sections[section].append((number, text))
        elif text[0].isalpha() and not data.counts:
            continue  # a title of several lines
        elif text[0].isalpha():
            section = " ".join(text.split())
            data.sections.setdefault(section, [])
            if section == "Atoms":
                data.style = _style_in(comment)
            continue
        elif bounds := _BOUNDS.fullmatch(text):
            data.bounds[bounds[2].split()[0]] = (number, bounds[1])
        elif count := _COUNT.fullmatch(" ".join(text.split())):
            data.counts[count[2]] = particle_count(path, (number, count[1])) if count[2] == "atoms" else int(count[1])
        else:
            raise ValueError(f"{path}:{number}: {text[:60]!r} is no line of a LAMMPS data file")
        if section == "Masses":
            data.mass_comments.append(comment.strip())
    return data


def _style_in(comment: str) -> str:
    """The style that a comment names. One of several words, such as the names of the columns, names none."""
    words = comment.split()
    if len(words) == 1 or words[:1] == ["hybrid"]:
        return words[0].partition("/")[0]  # an accelerator's suffix, as in atomic/kk, changes no column
    return words[0] if words and words[0] in STYLES else ""


def _refuse_more_than_bonds(data: _Data) -> None:
    for counted in ("angles", "dihedrals", "impropers"):
        if data.counts.get(counted):
            raise ValueError(f"{data.path} has {counted}, which a fluid would not feel; remove them from the file")


def _box(data: _Data) -> tuple[Array, Array]:
    """The lowest corner and the sides."""

    def numbers(key: str, count: int) -> Array:
        if key not in data.bounds:
            raise ValueError(f"{data.path} has no line of the box with {key}")
        return numbers_in(data.path, data.bounds[key], (count,), f"{count} numbers before {key}")

    if "avec" in data.bounds:
        corner = numbers("abc", 3) if "abc" in data.bounds else np.zeros(3)
        return corner, sides_of(data.path, np.array([numbers(f"{edge}vec", 3) for edge in "abc"]))
    heights = numbers("zlo", 2) if "zlo" in data.bounds else [-0.5, 0.5]  # as LAMMPS takes a plane
    lows, highs = np.array([numbers("xlo", 2), numbers("ylo", 2), heights]).T
    cell = np.diag(highs - lows)
    if "xy" in data.bounds:
        cell[np.tril_indices(3, -1)] = numbers("xy", 3)
    return lows, sides_of(data.path, cell)


def _type_labels(data: _Data) -> dict[str, int]:
    """The number of each type by its label, where the file has labels."""
    if "Atom Type Labels" not in data.sections:
        return {}
    columns = Columns(data.path, data.rows("Atom Type Labels", "atom types"))
    labels = dict(zip(columns.words(columns.count - 1).tolist(), map(int, columns.numbers(0)[:, 0]), strict=True))
    if sorted(labels.values()) != list(range(1, data.counts["atom types"] + 1)):
        raise ValueError(f"{data.path}: its Atom Type Labels must give each type one label of its own")
    return labels


def _type_numbers(data: _Data, words: Array, type_labels: dict[str, int]) -> Array:
    """The type that each word stands for, by its number or its label. It is 0 for a word that is no type."""
    distinct, places = np.unique(words, return_inverse=True)
    numbers = [int(word[:9]) if word.isdecimal() else type_labels.get(word, 0) for word in distinct.tolist()]
    return np.array([number if number <= data.counts.get("atom types", 0) else 0 for number in numbers])[places]


def _style_that_fits(data: _Data, columns: Columns, type_labels: dict[str, int]) -> str:
    """The style in which the columns make sense. Several have the same number of them."""
    fitting = {}
    for style, layout in STYLES.items():
        if columns.count in (len(layout), len(layout) + 3):
            types = _type_numbers(data, columns.words(layout.index("type")), type_labels)
            has_molecules = "molecule" in layout and np.char.isdecimal(columns.words(1)).all()
            if types.all() and (has_molecules or ("molecule" not in layout and not data.counts.get("bonds"))):
                fitting[style] = types
    complete = {style: one for style, one in fitting.items() if len(np.unique(one)) == data.counts["atom types"]}
    fitting = complete or fitting
    if not fitting:
        problem = f"names no atom style, and its {columns.count} columns of Atoms fit none of {', '.join(STYLES)}"
        raise ValueError(f"{data.path} {problem}")
    first = next(iter(fitting))
    for other, types in fitting.items():
        if not np.array_equal(types, fitting[first]):
            remedy = "write `start: {file: ..., style: ...}`"
            raise ValueError(f"{data.path} names no atom style, and may have {first} or {other}; {remedy}")
    return first


def _types_with_masses(data: _Data, type_labels: dict[str, int]) -> tuple[Array, Columns]:
    columns = Columns(data.path, data.rows("Masses", "atom types"))
    listed = _type_numbers(data, columns.words(0), type_labels)
    if columns.count < 2 or sorted(listed) != list(range(1, len(listed) + 1)):
        raise ValueError(f"{data.path}: its Masses must give each type one mass")
    return listed, columns


def _masses(data: _Data, types: Array, type_labels: dict[str, int]) -> Array | None:
    if "Masses" not in data.sections:
        return None
    listed, columns = _types_with_masses(data, type_labels)
    return np.asarray(columns.numbers(1)[np.argsort(listed), 0][types - 1])


def _labels(data: _Data, types: Array, type_labels: dict[str, int]) -> dict[str, Array]:
    """Each way in which the file names its types: by labels, in comments on the masses, or in mpflow's title."""
    labels = {}
    if type_labels:
        labels["type labels"] = np.array(sorted(type_labels, key=type_labels.__getitem__))[types - 1]
    labels["types"] = types.astype(str)
    titled = data.title.removeprefix(_OUR_TITLE).split(", ")
    if data.title.startswith(_OUR_TITLE) and len(titled) == data.counts["atom types"]:
        labels["names in the title"] = np.array(titled)[types - 1]
    if data.mass_comments and all(data.mass_comments):
        listed, _ = _types_with_masses(data, type_labels)
        names = np.array([comment.split()[0] for comment in data.mass_comments])
        labels["comments on the masses"] = names[np.argsort(listed)][types - 1]
    return labels


def _bonds(data: _Data, ids: Array) -> Array:
    """The array [bond, end] of indices among the sorted `ids`, with the lower index first."""
    if not (rows := data.rows("Bonds", "bonds")):
        return np.zeros((0, 2), np.int64)
    if (columns := Columns(data.path, rows)).count != 4:
        raise ValueError(f"{data.path}:{rows[0][0]}: a bond has its number, its type and two particles")
    if len(np.unique(columns.words(1))) > 1:
        raise ValueError(f"{data.path} has several types of bond, and a fluid has one; give them all type 1")
    named = columns.numbers(2, 3)
    ends = np.minimum(np.searchsorted(ids, named), len(ids) - 1)
    for row in np.flatnonzero((ids[ends] != named).any(axis=1) | (ends[:, 0] == ends[:, 1]))[:1]:
        raise ValueError(f"{data.path}:{rows[row][0]}: this bond does not join two of the file's particles")
    bonds = np.unique(np.sort(ends, axis=1), axis=0)
    if len(bonds) < len(rows):
        raise ValueError(f"{data.path} gives {len(rows) - len(bonds)} bond(s) twice; keep one of each")
    return bonds


def _unused(data: _Data, layout: tuple[str, ...], types: Array) -> tuple[str, ...]:
    used = ("Atoms", "Bonds", "Masses", "Atom Type Labels")
    if "Velocities" in data.sections:
        data.rows("Velocities", "atoms")  # a file that ends among them may have lost more
    unused = [f"the section {section}" for section in data.sections if section not in used]
    unused += [f"the column of {name}s" for name in ("molecule", "diameter") if name in layout]
    if (absent := data.counts["atom types"] - len(np.unique(types))) > 0:
        unused.append(f"{absent} type(s) that no particle has")
    return tuple(unused)
