"""A fluid's responses to its friction and its mass, to a plane wave of force, and under every splitting."""

import pytest
from support import SPLITTINGS, assert_agrees, run

SHORT = {"timesteps": 0.05, "time": 4000, "window": 10, "burn_in": 10, "replicas": 4}


def test_a_plane_wave_of_force_has_a_static_response():
    """The force cos(kx) has the potential −sin(kx)/k, so ⟨sin kx⟩ of an ideal gas responds with β/2k."""
    keys = {"system": {"fluid": {"particles": 16, "box": ["2*pi"] * 2}}, "forcing": ["cos(2*x)", 0]}
    found = run(SHORT | keys | {"observables": "sin(2*x)"}, estimators=["static", "mp2-sliding"])
    assert_agrees(found["estimate"], found["stderr"], 0.25, 0.02)


def test_the_current_of_a_driven_mixture_responds_to_one_species_friction():
    """Half of the particles have the system's γ, and drift at 1/γ."""
    fluid = {"species": {"A": {"count": 8}, "B": {"count": 8, "gamma": 3}}, "box": [5, 5], "external": "-x"}
    keys = {"system": {"fluid": fluid, "gamma": 2}, "forcing": {"parameter": "gamma"}, "observables": "p_x"}
    found = run(SHORT | keys | {"eta": 0.02}, estimators="nemd")
    assert_agrees(found["estimate"], found["stderr"] + 1e-4, -1 / 8, 0.02)  # the timestep's bias is below 1e-4


def test_the_momentum_of_a_driven_gas_responds_to_its_friction_and_its_mass():
    """The mean momentum is mF/γ."""
    system = {"fluid": {"particles": 16, "box": [5, 5], "external": "-x"}, "gamma": 2, "mass": 3}
    found = run(
        SHORT | {"system": system, "forcing": {"parameter": ["gamma", "mass"]}, "observables": "p_x"}, window=16
    )
    assert_agrees(found["estimate"], found["stderr"], [-3 / 4, 1 / 2], 0.02)


@pytest.mark.slow
def test_the_spread_of_active_particles_in_a_trap_responds_to_their_friction():
    """In a plane ⟨x²⟩ = 1/k + v²τγ²/(2k(γ + kτ)), whose slope in γ is 3v²/8 where all else is 1."""
    fluid = {"particles": 32, "box": [30, 30], "external": "(x^2 + y^2)/2", "active": {"speed": 2, "persistence": 1}}
    keys = {
        "system": {"fluid": fluid, "dynamics": "overdamped"},
        "forcing": {"parameter": "gamma"},
        "observables": "x^2",
    }
    found = run(SHORT | keys | {"eta": 0.02, "timesteps": 0.02}, estimators="nemd")
    assert_agrees(found["estimate"], found["stderr"], 1.5, 0.02)


@pytest.mark.parametrize("scheme", [name for name, order in SPLITTINGS.items() if order == 2 and name[0] == "C"])
def test_every_splitting_takes_a_forcing_that_is_a_sum_over_partners(scheme):
    fluid = {"particles": 16, "box": [20, 20], "bonds": {"potential": "k*r^2/2", "chain_length": 2}}
    keys = {"system": {"fluid": fluid, "parameters": {"k": 1}}, "forcing": {"parameter": "k"}, "schemes": scheme}
    found = run(SHORT | keys | {"observables": "potential_energy/k", "timesteps": 0.1, "time": 60_000})
    assert_agrees(found["estimate"], found["stderr"], -0.5, 0.015)
