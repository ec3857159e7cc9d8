"""A scan is one more axis of the grid."""

import io
import re
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from support import ROOT, assert_agrees, command, digits, run, write_study

import mpflow
from mpflow import DivergenceError, StudyError
from mpflow.kernels import jit

SPRING = {"system": {"potential": "k*q1^2/2"}, "forcing": 1, "observables": "q1", "replicas": 500, "exact": "never"}
FIXED = SPRING | {"timesteps": [0.2], "time": 200, "window": 20, "burn_in": 20}


@pytest.mark.slow
def test_each_name_is_a_dimension_and_a_last_column(tmp_path):
    found = run(SPRING, tmp_path, scan={"k": [4, 0.5], "gamma": [1, 3]}, estimators="auto", exact="auto")
    assert found["limit"].dims[:2] == ("k", "gamma")
    exact = np.array([[0.25], [2]])
    assert_agrees(found["limit"], found["limit_stderr"], exact * [1, 1], 0.01)
    np.testing.assert_allclose(found["reference"].squeeze(), exact * [1, 1])
    for name, rows in (("limit", 4), ("estimates", 16)):
        table = pd.read_csv(tmp_path / f"{name}.csv")
        assert (len(table), list(table)[-3:]) == (rows, ["doubt", "k", "gamma"])
    assert xr.open_zarr(tmp_path / "estimates.zarr")["limit"].values.tolist() == found["limit"].values.tolist()
    assert (tmp_path / "scan.png").stat().st_size > 10_000
    assert "mean" in mpflow.open_sums(tmp_path / "points/k=4,gamma=1", "BACAB", table["timestep"][0])


def test_a_scanned_number_compiles_once_and_each_point_has_its_own_noise(monkeypatch):
    run(FIXED, scan={"k": [1.5]})
    monkeypatch.setattr(jit.Arguments, "__init__", None)  # no kernel can be written now
    found = run(FIXED, scan={"k": [1, 1.0001, 2]})
    assert_agrees(found["estimate"], found["stderr"], 1 / found["k"], 0.02)
    assert abs(found["estimate"].diff("k")[0]) > 0.02 * found["stderr"][0]
    with pytest.raises(TypeError):
        run(FIXED, system={"potential": "1.7*q1^2/2"})


@pytest.mark.slow
def test_snakemake_has_a_point_in_its_grid_and_one_more_computes_only_that(tmp_path):
    def snakemake(values):
        write_study(tmp_path / "s.yaml", FIXED | {"scan": {"k": values}, "frequencies": [1]})
        words = ["--snakefile", ROOT / "workflow/Snakefile", "--cores", 2, "--config", "studies=[s.yaml]"]
        return command("snakemake", *words, cwd=tmp_path).stderr

    snakemake([1, 2])
    log = snakemake([1, 2, 3])
    assert set(re.findall(r"point=/points/(k=\d)", log)) == {"k=3"}
    mpflow.run(tmp_path / "s.yaml", tmp_path / "direct", workers=0)
    for name in ("estimates.csv", "susceptibility.csv"):
        assert (tmp_path / "results/s" / name).read_text() == (tmp_path / "direct" / name).read_text()
    assert all((tmp_path / "results/s" / name).exists() for name in ("scan.png", "points/k=3/response.png"))


@pytest.mark.slow
def test_the_commands_take_a_scan(tmp_path):
    path = write_study(tmp_path / "s.yaml", FIXED | {"scan": {"k": [1, 4]}})

    def printed(*words):
        return command(sys.executable, "-m", "mpflow", *words, cwd=tmp_path).stdout

    table = pd.read_csv(io.StringIO(printed("exact", path)))
    np.testing.assert_allclose(table["reference"], 1 / table["k"])
    assert "2 cells" in printed("run", path, "--dry-run")
    assert digits(run(yaml.safe_load(printed("check", path)))) == digits(run(path))


def test_a_point_that_diverges_is_named_and_leaves_the_others():
    with pytest.raises(DivergenceError, match="k=400") as error:
        run(FIXED, scan={"k": [1, 400]})
    assert error.value.dataset["estimate"].notnull().values.ravel().tolist() == [True, False]


@pytest.mark.parametrize(
    ("scan", "words"),
    [
        ({"k": [1], "gama": [1, 2]}, "gama: no expression holds it.*gamma"),
        ({"k": [1], "gamma": [1, -1]}, "at k=1,gamma=-1"),
        ({"k": [1, -1]}, "at k=-1"),
        ({"k": []}, "scan.k"),
        ({"k": list(range(1, 41)), "beta": list(range(1, 41))}, "1600 points; the limit is 1000"),
    ],
)
def test_an_unsound_scan_is_refused_before_any_work(scan, words, tmp_path):
    with pytest.raises(StudyError, match=words):
        run(FIXED, tmp_path / "out", scan=scan)
    assert not (tmp_path / "out").exists()
