"""Systems, schemes and weights, as mathematics."""

import json
from functools import lru_cache

from mpflow.dynamics.systems.base import Dynamics
from mpflow.records.method import TUNING
from mpflow.registry import SYSTEMS
from mpflow.study import Study
from mpflow.study.schema import equations_of

PHYSICAL_KEYS = ("system", "forcing", "forcings", "observables", "measure", "initial", "scan")
_PROBED = "probes"


def physics_of(study: Study) -> str:
    """The keys that define the dynamics, as text that can be hashed and sent to a worker."""
    return json.dumps({key: value for key, value in study.to_dict().items() if key in PHYSICAL_KEYS})


def with_numbers(physics: str) -> str:
    """The same system at one point of a scan, with its scanned numbers written in."""
    return json.dumps({key: value for key, value in json.loads(physics).items() if key != "scan"})


def probed(physics: str) -> str:
    """The same system, with its probes as further responses."""
    return json.dumps(json.loads(physics) | {_PROBED: True})


@lru_cache(maxsize=32)
def build(physics: str) -> Dynamics:
    """The system that `physics_of` describes. It raises StudyError if the mathematics is unsound."""
    keys = json.loads(physics)
    if keys.pop(_PROBED, False):
        return build(json.dumps(keys)).with_probes()
    if tuning := keys.pop(TUNING, None):
        return build(json.dumps(keys)).tuned(tuning)
    study = Study(**keys)
    return SYSTEMS[equations_of(study).kind](study)


def dynamics_of(study: Study) -> Dynamics:
    return build(physics_of(study))
