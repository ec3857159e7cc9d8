"""Digests of a study, by which a file shows whether it still answers that study. They change when the results would."""

import hashlib
import json
from typing import Any

from mpflow.records.plan import request_of
from mpflow.study import Study
from mpflow.study.schema import ambiguities_of
from mpflow.versions import identity


def _digest(keys: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps([identity(), keys]).encode()).hexdigest()


def study_digest(study: Study) -> str:
    """A digest of every key, of the contents of the files that the study reads, and of the version of the numerics."""
    return _digest(study.to_dict() | {"ambiguities": [doubt.reason for doubt in ambiguities_of(study)]})


def cell_digest(study: Study) -> str:
    """A digest of what each cell's batches depend on, which leaves out the other schemes and timesteps."""
    return _digest(request_of(study.to_dict()) | {"schemes": None, "timesteps": None})
