"""A model as text that can be hashed, stored and sent to a worker, and back."""

import json
from functools import lru_cache

from mpflow.dynamics.composition import model_of
from mpflow.dynamics.diagnostics.probes import with_probes
from mpflow.dynamics.model import Model
from mpflow.dynamics.tuning import tuned
from mpflow.records.method import TUNING
from mpflow.study import Study

PHYSICAL_KEYS = ("system", "forcing", "forcings", "observables", "measure", "initial", "scan")
_PROBED = "probes"


def physics_of(study: Study) -> str:
    """The keys of a study that define its model, as JSON."""
    return json.dumps({key: value for key, value in study.to_dict().items() if key in PHYSICAL_KEYS})


def with_numbers(physics: str) -> str:
    """The same system at one point of a scan, with its scanned numbers written in."""
    return json.dumps({key: value for key, value in json.loads(physics).items() if key != "scan"})


def probed(physics: str) -> str:
    """The same system, with its probes as further responses."""
    return json.dumps(json.loads(physics) | {_PROBED: True})


@lru_cache(maxsize=32)
def build(physics: str) -> Model:
    """The model that `physics_of` describes. It raises StudyError if the mathematics is unsound."""
    keys = json.loads(physics)
    if keys.pop(_PROBED, False):
        return with_probes(build(json.dumps(keys)))
    if tuning := keys.pop(TUNING, None):
        return tuned(build(json.dumps(keys)), tuning)
    return model_of(Study(**keys))
