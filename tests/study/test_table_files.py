"""Table files: random tables are written as each program does, and must come back as the same numbers."""

import gzip

import numpy as np
import pandas as pd
import pytest

from mpflow import Study, StudyError
from mpflow.study.files.table import read_table_file
from mpflow.study.reports import what_was_read
from mpflow.study.schema import ambiguities_of


def rows(*columns, between=" "):
    return "".join(between.join(map(repr, row)) + "\n" for row in zip(*(c.tolist() for c in columns), strict=True))


def lammps(x, u, keywords=""):
    return f"# a table\n\nPAIR_1\nN {len(x)} {keywords}\n\n" + rows(np.arange(len(x)) + 1, x, u, -u)


WRITERS = {
    "columns": lambda x, u: (rows(x, u), {}),
    "lammps": lambda x, u: (lammps(x, u), {}),
    "lammps with keywords": lambda x, u: (lammps(x, u, "FPRIME 0 1"), {}),
    "lammps sections": lambda x, u: (lammps(x, 2 * u).replace("PAIR_1", "A") + lammps(x, u), {"section": "PAIR_1"}),
    "pandas": lambda x, u: (pd.DataFrame({"z": x, "F": u}).to_csv(), {}),
    "pandas, filtered": lambda x, u: (pd.DataFrame({"z": x, "F": u}, 3 * np.arange(len(x)) + 7).to_csv(), {}),
    "pandas, indexed by the variable": lambda x, u: (pd.DataFrame({"F": u, "error": u / 9}, x).to_csv(), {}),
    "R": lambda x, u: ('"z" "F"\n' + rows(np.arange(len(x)) + 1, x, u), {}),
    "named like the table": lambda x, u: ("z;count;U (kJ/mol)\n" + rows(x, u * 0, u, between=";"), {}),
    "values first": lambda x, u: ("U,z\n" + rows(u, x, between=","), {}),
    "by name": lambda x, u: ("# error F (kT) z [nm]\n" + rows(u / 9, u, x), {"x": "z", "column": "F"}),
    "by number": lambda x, u: (rows(u / 9, u, x), {"x": 3, "column": 2}),
    "plumed": lambda x, u: ("#! FIELDS d der_d file.free\n" + rows(x, -u, u), {"column": "file.free"}),
    "gromacs": lambda x, u: ('@ s0 legend "a"\n@ s1 legend "PMF"\n' + rows(x, -u, u), {"column": "PMF"}),
}


def study_of(tmp_path, text, potential="U(q1)", **options):
    (tmp_path / "u").write_bytes(text if isinstance(text, bytes) else text.encode())
    system = {"tables": {"U": {"file": tmp_path / "u", **options}}, "potential": potential}
    return Study(system=system, forcing=[1] * potential.count("q"), observables="q1")


def numbers(study, key):
    return np.array(study.system.tables["U"][key].split(), float)


@pytest.mark.parametrize("kind", WRITERS)
def test_random_tables_come_back(tmp_path, kind):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        steps = rng.uniform(0.1, 1, rng.integers(8, 60))
        x = rng.uniform(-9, 9) + np.cumsum(steps if seed % 2 else np.full_like(steps, steps[0]))
        u = rng.normal(size=len(x)) * 10 ** rng.uniform(-3, 3)
        text, options = WRITERS[kind](x, u)
        study = study_of(tmp_path, gzip.compress(text.encode()) if seed % 3 == 0 else text, **options)
        assert (numbers(study, "x").tolist(), numbers(study, "values").tolist()) == (x.tolist(), u.tolist())
        assert not ambiguities_of(study)


@pytest.mark.parametrize("has_row_numbers", [False, True])
def test_a_random_surface_comes_back(tmp_path, has_row_numbers):
    rng = np.random.default_rng(0)
    x, y, u = np.sort(rng.normal(size=7)), np.sort(rng.normal(size=9)), rng.normal(size=(7, 9))
    table = pd.DataFrame({"a": np.repeat(x, 9), "b": np.tile(y, 7), "F": u.ravel()}).sample(frac=1, random_state=0)
    study = study_of(tmp_path, table.to_csv(index=has_row_numbers), "U(q1, q2)")
    for key, true in {"x": x, "y": y, "values": u}.items():
        assert numbers(study, key).tolist() == true.ravel().tolist()
    turned = study_of(tmp_path, table.to_csv(index=has_row_numbers), "U(q1, q2)", x=["b", "a"], column="F")
    assert numbers(turned, "values").tolist() == u.T.ravel().tolist()


X = np.linspace(1, 2, 11)


def test_the_distances_of_a_lammps_header_overrule_the_rows(tmp_path):
    study = study_of(tmp_path, lammps(0 * X, X, "RSQ 1 3"))
    np.testing.assert_allclose(numbers(study, "x") ** 2, np.linspace(1, 9, 11))
    assert "not used: the column(s) 1 (index), 4 (force); the distances in the rows" in str(what_was_read(study))


def test_bare_row_numbers_are_known_before_an_even_grid_and_doubted_before_another(tmp_path):
    assert numbers(study_of(tmp_path, rows(np.arange(11), X, X**2)), "x").tolist() == X.tolist()
    uneven = rows(np.arange(11), X**3, X**2)
    assert "row numbers" in ambiguities_of(study_of(tmp_path, uneven))[0].reason
    assert not ambiguities_of(study_of(tmp_path, uneven, x=2))


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (lammps(X, X) + lammps(X, X).replace("_1", "_2"), {}, "has the sections PAIR_1, PAIR_2; choose one"),
        (lammps(X, X), {"section": "PAIR1"}, "no section PAIR1.*PAIR_1"),
        (lammps(X, X).replace("N 11", "N 14"), {}, "3 of the 14 rows of PAIR_1 are missing"),
        (rows(X, X), {"section": "A"}, "no LAMMPS table"),
        ("z F\n" + rows(X, X), {"column": "G"}, "U.column: the file has no column G.*its columns are z, F"),
        (rows(X, X), {"x": 2, "column": 2}, "2 holds no values"),
        (rows(X, X), {"colum": 2}, "U.colum: unknown key"),
        ("# 3\n" + "# 0 1 4 0\n" * 3 + rows(X, X, X, X), {}, "has 3 variables"),
    ],
)
def test_a_table_that_is_not_as_the_study_says_is_refused(tmp_path, text, options, words):
    with pytest.raises(StudyError, match=words):
        study_of(tmp_path, text, **options)


@pytest.mark.parametrize(("cell", "message"), [("nan", "not a finite"), ("", "not a finite"), ("n/a", "not a number")])
def test_a_damaged_variable_never_makes_the_row_numbers_take_its_place(tmp_path, cell, message):
    rows = [f"{row},{cell if row == 0 else row / 2 - 3},{(row - 6) ** 2}" for row in range(13)]
    (path := tmp_path / "export.csv").write_text("\n".join([",x,F", *rows]))
    with pytest.raises(ValueError, match=f"export.csv:2: .*{message}"):
        read_table_file("U", {"file": path})


def test_row_numbers_beside_a_variable_with_no_values_are_doubted(tmp_path):
    (path := tmp_path / "export.csv").write_text("\n".join([",x", *(f"{row},{row / 2 - 3}" for row in range(13))]))
    assert "row numbers" in read_table_file("U", {"file": path})[2][0].reason
