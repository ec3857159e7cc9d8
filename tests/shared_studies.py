"""Studies that the tests of several packages share, with their exact answers."""

import numpy as np
from scipy.linalg import solve_continuous_lyapunov
from support import PENDULUM, reference_table

MOBILITY = {"forcing": 1, "observables": "p1", "exact": "never"}
IN_Q, IN_Q_AND_P = reference_table("general")["forcing"].unique()
NO_CONSTANT_IS_ONE = {
    "system": {"potential": "-cos(q1)", "period": "2*pi", "beta": 0.8, "gamma": 1.5, "mass": 1.3},
    "forcings": {forcing: [forcing] for forcing in (IN_Q, IN_Q_AND_P)},
    "observables": {"f": "p1 + p1**2/2 + cos(q1)"},
    "estimators": ["mp1", "mp2", "gk1", "gk2"],
    "timesteps": [0.5],
    "time": 40,
    "window": 10,
    "burn_in": 30,
    "replicas": 600_000,
    "exact": "never",
}


GAS = {
    "system": {"fluid": {"particles": 27, "density": 0.5, "pair": 0}, "gamma": 2, "mass": 1.5, "beta": 0.7},
    "measure": "mobility",
    "timesteps": 0.05,
    "replicas": 4,
    "time": 5000,
    "window": 7,
    "burn_in": 10,
}


UNSTABLE = PENDULUM | {"system": {"potential": "q1**2/2 + q1**4/4"}, "timesteps": [1.0, 0.1], "observables": "q1"}


CLEAN = """\
system:
  potential: -cos(q1) - log(2 + sin(q1))**2
  period: 2*pi
  gamma: 1
forcing: [1]
observables: {vélocité: p1}
schemes: [BACAB]
estimators: [mp2]
timesteps: [0.2]
replicas: 2000
time: 20
window: 5
burn_in: 1
exact: never
"""


CHAIN = {
    "measure": "conductance",
    "estimators": ["mp2-sliding", "gk2-sliding"],
    "timesteps": 0.1,
    "replicas": 2,
    "time": 1e5,
    "window": 50,
    "burn_in": 200,
}


def harmonic_conductance(sites, gamma=1.0, mass=1.0, onsite=0.0, fixed=True):
    """The current through the first bond with the baths at 1/2 and −1/2, from the Lyapunov equation."""
    stiffness = (2 + onsite) * np.eye(sites) - np.eye(sites, k=1) - np.eye(sites, k=-1)
    ends = np.diag([1.0, *[0] * (sites - 2), 1.0])
    stiffness -= 0 if fixed else ends
    drift = np.block([[0 * ends, np.eye(sites) / mass], [-stiffness, -gamma * ends / mass]])
    heating = np.diag([*[0] * sites, gamma, *[0] * (sites - 2), -gamma])
    covariance = solve_continuous_lyapunov(drift, -heating)
    return (covariance[0, sites] - covariance[1, sites]) / mass


def pushed(potential, observable="q1", size=1000, initial=None, **system):
    study = {"system": {"potential": potential} | system, "forcing": 1, "observables": observable}
    return study | {"replicas": size, "exact": "never", "initial": initial}
