"""Start files: random configurations are written in each format, and must come back as the same numbers."""

import bz2
import gzip
from dataclasses import dataclass

import numpy as np
import pytest
from support import command, write_study

from mpflow import Study, StudyError
from mpflow.study.reports import what_was_read

BEADS = ["solvent", "LJ2", "Kr", "head", "W"]


@dataclass
class Particles:
    corner: np.ndarray
    box: np.ndarray
    positions: np.ndarray
    names: list
    types: np.ndarray
    masses: np.ndarray

    @classmethod
    def drawn(cls, rng):
        count, kinds = rng.integers(6, 40), rng.integers(1, 5)
        corner, box = rng.uniform(-20, 20, 3).round(3), rng.uniform(3, 30, 3).round(3)
        types = rng.permutation(np.arange(count) % kinds)
        names = [name[:5] for name in rng.permutation(BEADS)[:kinds].tolist()]
        positions = (corner + box * rng.random((count, 3))).round(3)
        return cls(corner, box, positions, names, types, rng.uniform(0.5, 40, kinds).round(2))

    def bounds(self):
        return [f"{low!r} {low + side!r}" for low, side in zip(self.corner.tolist(), self.box.tolist(), strict=True)]


def words(numbers):
    return " ".join(map(repr, np.ravel(numbers).tolist()))


def lammps_data(found, rng, style="atomic", is_tagged=True):
    text = f"random\n\n{len(found.types)} atoms\n{len(found.names)} atom types\n\n"
    text += "".join(f"{bounds} {axis}lo {axis}hi\n" for bounds, axis in zip(found.bounds(), "xyz", strict=True))
    text += "\nAtom Type Labels\n\n" + "".join(f"{k + 1} {name}\n" for k, name in enumerate(found.names))
    text += "\nMasses\n\n" + "".join(f"{k + 1} {mass}\n" for k, mass in enumerate(found.masses))
    text += f"\nAtoms # {style}\n\n" if is_tagged else "\nAtoms\n\n"
    images = rng.integers(-2, 3, found.positions.shape) if rng.random() < 0.5 else np.zeros((len(found.types), 0))
    for row in rng.permutation(len(found.types)):
        kind = found.types[row] + 1
        middle = {"atomic": kind, "charge": f"{kind} 0.0", "bond": f"{row + 9} {kind}", "full": f"{row + 9} {kind} 0.0"}
        text += f"{3 * row + 1} {middle[style]} {words(found.positions[row])} {words(images[row])}\n"
    return text


def lammps_dump(found, rng, ending=""):
    shown = (found.positions - found.corner) / found.box if "s" in ending else found.positions
    if "u" in ending:
        shown = shown + rng.integers(-2, 3, shown.shape) * (1 if "s" in ending else found.box)
    text = f"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n{len(shown)}\nITEM: BOX BOUNDS pp pp pp\n"
    text += "\n".join(found.bounds()) + f"\nITEM: ATOMS element vx x{ending} y{ending} z{ending} mass id type\n"
    for row in rng.permutation(len(shown)):
        kind = found.types[row]
        text += f"{found.names[kind]} 0.5 {words(shown[row])} {found.masses[kind]} {row + 1} {kind + 1}\n"
    return text


def gro(found, rng):
    width, digits = (8, 3) if rng.random() < 0.5 else (11, 6)
    text = f"random t= 1.0\n{len(found.types):5}\n"
    for row, (kind, point) in enumerate(zip(found.types, found.positions - found.corner, strict=True)):
        numbers = "".join(f"{x:{width}.{digits}f}" for x in point)
        text += f"{row + 99990:5}"[-5:] + f"{'RES':5}{found.names[kind]:>5}" + f"{row + 99990:5}"[-5:] + f"{numbers}\n"
    return text + "".join(f"{side:10.5f}" for side in found.box) + "\n"


def extended_xyz(found, rng):
    head = f'Lattice="{words(np.diag(found.box))}" Origin="{words(found.corner)}"'
    rows = zip(found.types, found.positions, strict=True)
    body = "".join(f"{found.names[kind]} {words(point)} {found.masses[kind]}\n" for kind, point in rows)
    return f"{len(found.types)}\n{head} Properties=species:S:1:pos:R:3:masses:R:1\n{body}"


def plain_xyz(found, rng):
    rows = zip(found.types, found.positions - found.corner - found.box / 2, strict=True)
    return f"{len(found.types)}\n\n" + "".join(f"{found.names[kind]} {words(point)}\n" for kind, point in rows)


def with_options(writer, **options):
    return lambda found, rng: writer(found, rng, **options)


WRITERS = {f"data {style}": with_options(lammps_data, style=style) for style in ("atomic", "charge", "bond", "full")}
WRITERS |= {f"data bare {s}": with_options(lammps_data, style=s, is_tagged=False) for s in ("charge", "bond", "full")}
WRITERS |= {f"dump x{ending}": with_options(lammps_dump, ending=ending) for ending in ("", "s", "u", "su")}
WRITERS |= {"gro": gro, "extended xyz": extended_xyz, "plain xyz": plain_xyz}


def study_of(start, mass=None, **fluid):
    return Study(system={"fluid": {"start": start, **fluid}, "mass": mass}, measure="mobility")


def written(tmp_path, text):
    (path := tmp_path / "start").write_text(text)
    return path


@pytest.mark.parametrize("kind", WRITERS)
def test_random_configurations_come_back(tmp_path, kind):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        frames = [Particles.drawn(rng) for _ in range(1 if "data" in kind else rng.integers(1, 4))]
        text = "".join(WRITERS[kind](frame, rng) for frame in frames).replace("\n", ["\n", "\r\n"][seed % 2])
        (path := tmp_path / "start").write_bytes([bytes, gzip.compress, bz2.compress][seed % 3](text.encode()))
        index = int(rng.integers(-len(frames), len(frames)))
        true = frames[index]
        listed = rng.permutation(true.names).tolist()
        box = true.box.tolist() if kind == "plain xyz" else None
        system = study_of({"file": path, "frame": index}, species={name: {} for name in listed}, box=box).system

        read = system.fluid.contents
        np.testing.assert_allclose(read.box, true.box, rtol=1e-12)
        assert abs(read.nearest(read.positions - (true.positions - true.corner - true.box / 2).T)).max() < 1e-9
        assert np.array(read.names)[read.types].tolist() == np.array(true.names)[true.types].tolist()
        masses = [system.fluid.species[name].mass or system.mass for name in true.names]
        assert masses == ([1] * len(masses) if kind in ("gro", "plain xyz") else true.masses.tolist())


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_that_is_cut_anywhere_is_refused_or_whole(tmp_path, kind):
    rng = np.random.default_rng(1)
    true = Particles.drawn(rng)
    lines = WRITERS[kind](true, rng).splitlines(keepends=True)
    for kept in range(len(lines)):
        with pytest.raises(
            StudyError, match="3 of .* are missing" if kept == len(lines) - 3 - (kind == "gro") else None
        ):
            study_of(written(tmp_path, "".join(lines[:kept])), box=true.box.tolist())


DATA = """title

4 atoms
2 atom types

-5 5 xlo xhi
-5 5 ylo yhi
-5 5 zlo zhi

Masses

1 2.0 # water
2 8.0 # oil

Atoms # atomic

1 1 0 0 0
2 1 1 0 1
3 1 2 1 0
4 2 3 3 3
"""


def test_the_study_overrules_the_masses_of_the_file_and_says_so(tmp_path):
    path = written(tmp_path, DATA)
    whole = study_of(path, mass=3)
    assert (whole.system.mass, whole.system.fluid.species) == (3, None)
    assert "the study's `mass` overrules the file's masses (2 for 1, 8 for 2)" in str(what_was_read(whole))
    one = study_of(path, species={"A": {"mass": 5}, "B": {}})
    assert [kind.mass or one.system.mass for kind in one.system.fluid.species.values()] == [5, 8]
    assert "the study overrules that of A" in str(what_was_read(one))


def test_names_in_comments_count_and_are_never_contradicted(tmp_path):
    read = study_of(written(tmp_path, DATA), species={"oil": {}, "water": {}}).system.fluid.contents
    assert np.array(read.names)[read.types].tolist() == ["water", "water", "water", "oil"]
    with pytest.raises(StudyError, match="makes oil its type 1, against its comments"):
        study_of(written(tmp_path, DATA), species={"oil": {}, "solvent": {}})


def test_a_plain_file_that_fills_a_box_from_zero_is_centred(tmp_path):
    path = written(tmp_path, "3\n\nAr 0.5 1 1\nAr 5.5 2 3\nAr 3 5 5.9\n")
    assert study_of(path, box=[6, 6, 6]).system.fluid.contents.positions[0].tolist() == [-2.5, 2.5, 0]
    assert study_of(path, density=3 / 216).system.fluid.contents.positions[0] == pytest.approx([-2.5, 2.5, 0])


TWO_STYLES = DATA.split("Atoms")[0] + "Atoms\n\n1 1 2 0 0 0\n2 2 1 1 0 1\n3 1 1 2 1 0\n4 2 2 3 3 3\n"


def test_a_style_settles_what_the_columns_cannot(tmp_path):
    start = {"file": written(tmp_path, TWO_STYLES), "style": "bond"}
    assert study_of(start).system.fluid.contents.types.tolist() == [1, 0, 0, 1]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (TWO_STYLES, {}, "may have molecular or charge"),
        (DATA, {"style": "full"}, "has 5 columns of Atoms, and the style full has 7"),
        (DATA, {"frame": 2}, "has one frame"),
        (DATA, {"frames": 2}, "start.frames: unknown key"),
        (DATA.replace("4 atoms", "3 atoms"), {}, "has 4 rows of Atoms, and its header counts 3"),
        (DATA.replace("4 atoms", "4000000000 atoms"), {}, "the limit is 2000000"),
        (DATA.replace("4 2 3", "3 2 3"), {}, "two particles with the number 3"),
        (DATA.replace("4 2 3", "4 7 3"), {}, "none of its 2 atom types"),
        (DATA.replace("3 3 3", "3 nan 3"), {}, "start:20: 'nan' is not a finite number"),
        (DATA.replace("zhi", "zhi\n1 0 0 xy xz yz"), {}, "tilted"),
        (DATA.replace("2 atom types", "2 atom types\n1 angles"), {}, "has angles"),
        ("2\n\nAr 0 0 0\nAr 1 1 1\n", {}, "has no box; give the fluid's `box`"),
        ("2\n\nAr 0 0 0\nAr 1 1 1\n", {"frame": 1}, "has 1 frame"),
        ("2\n\nAr 0 0 0\nAr 1 1 1\n2\n\nAr 0 0 0\n", {}, "1 of 2 atoms are missing; `frame: 0` reads the last whole"),
    ],
)
def test_a_start_with_no_one_reading_is_refused(tmp_path, text, options, words):
    with pytest.raises(StudyError, match=words):
        study_of({"file": written(tmp_path, text), **options})


def test_a_compressed_file_that_ends_early_is_refused(tmp_path):
    (tmp_path / "start.gz").write_bytes(gzip.compress(DATA.encode())[:-20])
    with pytest.raises(StudyError, match="damaged or ends early"):
        study_of(tmp_path / "start.gz")


def test_check_says_what_was_read_and_what_was_not(tmp_path):
    written(tmp_path, DATA + "\nVelocities\n\n" + "".join(f"{i} 0 0 0\n" for i in range(1, 5)))
    study = write_study(tmp_path / "s.yaml", {"system": {"fluid": {"start": "start"}}, "measure": "mobility"})
    done = command("mpflow", "check", study)
    for part in ("3 of 1, 1 of 2", "10 × 10 × 10", "masses are 2 for 1, 8 for 2", "not used: the section Velocities"):
        assert part in done.stderr
    assert Study.from_text(done.stdout).system == Study.from_file(study).system
