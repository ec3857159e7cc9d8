"""Every number in a folder answers the study as it now stands, and a folder's name is only a name."""

import resource
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from support import PENDULUM, ROOT, assert_agrees, command, digits, run, write_study

import mpflow

SPRING = {"system": {"potential": "k*q1^2/2", "parameters": {"k": 1}}, "forcing": 1, "observables": "q1"}
SPRING |= {"timesteps": 0.1, "replicas": 500, "time": 100, "window": 12, "burn_in": 10, "exact": "never"}
STIFFER = SPRING | {"system": {"potential": "k*q1^2/2", "parameters": {"k": 2}}}


@pytest.mark.parametrize("name", ["thesis::v2", "thesis/file://v2", "thesis/*", "thesis/a#b?c"])
def test_a_folder_with_an_odd_name_harms_no_other(tmp_path, name):
    (kept := tmp_path / "thesis" / "chapter.tex").parent.mkdir()
    kept.write_text("three years")
    found = run(PENDULUM, tmp_path / name)
    assert kept.read_text() == "three years"
    assert digits(mpflow.open_result(tmp_path / name)) == digits(found)


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "home").mkdir()
    write_study(tmp_path / "home" / "s.yaml", PENDULUM)
    found = mpflow.run("~/s.yaml", "~/out", workers=0)
    assert digits(mpflow.open_result("~/out")) == digits(found)
    assert mpflow.open_sums("~/out", "BACAB", 0.25).sizes["batch"]
    assert [path.name for path in tmp_path.iterdir()] == ["home"]


def snakemake(folder, *words):
    options = ("--cores", 1, "--snakefile", ROOT / "Snakefile", *words, "--config", "studies=[s.yaml]")
    return command("snakemake", *options, cwd=folder)


@pytest.mark.slow
def test_the_workflow_sees_an_edit_where_it_has_no_metadata(tmp_path):
    mpflow.run(write_study(tmp_path / "s.yaml", SPRING), tmp_path / "results" / "s", workers=0)
    for study, right in ((STIFFER, 0.5), (SPRING, 1)):
        write_study(tmp_path / "s.yaml", study)
        shutil.rmtree(tmp_path / ".snakemake", ignore_errors=True)
        snakemake(tmp_path)
        table = pd.read_csv(tmp_path / "results" / "s" / "estimates.csv")
        assert_agrees(table["estimate"], table["stderr"], right, 0.033)
    assert "1 of 1 steps" in snakemake(tmp_path).stderr  # the last rule, which always runs


@pytest.mark.slow
def test_swapped_species_are_another_mixture(tmp_path):
    fluid = {"start": str(ROOT / "tests/cases/files/charge-style/start.data")}
    keys = {"forcing": [1, 0, 0], "observables": "p_x", "timesteps": 0.02, "time": 2e4, "window": 9, "replicas": 4}
    species = {"A": {"gamma": 1}, "B": {"gamma": 10}}
    for order, right in (("AB", 0.775), ("BA", 0.325)):
        system = {"fluid": fluid | {"species": {name: species[name] for name in order}}}
        found = run(keys | {"system": system}, tmp_path)
        assert_agrees(found["estimate"], found["stderr"], right, 0.033)


@pytest.mark.slow
def test_reordered_forcings_are_paired_anew_with_eta(tmp_path):
    study = SPRING | {"forcing": None, "estimators": "nemd", "eta": [0.1, 2], "system": {"potential": "q1^4"}}
    run(study | {"forcings": {"a": [1], "b": [2]}}, tmp_path)
    reordered = study | {"forcings": {"b": [2], "a": [1]}}
    assert digits(run(reordered, tmp_path)) == digits(run(reordered))


@pytest.mark.slow
def test_what_an_earlier_study_left_is_set_aside(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    run(SPRING | {"frequencies": [1]}, tmp_path)
    run(SPRING | {"scan": {"k": [1, 2]}}, tmp_path)
    assert not [*tmp_path.glob("susceptibility.csv"), *tmp_path.glob("response.*"), *tmp_path.glob("manifest.json")]
    assert (tmp_path / "earlier" / "susceptibility.csv").is_file()
    assert "NOT" in (tmp_path / "earlier" / "README.txt").read_text()
    with pytest.raises(mpflow.MpflowError, match="holds a scan"):
        mpflow.open_sums(tmp_path, "BACAB", 0.1)

    run(SPRING | {"scan": {"k": [2, 3]}}, tmp_path)
    assert sorted(path.name for path in (tmp_path / "points").iterdir()) == ["k=2", "k=3"]
    run(STIFFER, tmp_path)
    assert not [*tmp_path.glob("points"), *tmp_path.glob("scan.*")]
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.slow
def test_a_scan_may_have_more_points_than_open_files(tmp_path):
    study = SPRING | {"scan": {"k": np.linspace(1, 2, 40).tolist()}, "replicas": 32, "time": 20}
    script = "import mpflow, mpflow.api; mpflow.api._draw = lambda *_: None\n"  # 40 sets of plots would take a minute
    script += f"print(mpflow.run({study}, 'out', workers=0).sizes['k'])"

    def few_files():
        resource.setrlimit(resource.RLIMIT_NOFILE, (32, 32))

    assert command(sys.executable, "-c", script, cwd=tmp_path, preexec_fn=few_files).stdout.strip() == "40"
