"""Imports dask-jobqueue without letting it take over Ctrl-C.

Version 0.9 sets a handler of SIGINT as it is imported, which would make an interrupted run exit with status 0.
Python lets only the main thread set a handler, so in any other thread that import fails. The library has no switch
for this. `tests/cluster/test_slurm.py` fails once a release no longer needs the detour.
"""

import signal
from types import ModuleType

from mpflow.errors import MpflowError


def import_jobqueue() -> ModuleType:
    """The module `dask_jobqueue`, from any thread, with the process's signal handlers left as they are."""
    set_handler = signal.signal
    signal.signal = lambda number, handler: signal.getsignal(number)  # type: ignore[assignment]
    try:
        import cryptography  # noqa: F401  (Dask needs it to make TLS keys)
        import dask_jobqueue
    except ImportError:
        raise MpflowError("SLURM needs the slurm extra: run `pip install '.[slurm]'` in mpflow's clone") from None
    finally:
        signal.signal = set_handler
    module: ModuleType = dask_jobqueue
    return module
