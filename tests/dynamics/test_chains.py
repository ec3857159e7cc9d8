"""Heat conduction in chains."""

import numpy as np
import pytest
from shared_studies import CHAIN, harmonic_conductance
from support import ROOT, SPLITTINGS, STANDARD_ERRORS, assert_agrees, run

EXAMPLES = ROOT / "config/examples"


def test_the_lyapunov_reference_has_the_known_values():
    found = [harmonic_conductance(4), harmonic_conductance(12), harmonic_conductance(8, 0.5)]
    np.testing.assert_allclose(found, [0.190476, 0.190983, 0.171573], atol=1e-6)


@pytest.mark.slow
def test_the_harmonic_example():
    found = run(EXAMPLES / "harmonic_chain.yaml", time=5e5)
    assert_agrees(found["estimate"], found["stderr"], harmonic_conductance(8), 0.033)
    assert not found.attrs["warnings"]


@pytest.mark.slow
def test_free_ends_with_a_site_potential_and_no_constant_at_one():
    system = {
        "chain": {"sites": 3, "bond": "r**2/2", "onsite": "0.7*q**2/2", "ends": "free"},
        "gamma": 1.5,
        "mass": 2,
        "beta": 0.6,
    }
    found = run(CHAIN, system=system, estimators=["mp2-sliding", "gk2-sliding", "nemd"], eta=0.2, time=5e5)
    assert_agrees(found["estimate"], found["stderr"], harmonic_conductance(3, 1.5, 2, 0.7, fixed=False), 0.033)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SPLITTINGS)
def test_every_scheme_conducts(scheme):
    found = run(
        CHAIN,
        system={"chain": {"sites": 2, "bond": "r**2/2"}},
        schemes=scheme,
        estimators=None,
        timesteps=0.02,
        time=8e4,
        window=15,
    )
    assert_agrees(found["estimate"], found["stderr"], harmonic_conductance(2), 0.033)


def test_all_families_agree_on_the_fput_example():
    found = run(EXAMPLES / "fput_8.yaml", replicas=2, time=2e5).squeeze()
    gaps = found["estimate"].values[:, None] - found["estimate"].values
    assert (abs(gaps) < STANDARD_ERRORS * np.hypot(found["stderr"].values[:, None], found["stderr"].values)).all()
    assert (found["stderr"] < 0.1 * found["estimate"]).all()


def test_a_long_chain_starts_at_its_temperature():
    system = {"chain": {"sites": 1024, "bond": "r**2/2 + r**4/4"}, "beta": 2}
    found = run(CHAIN, system=system, time=200, window=5, burn_in=0, timesteps=0.05, replicas=16).squeeze()
    assert_agrees(found["temperature"][-1], found["temperature_stderr"][-1], 0.5, 0.015)


@pytest.mark.slow
def test_everything_automatic():
    found = run({"system": {"chain": {"sites": 4, "bond": "r**2/2"}}, "measure": "conductance"})
    assert_agrees(found["limit"], found["limit_stderr"], harmonic_conductance(4), 0.02)
    assert not found.attrs["warnings"]
