"""What the tests share."""

import gc
import os
import re
import shutil
import subprocess
import sys
import time
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import mpflow
from mpflow.catalogue import SCHEMES
from mpflow.dynamics.physics import build, physics_of
from mpflow.planning.grid import Grid

ROOT = Path(__file__).parents[1]
DATA = Path(__file__).parent / "data"
CASES = Path(__file__).parent / "cases"
# The suite makes about a thousand comparisons, and another kind of processor draws them all anew.
STANDARD_ERRORS = 4.5
# No comparison may be so loose that it would pass a value which is 15% off.
LOOSEST_PRECISION = 0.15 / STANDARD_ERRORS
# Programs of this environment come first, whether or not it is activated.
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
SPLITTINGS = {name: entry.order for name, entry in SCHEMES.items() if name.isupper()}

PENDULUM = {
    "system": {"potential": "-cos(q1)", "period": "2*pi"},
    "forcing": [1],
    "observables": {"velocity": "p1"},
    "estimators": ["mp2", "gk2", "mp2-sliding"],
    "timesteps": [0.25],
    "replicas": 1000,
    "time": 100,
    "window": 12,
    "burn_in": 10,
    "exact": "never",
}
# About 4 s of work in 10 batches: long enough to be interrupted.
LONG = PENDULUM | {"timesteps": [0.25, 0.2], "time": 2000, "replicas": 130_001}


def run(study, out=None, **changes):
    """In this process, without a cluster."""
    base = mpflow.Study.from_file(study).to_dict() if isinstance(study, Path) else study
    return mpflow.run(base | changes, out, workers=0)


def cells_of(study):
    return Grid(study).cells()


def write_study(path, study):
    path.write_text(yaml.safe_dump(study, allow_unicode=True, sort_keys=False), encoding="utf-8")
    return path


def start(*words, **options):
    options = {"env": ENVIRONMENT, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.Popen(list(map(str, words)), encoding="utf-8", **options)


def command(*words, status=0, **options):
    options = {"env": ENVIRONMENT, "timeout": 600} | options
    done = subprocess.run(list(map(str, words)), capture_output=True, encoding="utf-8", **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def reference_table(name):
    return pd.read_csv(DATA / f"{name}.csv")


def assert_agrees(estimate, stderr, exact, precision):
    """Within the standard errors, which must be small enough (`precision`, relative) for that to mean something."""
    estimate, stderr, exact = np.broadcast_arrays(*(np.squeeze(np.asarray(part)) for part in (estimate, stderr, exact)))
    assert np.all(abs(estimate - exact) <= STANDARD_ERRORS * stderr), (estimate, stderr, exact)
    assert np.all(stderr <= min(precision, LOOSEST_PRECISION) * abs(exact).max()), (stderr.max(), abs(exact).max())


def assert_limit(dataset, exact, precision):
    assert_agrees(dataset["limit"], dataset["limit_stderr"], exact, precision)


def response(potential, observable, change, low, high):
    """−Cov(f, W) in the Gibbs measure of an interval."""
    q = np.linspace(low, high, 200_000)
    return -np.cov(observable(q), change(q), aweights=np.exp(potential(q).min() - potential(q)), ddof=0)[0, 1]


def doubts(dataset):
    return "; ".join(sorted({*dataset["doubt"].values.ravel(), *dataset["limit_doubt"].values.ravel()} - {""}))


def assert_right(dataset, exact, precision):
    assert_limit(dataset, exact, precision)
    assert not doubts(dataset)


def digits(dataset):
    return [dataset[name].values.tobytes() for name in ("estimate", "stderr", "variance", "mean", "replicas")]


@contextmanager
def leaving_fewer_bytes_than(most):
    """The collector is off, so that what a cycle holds counts as left behind."""
    gc.disable()
    tracemalloc.start()
    try:
        yield
        kept, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert kept < most, f"{kept} bytes were left behind"


def warnings_naming(dataset, key):
    return [text for text in dataset.attrs["warnings"] if f"`{key}`" in text]


def blocks(page, language):
    """The code blocks of a page of the manual."""
    return re.findall(rf"(?ms)^```{language}(?: [^\n]*)?\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"))


def copy_of_the_clone(folder):
    """What the workflow and the scripts need of it."""
    for part in ("workflow", "config", "profiles", "scripts", "mpflow"):
        shutil.copytree(ROOT / part, folder / part, ignore=shutil.ignore_patterns("__pycache__"))
    for part in ("Snakefile", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / part, folder)
    return folder


def model_of(**keys):
    return build(physics_of(mpflow.Study(**keys)))


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def stored(folder):
    return list(folder.glob("batches/*/whole/c/0/0"))
