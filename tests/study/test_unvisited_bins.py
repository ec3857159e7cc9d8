"""Placeholders in a table are told from its data, and the function through it stays with those data."""

import numpy as np
import pytest
from support import assert_right, doubts, response, run

from mpflow import Study
from mpflow.study.schema import equations_of
from mpflow.symbolic.splines import Derivative

X = np.linspace(-3, 3, 61).round(9)
SIDES = (np.floor, np.ceil)


def spline_of(values, *axes, period=None):
    table = dict(zip("xy", axes or [X], strict=False)) | {"values": np.ravel(values)}
    system = {"tables": {"U": table}, "potential": "U(q1, q2)" if len(axes) == 2 else "U(q1)", "period": period}
    (spline,) = equations_of(Study(system=system, forcing=[1] * max(len(axes), 1), observables="p1")).splines
    return spline


def at(spline, *point, order=0):
    return Derivative(spline, (order,) + (0,) * (len(point) - 1))(*point)


def lennard_jones(r):
    return 4 * (r**-12.0 - r**-6.0)


@pytest.mark.parametrize("placeholder", [9999999, 1e30, 120, 0, -9999])
def test_a_rim_of_placeholders_becomes_a_wall(placeholder):
    spline, inside = spline_of(np.where(abs(X) <= 2, X**2 + 1, placeholder)), np.linspace(-2, 2, 999)
    assert np.isnan(spline.data).tolist() == (abs(X) > 2).tolist()
    assert abs(at(spline, inside) - inside**2 - 1).max() < 0.02
    assert (np.diff(at(spline, np.linspace(2, 5, 999))) > 0).all()


@pytest.mark.parametrize("placeholder", [np.inf, np.nan, 9999999, 60])
def test_a_single_gap_is_bridged(placeholder):
    spline, x = spline_of(np.where(X == 0.6, placeholder, X**2)), np.linspace(-3, 3, 999)
    assert abs(at(spline, x) - x**2).max() < 1e-9
    assert "1 single gap" in str(spline.adjustments)


@pytest.mark.parametrize(
    "values",
    [X**4, 40 * X**2, 5 * np.cos(3 * X), 30 * np.tanh(X**2), -8 * np.exp(-(X**2)).round(3), (X**2 - 1) ** 2],
)
def test_smooth_data_keep_the_plain_spline(values):
    assert not spline_of(values).is_adjusted


@pytest.mark.parametrize("height", [1, 5, 20])
def test_a_square_barrier_is_kept_and_does_not_ring(height):
    spline, x = spline_of(np.where(abs(X) < 0.55, height, 0.0)), np.linspace(-3, 3, 9999)
    assert not np.isnan(spline.data).any()
    assert at(spline, x).min() > -0.02 and at(spline, x).max() < 1.011 * height + 0.02


@pytest.mark.parametrize("step", [0.002, 0.01, 0.02, 0.05])
def test_a_steep_core_leaves_the_well_as_it_is(step):
    r, fine = np.arange(step, 2.5, step), np.linspace(0.93, 2.4, 9999)
    spline = spline_of(lennard_jones(r), r)
    assert abs(at(spline, fine) - lennard_jones(fine)).max() < (0.02 if step > 0.02 else 2e-4)
    assert (np.diff(at(spline, np.linspace(step, 1.1, 99999))) < 0).all()


def test_random_rough_tables_stay_near_their_data_with_a_smooth_force():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x = np.cumsum(rng.uniform(0.2, 1, 40))
        values = rng.normal(0, 0.05, 40) + np.cumsum(rng.normal(0, 6, 40) * (rng.random(40) < 0.15))
        spline = spline_of(values, x)
        between = at(spline, np.linspace(x[:-1], x[1:], 50))
        is_quiet = abs(np.diff(values)) < 0.3
        is_quiet &= ~np.isnan(spline.data[1:] + spline.data[:-1])
        is_beside_one_jump = is_quiet[1:-1] & (is_quiet[:-2] | is_quiet[2:])
        dip = (np.minimum(values[1:], values[:-1]) - between.min(axis=0))[1:-1]
        assert dip[is_beside_one_jump].max() < 0.25 + 0.01 * np.ptp(values)
        for order in range(3):
            left, right = (at(spline, x[1:-1] + side, order=order) for side in (-1e-9, 1e-9))
            np.testing.assert_allclose(left, right, atol=1e-3)


def test_a_surface_with_an_unvisited_rim():
    x, y = np.meshgrid(X[::2], X[::3], indexing="ij")
    spline = spline_of(np.where(x**2 + y**2 < 6, x**2 + y**2 + x * y / 2, 500), X[::2], X[::3])
    u, v = np.random.default_rng(0).uniform(-3, 3, (2, 20_000))
    error = at(spline, u, v) - (u**2 + v**2 + u * v / 2)
    assert abs(error[u**2 + v**2 < 3.5]).max() < 0.01
    corners = [at(spline, 0.2 * side(u / 0.2), 0.3 * other(v / 0.3)) for side in SIDES for other in SIDES]
    assert (at(spline, u, v) - np.min(corners, axis=0)).min() > -0.1  # no well between the points, also in the wall


def test_a_periodic_table_with_a_jump_closes_on_itself():
    phi = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    spline = spline_of(np.where(phi < 2, 6, 0) + np.cos(phi), phi, period="2*pi")
    assert spline.is_adjusted
    for order in range(3):
        np.testing.assert_allclose(*(at(spline, np.array(side), order=order) for side in (-1e-9, 1e-9)), atol=1e-3)


def study_in(values, **system):
    system = {"tables": {"U": {"x": X, "values": values}}, "potential": "U(q1)"} | system
    return {"system": system, "forcing": 1, "observables": "q1", "estimators": "auto", "replicas": 1000}


@pytest.mark.slow
def test_a_low_plateau_that_is_reached_is_doubted():
    assert "beyond the table" in doubts(run(study_in(np.minimum(X**2, 4), bounds={"q1": [-3, 3]})))


@pytest.mark.slow
@pytest.mark.parametrize("dynamics", ["langevin", "overdamped"])
def test_replicas_stay_inside_a_wall_at_a_low_edge(dynamics, tmp_path):
    study = study_in(np.where(abs(X) <= 1.5, (X - 0.3) ** 2, 1e6), dynamics=dynamics) | {"replicas": 100}
    spline = equations_of(Study(**study)).splines[0]
    found = run(study, tmp_path)
    assert_right(found, response(lambda q: at(spline, q), lambda q: q, lambda q: -q, -3, 3), 0.02)
    visited = np.linspace(-3.6, 3.6, 576)[found["table_visits"].values[0] > 0]
    assert 1.45 < -visited.min() < 1.65 and 1.45 < visited.max() < 1.65
    assert (tmp_path / "tables.png").is_file()


PARABOLA = {"U": {"x": X + 1, "values": 8 * X**2}}
SHORT = {"timesteps": 0.02, "time": 20, "window": 2, "burn_in": 5, "replicas": 4}


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"system": {"drift": "-(y1 - 1)*U(y1) - 8*(y1 - 1)", "diffusion": 1}, "forcing": 1, "observables": "y1"},
        {"system": {"size": 20, "potential": "sum(U(q[i]), i)"}, "forcing": 1, "observables": "sum(U(q[i]), i)"},
        {"system": {"chain": {"sites": 9, "bond": "U(r)", "spacing": 1}}, "measure": "conductance"},
        {
            "system": {"fluid": {"particles": 8, "box": [9] * 3, "external": "U(x)"}},
            "forcing": [1, 0, 0],
            "observables": "x",
        },
        {
            "system": {"fluid": {"particles": 8, "box": [9] * 3, "bonds": {"potential": "U(r)", "chain_length": 2}}},
            "measure": "mobility",
        },
    ],
    ids=["sde", "sites", "chain", "external", "bonds"],
)
def test_every_kind_of_system_records_where_it_reads_a_table(keys):
    visits = run(keys | SHORT | {"system": keys["system"] | {"tables": PARABOLA}})["table_visits"].values[0]
    x = np.linspace(-2.6, 4.6, len(visits))
    mean = np.average(x, weights=visits)
    assert abs(mean - 1) < 0.25
    assert 0.12 < np.sqrt(np.average((x - mean) ** 2, weights=visits)) < 0.4
