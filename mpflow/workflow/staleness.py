"""Tells Snakemake which files no longer answer their study.

Snakemake compares a rule's `params` only where it has metadata of its own, which `mpflow run` does not write and
a copied folder lacks. So each file's own digest is compared with the study's, and a job whose output is stale is given
an input that is newer than any file.
"""

import json
import time
from pathlib import Path

from mpflow.storage.files import write_text

_NEWEST = Path(".snakemake", "mpflow-started")


def newest_file() -> str:
    """Write a file that is newer than every result, and return its path. Snakemake also compares its contents."""
    write_text(_NEWEST, str(time.time_ns()))
    return str(_NEWEST)


def cell_file(folder: Path, scheme: str, timestep: str) -> Path:
    """The file by which a job shows that it has simulated one cell."""
    return folder / "cells" / scheme / f"{timestep}.json"


def is_current_cell(path: Path, digest: str) -> bool:
    """Whether a cell's file was written for the study with this `cell_digest`."""
    try:
        return bool(json.loads(path.read_bytes())["digest"] == digest)
    except (OSError, ValueError, LookupError, TypeError):
        return False
