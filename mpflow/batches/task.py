"""The one function that is sent to workers. They import it, so no bytecode travels between two Pythons."""

from typing import Any

from mpflow.errors import MpflowError
from mpflow.versions import identity


def run_batch(release: str, *task: Any) -> Any:
    """Its name and first argument must never change, so that any two releases can refuse each other."""
    if release != identity():
        from distributed import get_worker

        problem = f"worker {get_worker().name} at {get_worker().address} has mpflow {identity()}"
        raise MpflowError(f"{problem}, and this run has {release}; install the same version there")
    from mpflow.batches.worker import compute

    return compute(*task)
