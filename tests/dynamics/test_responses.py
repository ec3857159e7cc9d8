"""Sensitivities, tensors, awkward studies, and the shipped examples of small systems."""

import csv

import numpy as np
import pytest
import xarray as xr
from support import PENDULUM, ROOT, assert_agrees, assert_limit, digits, run

import mpflow

EXAMPLES = ROOT / "config/examples"
AUTOMATIC = {"replicas": 5000, "exact": "never"}


def gibbs_covariance(energy, first, second, points, measure=1):
    weights = np.exp(-energy(points)) * measure
    return np.cov(first(points), second(points), aweights=weights, ddof=0)[0, 1]


@pytest.mark.slow
def test_sensitivities_of_an_oscillator():
    """⟨q²⟩ = 1/(βω²), and the potential energy 1/2β does not depend on ω, though the observable holds it."""
    found = run(
        AUTOMATIC,
        system={"potential": "omega**2*q1**2/2", "parameters": {"omega": 1.5}, "beta": 0.8, "mass": 2, "gamma": 1.5},
        forcings={"omega": {"parameter": "omega"}, "beta": {"parameter": "beta"}},
        observables=["q1**2", "omega**2*q1**2/2", "beta*p1**2"],
    )
    assert_limit(found, [[-2 / (0.8 * 1.5**3), 0, 0], [-1 / (0.8 * 1.5) ** 2, -0.5 / 0.8**2, 0]], 0.033)


@pytest.mark.slow
def test_the_double_well_example_against_quadrature():
    q = np.linspace(-3, 3, 2001)
    exact = gibbs_covariance(lambda q: 2 * (q**2 - 1) ** 2 + 0.2 * q, lambda q: q, lambda q: -q, q)
    found = run(EXAMPLES / "double_well.yaml", tolerance=0.01, exact="never")
    assert_limit(found, exact, 0.013)
    assert not found.attrs["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mobility_tensor", "magnetic"])
def test_examples_against_their_exact_limits(name):
    found = run(EXAMPLES / f"{name}.yaml", tolerance=6e-3, exact="always")
    assert found["limit"].shape == (1, 1, 2, 2)
    assert_limit(found, found["reference"], 0.011)
    assert not found.attrs["warnings"]


def test_the_mass_matrix_example():
    assert_limit(run(EXAMPLES / "mass_matrix.yaml", tolerance=5e-3), np.array([[2, 0.5], [0.5, 1]]) @ [1, 0] / 2, 0.005)


def test_several_forcings_share_their_trajectories():
    together = run(PENDULUM, forcing=None, forcings={"push": 1, "twist": "sin(q1)"})
    np.testing.assert_allclose(together["estimate"].sel(forcing=["push"]), run(PENDULUM)["estimate"], rtol=1e-9)


@pytest.mark.slow
def test_twenty_coupled_coordinates():
    springs = " + ".join(f"q{i}**2/2 + (q{i} - q{i % 20 + 1})**2/2" for i in range(1, 21))
    stiffness = 3 * np.eye(20) - np.roll(np.eye(20), 1, 0) - np.roll(np.eye(20), -1, 0)
    study = {"system": {"potential": springs}, "forcing": [1] + [0] * 19, "observables": ["q1", "q2"], "window": 20}
    found = run(PENDULUM | study, estimators="mp2-sliding", time=400, timesteps=0.1, replicas=4000)
    assert_agrees(found["estimate"], found["stderr"], np.linalg.inv(stiffness)[0, :2], 0.01)


ALL = ["mp1", "mp2", "gk1", "gk2", "mp2-sliding", "gk2-sliding", "nemd"]


def test_a_constant_gives_exactly_zero_and_an_offset_changes_nothing():
    found = run(
        PENDULUM, estimators=ALL, timesteps=[0.4, 0.3, 0.2], observables={"c": 3.7, "v": "p1", "far": "p1 + 1e8"}
    )
    for name in ("estimate", "stderr", "limit"):
        assert (found[name].sel(observable="c") == 0).all()
        assert (found[name].sel(observable="far") == found[name].sel(observable="v")).all()
    assert (found["mean"].sel(observable="c") == 3.7).all()


def test_a_free_particle():
    found = run(AUTOMATIC, system={"potential": 0, "gamma": 2, "mass": 3, "beta": 0.5}, measure="mobility")
    assert_limit(found, 0.5, 0.01)


def test_a_potential_that_is_singular_at_the_origin():
    r = np.linspace(0, 6, 2001)
    exact = gibbs_covariance(lambda r: (r - 1) ** 2, lambda r: r**2, lambda r: r**2 / 2, r, measure=r)
    system = {"potential": "(sqrt(q1**2 + q2**2) - 1)**2"}
    assert_limit(run(AUTOMATIC, system=system, forcing=["q1", "q2"], observables="q1**2 + q2**2"), exact, 0.02)


@pytest.mark.parametrize("potential", ["30*(q1**2 - 1)**2", "30*(q1**2 - 1)**2 + (q2 - q1)**2"])
def test_both_wells_are_populated_from_the_start(potential):
    study = {"system": {"potential": potential}, "forcing": [1, 0], "observables": "q1 > 0", "timesteps": 0.02}
    found = run(PENDULUM | study, burn_in=0, time=5, window=1)
    assert_agrees(found["mean"], found["mean_stderr"], 0.5, 0.033)


def test_piecewise_expressions():
    q = np.linspace(-9, 9, 9001)
    shapes = {
        "abs(q1)": abs,
        "max(q1, 0)": lambda q: q.clip(0),
        "min(q1, 1)": lambda q: q.clip(None, 1),
        "q1 > 1": lambda q: q > 1,
    }
    exact = [
        gibbs_covariance(lambda q: np.where(q < 0, q**2 / 2, 2 * q**2), f, lambda q: q, q) for f in shapes.values()
    ]
    system = {"potential": "q1**2/2 if q1 < 0 else 2*q1**2"}
    assert_limit(run(AUTOMATIC, system=system, forcing=1, observables=list(shapes)), exact, 0.015)


def test_a_position_in_an_unconfined_direction_is_refused():
    with pytest.raises(mpflow.StudyError, match="has no steady state: it grows with q2"):
        run(PENDULUM, system={"potential": "q1**2"}, forcing=[1, 1], observables="q2")


@pytest.mark.slow
def test_names_stay_text_and_zeros_survive(tmp_path):
    names = {"=1+1": "p1", '$\\frac{$, "../x"; `y` 速度': 0, "long " * 90: "p1**3"}
    found = run(PENDULUM, tmp_path, observables=names, timesteps=[0.4, 0.3, 0.2], exact="auto")
    stored = xr.open_zarr(tmp_path / "estimates.zarr")
    assert digits(stored) == digits(found)
    assert stored.attrs == found.attrs
    joined = xr.concat(
        [stored["estimate"].isel(observable=[0]), stored["estimate"].isel(observable=[1, 2])], "observable"
    )
    assert joined["observable"].values.tolist() == list(names)
    assert (xr.open_zarr(tmp_path / "variance.zarr")["variance"].isel(observable=1, time=-1) == 0).all()
    for table in ("estimates.csv", "limit.csv"):
        with (tmp_path / table).open(encoding="utf-8") as file:
            assert {row["observable"] for row in csv.DictReader(file)} == {"'=1+1", *list(names)[1:]}
    assert {path.name for path in tmp_path.rglob("*.png")} == {"convergence.png", "variance.png", "window.png"}
