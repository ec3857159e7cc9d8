"""Automatic choices, tolerances, the limit h → 0, and the warnings."""

import json

import numpy as np
import pytest
from support import PENDULUM, assert_limit, digits, run, warnings_naming

from mpflow import StudyError
from mpflow.analysis.limit import extrapolate
from mpflow.analysis.tables import with_error
from mpflow.dynamics.ensembles import ManyReplicas

MOBILITY = {"forcing": 1, "observables": "p1", "exact": "never"}
HARMONIC = PENDULUM | {"system": {"potential": "q1**2/2"}, "observables": "q1", "estimators": "mp2-sliding"}


@pytest.mark.parametrize(("gamma", "mobility"), [(1, 0.8149717), (0.1, 5.0125627)])
def test_mobilities_with_everything_automatic(gamma, mobility):
    found = run(MOBILITY, system={"potential": "-cos(q1)/2", "period": "2*pi", "gamma": gamma})
    assert_limit(found, mobility, 0.008)
    assert not found.attrs["warnings"]
    assert set(found.attrs["chosen"]) == {"schemes", "estimators", "replicas", "timesteps", "time", "window", "burn_in"}
    assert (found["scheme"].item(), found["estimator"].item()) == ("BACAB", "mp2-sliding")


def test_the_window_outlasts_an_oscillation():
    found = run(MOBILITY, system={"potential": "q1**2/2", "gamma": 0.1}, observables="q1", replicas=2000)
    assert np.exp(-0.05 * found.attrs["window"]) < 0.01
    assert_limit(found, 1, 0.03)


def test_the_window_finds_a_slow_tail_under_a_fast_decay():
    """Of the response 1.1, the part 0.1 takes time 200 to come."""
    system = {"drift": ["-y1", "-y2/200"], "diffusion": [[1, 0], [0, 1]]}
    found = run(MOBILITY, system=system, forcing=[1, 1], observables="y1 + y2/2000", timesteps=0.1, replicas=200)
    assert found.attrs["window"] > 600


def test_the_stored_choices_give_the_same_digits():
    found = run(MOBILITY, system=PENDULUM["system"], replicas=500)
    assert digits(run(json.loads(found.attrs["study"]))) == digits(found)


def test_correlations_that_never_end_are_refused(monkeypatch):
    monkeypatch.setattr(ManyReplicas, "pilot_patience", 0.2)
    with pytest.raises(StudyError, match=r"window: correlations last until.*`burn_in`"):
        run(MOBILITY, system={"potential": "30*(q1**2 - 1)**2"}, observables="q1", estimators="mp2-sliding")


def test_a_time_too_short_for_the_automatic_window_is_a_warning():
    assert warnings_naming(run(HARMONIC, window="auto", time=8), "time")


def test_a_tolerance_is_met_by_each_estimate():
    found = run(PENDULUM, replicas=None, tolerance=5e-3, timesteps=[0.4, 0.2])
    assert 1e-3 < found["stderr"].max() <= 5e-3


def test_a_tolerance_holds_for_the_limit_of_automatic_timesteps():
    found = run(MOBILITY, system={"potential": "2*cos(2*q1)", "period": "2*pi"}, tolerance=5e-4)
    assert_limit(found, 0.0738652, 5e-4 / 0.0738652)
    assert not found.attrs["warnings"]


@pytest.mark.parametrize("cap", [3000, None])
def test_a_tolerance_out_of_reach_stops_with_a_message(cap):
    found = run(PENDULUM, replicas=None, tolerance=1e-9, max_replicas=cap)
    assert warnings_naming(found, "max_replicas")
    assert found["replicas"].item() == cap or cap is None


@pytest.mark.parametrize(
    ("key", "changes"),
    [
        ("window", {"window": 2}),
        ("window", {"window": 2, "estimators": "gk2"}),
        ("burn_in", {"initial": {"q": 10}, "burn_in": 2}),
        ("timesteps", {"system": {"potential": "q1**2/2", "gamma": 5}, "window": 60, "time": 600}),
        (
            "timesteps",
            {
                "forcing": "q1",
                "observables": "p1**2 + q1**2",
                "schemes": "ABCBA",
                "timesteps": [1.9, 1.5, 0.2],
                "window": 60,
                "time": 600,
            },
        ),
        ("eta", {"estimators": "nemd", "forcing": "q1", "observables": "q1**2", "eta": 0.3}),
        ("replicas", {"replicas": 3}),
    ],
)
def test_each_fault_gets_a_warning_that_names_its_key(key, changes, capsys):
    assert warnings_naming(run(HARMONIC, **changes), key)
    assert any(line.startswith("warning: ") and f"`{key}`" in line for line in capsys.readouterr().err.splitlines())


@pytest.mark.parametrize("seed", range(10))
def test_a_sound_study_gets_no_warning(seed):
    names = ["mp2", "gk2", "mp2-sliding", "gk2-sliding", "nemd"]
    sound = {
        "observables": ["q1", "q1**3"],
        "window": 25,
        "burn_in": 30,
        "time": 500,
        "timesteps": [0.4, 0.3, 0.2],
        "eta": 0.01,
    }
    assert not run(HARMONIC, seed=seed, estimators=names, exact="always", **sound).attrs["warnings"]


@pytest.mark.parametrize("cubic", [0, 0.1, 0.3, 1, 3])
def test_the_limits_error_bar_covers_the_choice_of_fit(cubic):
    steps, errors = np.array([0.4, 0.3, 0.2, 0.1]), np.full(4, 1e-3)
    noises = np.random.default_rng(0).normal(size=(1000, 4)) * errors
    limits = [extrapolate(steps, 1 + steps**2 + cubic * steps**3 + noise, errors, (2, 3, 4)) for noise in noises]
    assert np.mean([abs(limit.value - 1) < 1.96 * limit.stderr for limit in limits]) > 0.92
    assert np.median([limit.stderr for limit in limits]) < 4e-3


def test_points_off_the_fit_are_flagged():
    steps = np.array([0.4, 0.3, 0.2, 0.1])
    assert not extrapolate(steps, np.array([1, 2, 1, 2.0]), np.full(4, 0.01), (2, 3, 4)).follows


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.07386519, 1.04e-4, "0.07387 ± 0.00010"),
        (-1234.56, 99.7, "-1230 ± 100"),
        (-1e-5, 0.02, "0.000 ± 0.020"),
        (1.23456e-9, 2.5e-12, "1.2346e-09 ± 2.5e-12"),
        (0.0, 0.0, "0 ± 0"),
    ],
)
def test_an_answer_has_sensible_digits(value, error, text):
    assert with_error(value, error) == text
