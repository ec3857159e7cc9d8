"""A cell stops at its tolerance, or says why it cannot."""

import pytest
from shared_studies import MOBILITY
from support import PENDULUM, assert_limit, run, warnings_naming


def test_a_tolerance_is_met_by_each_estimate():
    found = run(PENDULUM, replicas=None, tolerance=5e-3, timesteps=[0.4, 0.2])
    assert 1e-3 < found["stderr"].max() <= 5e-3


@pytest.mark.slow
def test_a_tolerance_holds_for_the_limit_of_automatic_timesteps():
    found = run(MOBILITY, system={"potential": "2*cos(2*q1)", "period": "2*pi"}, tolerance=5e-4)
    assert_limit(found, 0.0738652, 5e-4 / 0.0738652)
    assert not found.attrs["warnings"]


@pytest.mark.parametrize("cap", [3000, None])
def test_a_tolerance_out_of_reach_stops_with_a_message(cap):
    found = run(PENDULUM, replicas=None, tolerance=1e-9, max_replicas=cap)
    assert warnings_naming(found, "max_replicas")
    assert found["replicas"].item() == cap or cap is None
