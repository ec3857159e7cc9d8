"""Functions from files, as programs and spreadsheets write them."""

import numpy as np
import pytest
from support import CASES, assert_right, digits, doubts, response, run, write_study

import mpflow
from mpflow import Study, StudyError

X = np.round(np.linspace(-2.5, 2.5, 51), 2)
ROWS = [(f"{x:.2f}", f"{(x**2 - 1) ** 2:.4f}") for x in X]
QUICK = {"timesteps": [0.1], "time": 20, "window": 5, "burn_in": 5, "replicas": 64}


def study(file, potential="U(q1)", observable="q1", forcing=1, **system):
    system = {"tables": {"U": str(file)}, "potential": potential} | system
    return {"system": system, "forcing": forcing, "observables": observable, "replicas": 1000}


def text(between=" ", mark=".", end="\n", head="", rows=ROWS):
    return head + "".join(between.join(word.replace(".", mark) for word in row) + end for row in rows)


def read(tmp_path, content, encoding="utf-8"):
    (tmp_path / "u.dat").write_bytes(content.encode(encoding))
    return Study(**study(tmp_path / "u.dat")).to_dict()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_every_dialect_gives_the_same_study(tmp_path, encoding, end):
    plain = read(tmp_path, text())
    quoted = [tuple(f'"{word}"' for word in row) for row in ROWS]
    dialects = [(" ", "."), ("\t", "."), (",", "."), (", ", "."), (";", "."), (";", ","), ("\t", ","), ("  ", ",")]
    for between, mark in dialects:
        for head in ("", f"Énergie libre à 300 K{end}x{between}F (kJ/mol){end}", f'# made by gmx{end}@ title "F"{end}'):
            assert read(tmp_path, text(between, mark, end, head), encoding) == plain, (between, mark, head)
    assert read(tmp_path, text(",", ",", end, rows=quoted[::-1]), encoding) == plain
    assert read(tmp_path, text(end=end, head=f"Version 1.5{end}Run 3{end}"), encoding) == plain


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (text(",", ","), "commas may mark decimals"),
        (text(";", ",", rows=[(f"{x},500", f"{x},250") for x in range(1, 9)]), "decimals or thousands"),
        (text() + "2.6\n", r"u.dat:52: has 1 column"),
        (text() + "2.6 high\n", "u.dat:52: 'high' is not a number"),
        (text() + "2.5 1\n", "u.dat:52: this point has been given before"),
        (text(rows=ROWS[:3]), "needs finite values"),
        ("x F\n(2.55) 30.2775\n" + text(), r"u.dat:2: '\(2.55\)' is not a number"),
        ("2,55-;30,2775\n" + text(";", ","), "u.dat:1: '55-' is not a number"),
        (text(rows=[(*row, "checked") for row in ROWS]), "'checked' is not a number"),
        ("x F\n", "no row of numbers"),
    ],
)
def test_a_table_with_no_one_reading_is_refused(tmp_path, content, words):
    with pytest.raises(StudyError, match=f"system.tables.U: .*{words}"):
        read(tmp_path, content)


@pytest.mark.slow
def test_a_path_is_relative_to_the_study_and_the_contents_count(tmp_path):
    path = write_study(tmp_path / "s.yaml", study("u.dat") | QUICK)
    with pytest.raises(StudyError, match=r"s.yaml:\d+.*cannot read .*u.dat"):
        Study.from_file(path)
    (tmp_path / "u.dat").write_text(text())
    first = mpflow.run(path, tmp_path / "out", workers=0)
    assert digits(mpflow.run(path, workers=2)) == digits(first)
    (tmp_path / "u.dat").write_text(text(rows=[(x, f"{2 * float(u)}") for x, u in ROWS]))
    assert digits(mpflow.run(path, tmp_path / "out", workers=0)) != digits(first)


@pytest.mark.slow
def test_a_profile_from_gromacs():
    assert_right(run(CASES / "table.yaml", replicas=2000), 0.800472, 0.01)


@pytest.mark.slow
def test_an_uneven_grid_with_unvisited_bins(tmp_path):
    x = np.sinh(np.linspace(1.8, -1.8, 60))
    np.savetxt(tmp_path / "u.csv", np.c_[x, np.where(abs(x) < 2.4, x**4 + x, np.inf)], delimiter=",")
    exact = response(lambda q: q**4 + q, lambda q: q, lambda q: -q, -3, 3)
    assert_right(run(study(tmp_path / "u.csv"), estimators="auto"), exact, 0.003)


@pytest.mark.slow
@pytest.mark.parametrize(
    "head",
    [
        "#! FIELDS phi file.free der_phi\n#! SET min_phi -pi\n#! SET max_phi pi\n#! SET periodic_phi true\n",
        "# 1\n#  -3.14159265  0.13089969  48  1\n\n",
    ],
)
def test_a_periodic_profile_from_plumed_or_colvars(tmp_path, head):
    phi = -np.pi + (np.arange(48) + 0.5 * ("FIELDS" not in head)) * np.pi / 24
    columns = [phi, -np.cos(phi), np.sin(phi)][: 3 if "FIELDS" in head else 2]
    np.savetxt(tmp_path / "fes.dat", np.column_stack(columns), "%.9f", header=head, comments="")
    system = study(tmp_path / "fes.dat", period="2*pi", dynamics="overdamped")["system"]
    assert_right(run({"system": system, "measure": "mobility", "replicas": 2000}), 1 / np.i0(1) ** 2, 0.01)


@pytest.mark.slow
def test_a_surface_in_two_variables(tmp_path):
    x, y = (part.ravel() for part in np.meshgrid(np.linspace(-7, 7, 29), np.linspace(-7, 7, 24)))
    np.savetxt(tmp_path / "fes.dat", np.c_[x, y, x**2 + y**2 + x * y], header="! FIELDS x y file.free")
    assert_right(run(study(tmp_path / "fes.dat", "U(q1, q2)", "q2", [1, 0])), -1 / 3, 0.01)


@pytest.mark.slow
def test_replicas_beyond_the_ends_are_counted_and_doubted(tmp_path):
    x = np.linspace(-2, 2, 21)
    np.savetxt(tmp_path / "u.dat", np.c_[x, x**2 / 2])
    found = run(study(tmp_path / "u.dat"), replicas=300)
    assert "beyond the table" in doubts(found)
    assert (found["replicas_beyond_tables"] == 300).all()
    assert ((found["beyond_tables"] > 0.03) & (found["beyond_tables"] < 0.08)).all()  # a Gaussian's share is 0.046
    walled = run(study(tmp_path / "u.dat", bounds={"q1": [-2, 2]}))
    assert_right(walled, response(lambda q: q**2 / 2, lambda q: q, lambda q: -q, -2, 2), 0.01)


@pytest.mark.slow
def test_a_plateau_that_slopes_away_at_its_edge_holds_its_replicas(tmp_path):
    x = np.linspace(-6, 6, 121)
    np.savetxt(tmp_path / "u.dat", np.c_[x, 30 * np.tanh(x**2 / 8) - 0.2 * x])
    exact = response(lambda q: 30 * np.tanh(q**2 / 8) - 0.2 * q, lambda q: q, lambda q: -q, -6, 6)
    assert_right(run(study(tmp_path / "u.dat"), estimators="auto"), exact, 0.003)
